"""Fractions, areas and lengths of soft or sharp phase fields."""

from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import CLOSED
from evoxels_nn.inputs import Spacing, as_spacing, per_axis
from evoxels_nn.properties.geometry import contacts, resolution, scatter
from evoxels_nn.properties.sample import OfSample, Sample


class VolumeFraction(OfSample):
    """The mean of φ: `(batch, 1, *space)` to `(batch,)`.

    With a `mask`, here or per call, it is the mean where that is nonzero.

    >>> enn.VolumeFraction()(torch.eye(4)[None, None])
    tensor([0.2500])
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:  # the released signature
        super().__init__(*args, **kwargs)

    def _arguments(self) -> dict[str, Any]:
        return {"mask": self.mask}

    def forward(self, phase: Tensor, mask: Tensor | None = None) -> Tensor:
        return self._by_slabs(self._measure, phase, mask)

    def _measure(self, phase: Tensor, sample: Sample) -> Tensor:
        return sample.average(sample.as_fractions(phase, type(self).__name__))

    def uncertainty(self, phase: Tensor, mask: Tensor | None = None) -> Tensor:
        """The half-width of a 95% interval for the material's fraction, `(batch,)`.

        It is NaN where the image is too small to tell.
        """
        return self._by_slabs(scatter.fraction_uncertainty, phase, mask)


class _OnGrid(OfSample):
    def __init__(
        self, spacing: Spacing = 1.0, periodic: bool = False, mask: Tensor | None = None
    ) -> None:
        super().__init__(mask)
        self.spacing, self.periodic = as_spacing(spacing), periodic

    def _prepare(self, phases: Tensor, sample: Sample) -> tuple[Tensor, Grid, float]:
        """The grid counts in the smallest voxel edge, so that SI units cannot overflow."""
        phases = sample.as_fractions(phases, type(self).__name__)
        spacing = per_axis(self.spacing, phases.ndim - 2)
        walls = (None if self.periodic else CLOSED,) * len(spacing)
        grid = sample.grid(phases, tuple(h / min(spacing) for h in spacing), walls)
        return phases, grid, min(spacing)

    def extra_repr(self) -> str:
        return f"spacing={self.spacing}, periodic={self.periodic}"


class SurfaceArea(_OnGrid):
    """The specific surface area ⟨|∇φ|⟩, in 1/length: `(batch, 1, *space)` to `(batch,)`.

    The gradient is averaged sideways, so a voxel staircase counts as the slope that it stands for.
    The edges of the box or of the `mask` are no surface; with `periodic=True` opposite edges touch.

    >>> enn.SurfaceArea(spacing=0.5)(torch.tensor([0.0, 0, 1, 1]).expand(1, 1, 3, 4))
    tensor([0.5000])
    """

    def forward(self, phase: Tensor, mask: Tensor | None = None) -> Tensor:
        return self._by_slabs(self._measure, phase, mask)

    def _measure(self, phase: Tensor, sample: Sample) -> Tensor:
        phase, grid, voxel = self._prepare(phase, sample)
        if sample.inside is None:
            density = grid.norm(grid.smooth_gradient(phase))
        else:  # the same, but for the faces on the rim
            faces = enumerate(contacts.crossings(phase, sample.rest(phase), grid))
            density = grid.norm([contacts.spread(face, grid, [axis]) for axis, face in faces])
        return resolution.checked(sample.average(density) / voxel, phase, sample, grid)


class InterfacialArea(_OnGrid):
    """The area per volume between each pair of phases, ⟨|φα∇φβ − φβ∇φα|⟩.

    Only voxels that share a face are in contact, and a staircase counts as its slope. The input is
    `(batch, phases, *space)`. The output is `(batch, phases, phases)`, with a zero diagonal.

    >>> stripes = torch.eye(3).repeat_interleave(2, 1)[None]
    >>> 6 * enn.InterfacialArea()(stripes)[0, 0]
    tensor([0., 1., 0.])
    """

    _channels = None

    def forward(self, phases: Tensor, mask: Tensor | None = None) -> Tensor:
        return self._by_slabs(self._measure, phases, mask)

    def _measure(self, phases: Tensor, sample: Sample) -> Tensor:
        phases, grid, voxel = self._prepare(phases, sample)
        batch, count = phases.shape[:2]
        if count < 2:
            raise ValueError(
                "InterfacialArea needs one channel per phase, and got one channel. "
                "Convert labels with MultiPhaseField(n).from_labels, or use SurfaceArea."
            )
        each, areas = phases.split(1, 1), phases.new_zeros(batch, count, count)
        for a, b in combinations(range(count), 2):
            area = contacts.mean(contacts.area_density, torch.cat([each[a], each[b]], 1), grid)
            areas[:, a, b] = areas[:, b, a] = area / sample.filled()
        return areas / voxel


class TriplePhaseBoundary(_OnGrid):
    """The length per volume of the lines where three phases meet, 2⟨|∇φ₀ × ∇φ₁|⟩.

    Only voxels that share an edge meet, and a staircase counts as its slope. The input is
    `(batch, 3, *space)`; what the channels leave is a fourth phase. The output is `(batch,)`, in
    1/length²; in 2D it counts points.

    >>> labels = torch.tensor([[0, 0], [1, 2]]).repeat_interleave(4, 0).repeat_interleave(4, 1)
    >>> 64 * enn.TriplePhaseBoundary()(enn.MultiPhaseField(3).from_labels(labels[None, None]))
    tensor([1.])
    """

    _channels = 3

    def forward(self, phases: Tensor, mask: Tensor | None = None) -> Tensor:
        return self._by_slabs(self._measure, phases, mask)

    def _measure(self, phases: Tensor, sample: Sample) -> Tensor:
        phases, grid, voxel = self._prepare(phases, sample)
        if grid.ndim == 1:
            raise ValueError("Three phases cannot meet on one axis. Pass a 2D or 3D image.")
        length = contacts.mean(contacts.line_density, phases, grid)
        return length / sample.filled() / voxel**2
