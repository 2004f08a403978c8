"""Every voxel as a variable."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from evoxels_nn.design.parametrisation import Parametrisation, Structure, Wish, as_shape, segment
from evoxels_nn.fields import VoxelFields, synthetic
from evoxels_nn.grid.operators import plain_grid
from evoxels_nn.inputs import check_choice, check_range, remembers_arguments

_SHARPNESS = (8.0, 40.0)  # at the start and at the end
_WIDTHS_PER_FEATURE = 2.5  # a Gaussian of width σ erases a rod thinner than about 2.5σ


class Voxels(Parametrisation):
    """A density per voxel, blurred to a minimum feature size and cut ever more sharply.

    Args:
        shape: the grid, to start from noise.
        start: labels 0, 1 (and 2) to start from instead: a file, or `(1, 1, *space)`.
        phase: for a `start` with other labels, the one or several that become label 1.
        crop: the part of a `start` file to read, as `[start, stop]` per axis.
        fixed: nonzero where `start` must stay as it is: a file, or a tensor of its shape.
        phases: 2 or 3.
        feature_size: the filter suppresses features thinner than this many voxels.
        periodic: whether the structure wraps around.
        seed: for the noise.

    >>> variables = enn.design.Voxels((32, 32, 32), feature_size=5)
    """

    fixed: Tensor | None

    @remembers_arguments
    def __init__(
        self,
        shape: Sequence[int] | None = None,
        start: str | Path | Tensor | None = None,
        phase: int | list[int] | None = None,
        crop: list[list[int]] | None = None,
        fixed: str | Path | Tensor | None = None,
        phases: int = 2,
        feature_size: float = 4.0,
        periodic: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_choice("number of phases", phases, (2, 3))
        check_range("feature_size", feature_size, "non-negative")
        if (shape is None) == (start is None) or (start is None and fixed is not None):
            raise ValueError("Give either shape, to start from noise, or start (needed for fixed).")
        self.phases, self.periodic = phases, periodic
        self.width = feature_size / _WIDTHS_PER_FEATURE
        self._fractions, kept = None, None
        if start is None:
            density = self._noise(as_shape(shape or ()), seed)
        else:
            labels = _labels(start, phase, crop, phases)
            density = torch.cat([labels == label for label in range(1, phases)], 1).float()
            self._fractions = density[0].flatten(1).double().mean(1).tolist()
            # A trace of noise: from a symmetric start, such as layers, gradients stay symmetric.
            density = density.lerp(self._noise(labels.shape[2:], seed), 0.04)
            if fixed is not None:
                region = _read(fixed, crop).tensor() != 0
                if region.shape != labels.shape:
                    raise ValueError(f"fixed must have the shape of start, {labels.shape[2:]}.")
                kept = torch.where(region, labels, -1)
        self.density = nn.Parameter(density)
        self.register_buffer("fixed", kept)

    def _noise(self, shape: Sequence[int], seed: int) -> Tensor:
        length, seeds = max(1.3 * self.width, 1.0), range(2 * seed, 2 * seed + self.phases - 1)
        fields = [synthetic.gaussian_field(shape, 0.5, length, seed).tensor() for seed in seeds]
        return torch.cat(fields, 1)

    def own_fractions(self) -> list[float] | None:
        return self._fractions

    def forward(self, wish: Wish) -> Structure:
        if self.fixed is not None:
            check_room(self.fixed, wish.fractions[0].tolist())
        field = blurred(self.density, self.width, self.periodic)
        sharpness = _SHARPNESS[0] * (_SHARPNESS[1] / _SHARPNESS[0]) ** wish.progress
        return segment(field, wish.fractions, sharpness, self.fixed)

    def constrain(self) -> None:
        # Unbounded densities could outshout the filter, and draw features of any size.
        self.density.data.clamp_(0, 1)


def blurred(field: Tensor, width: float, periodic: bool) -> Tensor:
    grid = plain_grid(field, periodic)
    return grid.from_spectrum(torch.exp(-(width**2) / 2 * grid.k2) * grid.to_spectrum(field))


def _read(source: str | Path | Tensor, crop: list[list[int]] | None) -> VoxelFields:
    if isinstance(source, Tensor):
        return VoxelFields(source)
    return VoxelFields.load(source, crop=None if crop is None else [slice(*c) for c in crop])


def _labels(
    start: str | Path | Tensor,
    phase: int | list[int] | None,
    crop: list[list[int]] | None,
    phases: int,
) -> Tensor:
    labels = _read(start, crop).tensor(phase=phase)
    as_shape(labels.shape[2:])
    if not torch.isin(labels, torch.arange(phases, device=labels.device)).all():
        raise ValueError(
            f"start has the labels {labels.unique()[:8].tolist()}, but needs 0 to {phases - 1}. "
            "Choose the designed phase with phase=, or set phases=3."
        )
    return labels.long()


def check_room(fixed: Tensor, fractions: list[float]) -> None:
    for label, fraction in enumerate([1 - sum(fractions), *fractions]):
        least = (fixed == label).double().mean().item()
        if fraction < least - 1e-6:
            raise ValueError(
                f"The fixed regions already hold a fraction {least:.4g} of label {label}, "
                f"so {fraction:.4g} is impossible. Free more voxels, or change the fraction."
            )
