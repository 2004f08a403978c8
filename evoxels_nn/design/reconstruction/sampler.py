"""Denoises a volume on the sections of all three axes at once.

A voxel's logits are its own evidence, plus what its three sections say, plus a shift that keeps
the fractions. Labels drawn from them give the evidence of the next level.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm.auto import tqdm

from evoxels_nn.design.parametrisation import cut, one_hot
from evoxels_nn.design.reconstruction import noise
from evoxels_nn.design.reconstruction.sections import Sections
from evoxels_nn.networks.denoiser import Denoiser

_STEPS = 20
TRUST = 2 / 3  # in each section: they overlap, so their plain sum would count neighbours twice
_MARGIN = 4  # voxels round a volume that is not periodic, which are sampled and cut off
_CHUNK = 2**16  # pixels, so that the network's features stay in the cache
_CENSUS = 2**15  # voxels from which the fractions are taken
_RESUMED = 0.2  # the level at which a given structure is taken up: its features stay, not its edges


class Nudge(NamedTuple):
    """A structure to start from, and logits `(labels, *shape)` that are added at every step."""

    start: Tensor
    bias: Tensor


class Sampler(nn.Module):
    """Volumes hold indices of labels, as `(*shape)`. In `kept`, −1 marks the voxels to sample."""

    _leanings: Sequence[float] = (0.0, 0.0, 0.0)  # also for samplers that a release has pickled

    def __init__(
        self,
        sections: Sections,
        network: Denoiser,
        trust: float = TRUST,
        leanings: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        """`leanings` are added to the trust in the sections normal to each axis."""
        super().__init__()
        self._leanings = leanings
        self.network, self._is_isotropic = network, sections.is_isotropic
        self._fractions, self._trust = sections.fractions(), trust
        self._levels = np.geomspace(noise.lowest(sections), noise.HIGHEST, _STEPS).tolist()

    def sample(self, kept: Tensor, periodic: bool, seed: int, progress: bool = False) -> Tensor:
        if (kept >= 0).any():  # a gap need not hold the material's fractions
            logits = self.logits(kept, periodic, seed, None, progress=progress)
            return torch.where(kept >= 0, kept, logits.argmax(0))
        fields = margins(self.logits(kept, periodic, seed, self._fractions, progress=progress))
        return cut(fields[None], self._fractions[None, 1:].to(kept.device))[0, 0]

    @torch.no_grad()
    def logits(
        self,
        kept: Tensor,
        periodic: bool,
        seed: int,
        fractions: Tensor | None,
        nudge: Nudge | None = None,
        progress: bool = False,
    ) -> Tensor:
        """At the last level. `fractions` are those wanted of the sampled voxels."""
        random, margin = torch.Generator().manual_seed(seed), 0 if periodic else _MARGIN
        prior = self._fractions.to(self.network.entry.weight)
        wanted = prior if fractions is None else fractions.to(prior)
        counted = functional.pad(kept < 0, [margin] * 6, value=fractions is None)
        census = _census(counted, random)
        kept, shift = functional.pad(kept, [margin] * 6, value=-1), wanted.clamp(min=1e-6).log()
        levels = [t for t in self._levels if nudge is None or t >= _RESUMED]
        if nudge is None:
            phases, bias = wanted.view(-1, 1, 1, 1).expand(-1, *kept.shape), None
        else:
            both = one_hot(nudge.start[None], len(prior))[0].to(prior), nudge.bias
            phases, bias = (functional.pad(x, [margin] * 6, "replicate") for x in both)
        evidence = noise.evidence(phases, levels[0], random)
        for step, level in enumerate(tqdm(levels, disable=not progress, leave=False)):
            logits = evidence.clone() if bias is None else evidence + bias
            for axis in range(3):
                self._consult(axis, evidence, kept, level, logits, random)
            if fractions is not None or len(census) == _CENSUS:
                shift = _fitted(shift, logits.flatten(1)[:, census], wanted)
            logits += shift.view(-1, 1, 1, 1)
            if level < levels[-1]:
                drawn = one_hot(_draw(logits, random)[None], len(prior))[0].to(prior)
                del logits
                evidence += noise.evidence(drawn, levels[step + 1] - level, random)
                del drawn
        return logits[(slice(None), *(slice(margin, n - margin) for n in kept.shape))]

    def _consult(
        self,
        axis: int,
        evidence: Tensor,
        kept: Tensor,
        level: float,
        logits: Tensor,
        random: torch.Generator,
    ) -> None:
        """Add what the sections normal to `axis` say.

        They are cut open at a new place each time, so that their edges leave no trace.
        """
        planes = evidence.movedim(1 + axis, 0)
        known = kept.movedim(axis, 0)
        target = logits.movedim(1 + axis, 0)
        height, width = size = known.shape[1:]
        starts = [int(torch.randint(n, (), generator=random, device="cpu")) for n in size]
        rows = _wrapped(size[0], starts[0], kept.device)
        columns = _wrapped(size[1], starts[1], kept.device)
        count, fractions = max(_CHUNK // (height * width), 1), self._fractions.to(evidence)
        setting = evidence.new_tensor([level]), rows.new_tensor([0 if self._is_isotropic else axis])
        for parts in zip(*(x.split(count) for x in (planes, known, target)), strict=True):
            own, labels = (x.index_select(-2, rows).index_select(-1, columns) for x in parts[:2])
            certain = one_hot(labels, len(fractions)).to(own)
            features = noise.features(own, certain, level, fractions.view(-1, 1, 1))
            said = self.network(features, *setting)[..., :height, :width]
            parts[2].add_(said.roll(starts, (2, 3)), alpha=self._trust + self._leanings[axis])


def margins(logits: Tensor) -> Tensor:
    """The fields for `cut`: by how much each label from 1 on leads those that are cut after it."""
    fields, rival = torch.empty_like(logits[1:]), logits[0]
    for label in range(len(fields), 0, -1):
        fields[label - 1], rival = logits[label] - rival, torch.maximum(rival, logits[label])
    return fields


def _wrapped(length: int, start: int, device: torch.device) -> Tensor:
    padded = math.ceil(length / Denoiser.stride) * Denoiser.stride
    return (torch.arange(padded, device=device) + start) % length


def _census(counted: Tensor, random: torch.Generator) -> Tensor:
    places = counted.flatten().nonzero()[:, 0]
    if len(places) < _CENSUS:
        return places
    chosen = torch.randint(len(places), (_CENSUS,), generator=random, device="cpu")
    return places[chosen.to(places.device)]


def _fitted(shift: Tensor, logits: Tensor, fractions: Tensor) -> Tensor:
    """Damped Newton steps towards the shift with which `(labels, voxels)` has these fractions."""
    for _ in range(6):
        shares = (logits + shift[:, None]).softmax(0)
        slope = (shares * (1 - shares)).mean(1).clamp(min=0.01)
        shift = shift + (0.6 * (fractions - shares.mean(1)) / slope).clamp(-1, 1)
    return shift


def _draw(logits: Tensor, random: torch.Generator) -> Tensor:
    lots = torch.rand(logits.shape[1:], generator=random, device="cpu").to(logits)
    return (logits.softmax(0).cumsum_(0)[:-1] < lots).sum(0, dtype=torch.int8)
