"""A trained model as the parametrisation of a design."""

import copy
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from evoxels_nn.design.parametrisation import (
    Parametrisation,
    Structure,
    Wish,
    cut,
    one_hot,
    segment,
)
from evoxels_nn.design.reconstruction.sampler import Nudge, margins
from evoxels_nn.design.reconstruction.sections import Source, as_volume
from evoxels_nn.design.reconstruction.task import Reconstruction
from evoxels_nn.design.voxels import blurred, check_room
from evoxels_nn.inputs import remembers_arguments

_SMOOTHING = 1.0  # voxels; a rougher bias could draw features that the material lacks
_STRONGEST = 2.0  # bias, against logits of about 5 from the sections
_SHARPNESS = 4.0
_DRIFT, _STIFFNESS = 0.03, 5.0  # how far chords may change freely, and the penalty beyond


class Realistic(Parametrisation):
    """A structure that a `Reconstruction` has drawn, and so looks like its material.

    The variable is a smooth, bounded bias on the logits of the sampler. Each iteration hides the
    start in the same noise, and samples it again under that bias. A penalty keeps the mean chords
    near those of the start, as far as the demands allow.

    An objective's `values` go with the model's labels in rising order, and the result has them too.

    Args:
        model: a trained `Reconstruction`, or its file. A frozen copy is kept.
        shape: the grid, to start from a new sample.
        start: a volume with the model's labels to start from instead.
        fixed: nonzero where `start` must stay as it is.
        periodic: whether the structure wraps around.
        seed: for the sample and the noise.

    >>> section = enn.synthetic.gaussian_field((32, 32), length=1.5)
    >>> model = enn.design.Reconstruction(section, steps=5).run()
    >>> enn.design.Realistic(model, shape=(8, 8, 8)).start.shape
    torch.Size([8, 8, 8])
    """

    learning_rate = 0.1
    start: Tensor
    kept: Tensor

    @remembers_arguments
    def __init__(
        self,
        model: Reconstruction | str | Path,
        shape: Sequence[int] | None = None,
        start: Source | None = None,
        fixed: Source | None = None,
        periodic: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if (shape is None) == (start is None) or (start is None and fixed is not None):
            raise ValueError("Give either shape, for a new sample, or start (needed for fixed).")
        model = model if isinstance(model, Reconstruction) else Reconstruction.load(model)
        self.sampler = copy.deepcopy(model.sampler()).requires_grad_(False).cpu()
        self.labels, self.periodic, self.seed = model.sections.labels, periodic, seed
        self.phases = len(self.labels)
        volume = model.sample(shape, seed, periodic) if start is None else start
        indices = model.sections.volume_of(volume)
        stays = torch.as_tensor(False if fixed is None else as_volume(fixed) != 0, device="cpu")
        if fixed is not None and (stays.shape != indices.shape or stays.all()):
            raise ValueError(
                f"fixed must have the shape of start, {tuple(indices.shape)}, and leave some free."
            )
        self.register_buffer("start", indices)
        self.register_buffer("kept", torch.where(stays, indices, -1))
        self.bias = nn.Parameter(torch.zeros(1, self.phases, *indices.shape))

    def own_fractions(self) -> list[float]:
        return one_hot(self.start.flatten()[None], self.phases)[0, 1:].double().mean(1).tolist()

    def forward(self, wish: Wish) -> Structure:
        fixed = self.kept[None, None].long()
        check_room(fixed, wish.fractions[0].tolist())
        fractions = torch.cat([1 - wish.fractions.sum(1), wish.fractions[0]])
        free = (fractions - one_hot(fixed.flatten(1), self.phases)[0].mean(1)).clamp(min=0)
        bias = blurred(self.bias, _SMOOTHING, self.periodic)
        nudge = Nudge(self.start, bias[0].detach())
        # Not the seed of the start, whose noise this would repeat.
        shares = free / free.sum()
        logits = self.sampler.logits(self.kept, self.periodic, self.seed + 1, shares, nudge)
        # The sampler has no gradient. Raising a label's bias moves its interfaces outwards.
        phases = logits.softmax(0)[None]
        stand_in = phases + blurred(phases, _SMOOTHING, self.periodic) + (bias - bias.detach())
        labels = cut(margins(logits)[None], wish.fractions, fixed)
        soft = segment(margins(stand_in[0])[None], wish.fractions, _SHARPNESS, fixed).soft
        return Structure(soft, labels)

    def penalty(self, structure: Structure) -> Tensor:
        start = _log_chords(one_hot(self.start[None], self.phases))
        hard = _log_chords(one_hot(structure.labels[0], self.phases))
        soft = _log_chords(structure.soft)
        excess = ((hard - start + soft - soft.detach()).abs() - _DRIFT).clamp(min=0)
        return _STIFFNESS * excess.square().sum()

    def constrain(self) -> None:
        self.bias.data.clamp_(-_STRONGEST, _STRONGEST)


def _log_chords(phases: Tensor) -> Tensor:
    """Per axis and label, up to a constant. They stay finite for layers, and for a lost label."""
    space = (2, 3, 4)
    crossings = torch.cat([phases.diff(dim=dim).abs().mean(space) for dim in space])
    return (phases.mean(space) + 1e-3).log() - (crossings + 1e-3).log()
