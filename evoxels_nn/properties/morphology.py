"""Fractions, areas and lengths of soft or sharp phase fields."""

from functools import partial
from itertools import combinations

import torch
from torch import Tensor, nn

from evoxels_nn.grid import Grid
from evoxels_nn.grid.operators import plain_grid
from evoxels_nn.inputs import Spacing, as_spacing, per_axis
from evoxels_nn.properties import resolution
from evoxels_nn.properties.fractions import as_fractions


class VolumeFraction(nn.Module):
    """The mean of φ: `(batch, 1, *space)` to `(batch,)`.

    >>> enn.VolumeFraction()(torch.eye(4)[None, None])
    tensor([0.2500])
    """

    def forward(self, phase: Tensor) -> Tensor:
        return _mean(as_fractions(phase, type(self).__name__, 1))


class _FromGradients(nn.Module):
    def __init__(self, spacing: Spacing = 1.0, periodic: bool = False) -> None:
        super().__init__()
        self.spacing, self.periodic = as_spacing(spacing), periodic

    def _gradient(self, phases: Tensor, channels: int | None) -> tuple[Grid, list[Tensor], float]:
        """The gradient per smallest voxel edge, so that SI units cannot overflow, and that edge."""
        phases = as_fractions(phases, type(self).__name__, channels)
        spacing = per_axis(self.spacing, phases.ndim - 2)
        grid = plain_grid(phases, self.periodic, tuple(h / min(spacing) for h in spacing))
        return grid, grid.smooth_gradient(phases), min(spacing)

    def extra_repr(self) -> str:
        return f"spacing={self.spacing}, periodic={self.periodic}"


class SurfaceArea(_FromGradients):
    """The specific surface area ⟨|∇φ|⟩, in 1/length: `(batch, 1, *space)` to `(batch,)`.

    The gradient is averaged sideways, so a voxel staircase counts as the slope that it stands for.
    The edges of the box are no surface; with `periodic=True` opposite edges touch.

    >>> enn.SurfaceArea(spacing=0.5)(torch.tensor([0.0, 0, 1, 1]).expand(1, 1, 3, 4))
    tensor([0.5000])
    """

    def forward(self, phase: Tensor) -> Tensor:
        grid, slope, voxel = self._gradient(phase, 1)
        error = partial(resolution.lost_surface, phase.to(slope[0]), grid)
        return resolution.checked(_mean(grid.norm(slope)) / voxel, phase, "SurfaceArea", error)


class InterfacialArea(_FromGradients):
    """The area per volume between each pair of phases, (Sα + Sβ − S(α ∪ β))/2 from `SurfaceArea`.

    The input is `(batch, phases, *space)`. The output is `(batch, phases, phases)`, with a zero
    diagonal.

    >>> stripes = torch.eye(3).repeat_interleave(2, 1)[None]
    >>> 6 * enn.InterfacialArea()(stripes)[0, 0]
    tensor([0., 1., 0.])
    """

    def forward(self, phases: Tensor) -> Tensor:
        grid, slope, voxel = self._gradient(phases, None)
        batch, count = phases.shape[:2]
        if count < 2:
            raise ValueError(
                "InterfacialArea needs one channel per phase, and got one channel. "
                "Convert labels with MultiPhaseField(n).from_labels, or use SurfaceArea."
            )
        own = grid.norm(slope)
        areas = own.new_zeros(batch, count, count)
        for a, b in combinations(range(count), 2):
            union = grid.norm([component[:, a] + component[:, b] for component in slope])
            areas[:, a, b] = areas[:, b, a] = _mean((own[:, a] + own[:, b] - union).relu()) / 2

        def error() -> Tensor:
            lost = resolution.lost_surface(phases.to(areas), grid)
            return torch.maximum(lost, resolution.false_contact(phases.to(areas), grid, areas))

        return resolution.checked(areas / voxel, phases, "InterfacialArea", error)


class TriplePhaseBoundary(_FromGradients):
    """The length per volume of the lines where three phases meet, 2⟨|∇φ₀ × ∇φ₁|⟩.

    Across such a line, (φ₀, φ₁) sweeps a triangle of area ½ once. The input is `(batch, 3, *space)`
    and sums to 1 over phases. The output is `(batch,)`, in 1/length²; in 2D it counts points.

    >>> labels = torch.tensor([[0, 0], [1, 2]]).repeat_interleave(4, 0).repeat_interleave(4, 1)
    >>> 64 * enn.TriplePhaseBoundary()(enn.MultiPhaseField(3).from_labels(labels[None, None]))
    tensor([1.])
    """

    def forward(self, phases: Tensor) -> Tensor:
        grid, slope, voxel = self._gradient(phases, 3)
        if grid.ndim == 1:
            raise ValueError("Three phases cannot meet on one axis. Pass a 2D or 3D image.")
        cross = [i[:, 0] * j[:, 1] - j[:, 0] * i[:, 1] for i, j in combinations(slope, 2)]
        length = 2 * _mean(grid.norm(cross))
        error = partial(resolution.false_lines, phases.to(length), grid, length)
        return resolution.checked(length / voxel**2, phases, "TriplePhaseBoundary", error)


def _mean(x: Tensor) -> Tensor:
    return torch.flatten(x, 1).mean(1)
