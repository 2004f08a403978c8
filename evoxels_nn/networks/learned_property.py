"""A network in place of a property's solver."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.inputs import as_axis, as_state
from evoxels_nn.properties import EffectiveDiffusivity, ElasticConstant, Permeability, Tortuosity
from evoxels_nn.properties.connectivity import is_spanned

_TRAITS = ("mean", "area of interfaces per voxel", "greyness", "roughness")
_MARGIN = 0.05  # of a trait's range


class LearnedProperty(nn.Module):
    """Estimates `layer` by exp(`network`): `(batch, 1, *space)` to `(batch,)`. See `PropertyFit`.

    It warns of structures whose shape, mean, area, greyness or roughness lies outside what it was
    trained on. Where no path joins the ends, it gives the solver's 0 or infinity. `layer` stays at
    hand, and `Design` uses it to check and correct the estimate.

    >>> surrogate = enn.training.PropertyFit(enn.Permeability(axis=0)).surrogate  # to be fitted
    >>> type(surrogate.layer).__name__
    'Permeability'
    """

    level: Tensor  # the mean of what the network stands for
    ranges: Tensor  # of the traits in training
    shape: Tensor  # in training, padded with zeros
    is_centred: Tensor  # whether a mirror along all axes leaves the property as it is

    def __init__(self, network: nn.Module, layer: nn.Module) -> None:
        super().__init__()
        self.network, self.layer = network, layer
        self.register_buffer("level", torch.zeros(()))
        self.register_buffer("ranges", torch.zeros(2, len(_TRAITS)))
        self.register_buffer("shape", torch.zeros(3, dtype=torch.long))
        self.register_buffer("is_centred", torch.tensor(False))

    def forward(self, structure: Tensor) -> Tensor:
        structure = as_state(structure, type(self).__name__, 1)
        if not self.shape.any():
            raise RuntimeError("The network is not trained yet. Fit it with PropertyFit.")
        self._warn_if_strange(structure.detach())
        return self.estimate(structure)

    def estimate(self, structure: Tensor) -> Tensor:
        """Without a look at whether the structure is of a known kind."""
        if self.is_centred:  # two views err less, and on a CPU a batch of two is the faster
            mirrored = structure.flip(tuple(range(2, structure.ndim)))
            logarithm = self.logarithm(torch.cat([structure, mirrored])).view(2, -1).mean(0)
        else:
            logarithm = self.logarithm(structure)
        closed = math.inf if isinstance(self.layer, Tortuosity) else 0.0
        return torch.where(self._is_blocked(structure), closed, logarithm.exp())

    def logarithm(self, structure: Tensor) -> Tensor:
        raw = self.network(structure.to(self.level.dtype)).to(structure.dtype)
        if raw.numel() != len(structure):
            raise ValueError(
                f"The network returned {tuple(raw.shape)} for {tuple(structure.shape)}. It must "
                "give one number per sample: end it with a mean over space."
            )
        return self._converted(raw.flatten() + self.level, structure)

    def _converted(self, logarithm: Tensor, structure: Tensor) -> Tensor:
        """Between the property and what the network learns, which for τ is D_eff."""
        if not isinstance(self.layer, Tortuosity):
            return logarithm
        return structure.flatten(1).mean(1).clamp(min=1e-12).log() - logarithm

    @torch.no_grad()
    def calibrate(self, structures: Tensor, values: Tensor, is_centred: bool) -> None:
        """Note what the training data are like."""
        parts = zip(structures.split(64), values.split(64), strict=True)
        levels = [self._converted(y.log(), x.float()) for x, y in parts]
        seen = torch.cat([traits(x.float()) for x in structures.split(64)])
        self.level.copy_(torch.cat(levels).mean())
        self.ranges.copy_(torch.stack(seen.aminmax(dim=0)))
        self.shape.copy_(torch.tensor([*structures.shape[2:], 0, 0][:3], device="cpu"))
        self.is_centred.fill_(is_centred)

    def _is_blocked(self, structure: Tensor) -> Tensor:
        layer: Any = self.layer
        needs_a_path = isinstance(layer, Permeability | EffectiveDiffusivity)
        needs_a_path = needs_a_path and layer.sides != "periodic"
        if not (needs_a_path or (isinstance(layer, ElasticConstant) and layer.kind == "young")):
            return structure.new_zeros(len(structure), dtype=torch.bool)
        axis, samples = as_axis(layer.axis, structure.ndim - 2), (structure > 0).cpu().numpy()
        found = [not is_spanned(sample[0], axis) for sample in samples]
        return torch.tensor(found, dtype=torch.bool, device=structure.device)

    def _warn_if_strange(self, structure: Tensor) -> None:
        shape, found = tuple(n for n in self.shape.tolist() if n), []
        if structure.shape[2:] != shape:
            found.append(f"the shape is {tuple(structure.shape[2:])}, and was {shape}")
        ranges, now = self.ranges.T.tolist(), traits(structure).T.tolist()
        for name, (low, high), values in zip(_TRAITS, ranges, now, strict=True):
            slack = _MARGIN * (high - low) + 1e-3
            if odd := [x for x in values if not low - slack <= x <= high + slack]:
                found.append(f"the {name} is {odd[0]:.3g}, and was {low:.3g} to {high:.3g}")
        if found:
            warn_of_inaccuracy(
                f"The structure is unlike those that the network was trained on: "
                f"{'; '.join(found)}. Check it with the solver, which is this module's `layer`, "
                "or train on such structures."
            )


def traits(structures: Tensor) -> Tensor:
    x = structures[:, 0]
    area = sum(x.diff(dim=dim).abs().flatten(1).mean(1) for dim in range(1, x.ndim))
    grey = (x * (1 - x)).abs().flatten(1).mean(1)
    rough = x.new_tensor([_roughness(phase) for phase in (x > 0.5).cpu().numpy()])
    return torch.stack([x.flatten(1).mean(1), area, grey, rough], 1)  # type: ignore[list-item]


def _roughness(phase: np.ndarray) -> float:
    """The share of interfaces that bound a single voxel, times the mean size of features."""
    jumps = [np.diff(phase, axis=axis).swapaxes(0, axis) for axis in range(phase.ndim)]
    thin = sum(np.count_nonzero(jump[1:] & jump[:-1]) for jump in jumps)
    faces, inside = sum(map(np.count_nonzero, jumps)), np.count_nonzero(phase)
    return float(thin * inside * (1 - inside / phase.size) / max(faces, 1) ** 2)
