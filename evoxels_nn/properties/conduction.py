"""Steady conduction on the grid: the operator, the dissipated energy and its derivative.

The potential is a unit slope along one axis plus a disturbance w with homogeneous boundary
conditions. The true w minimises the dissipation, and the minimum is the effective diffusivity.
Each channel of w is a problem of its own.
"""

import torch
from torch import Tensor

from evoxels_nn.grid import Faces, Grid
from evoxels_nn.grid.operators import safe_divide, total


def space_mean(x: Tensor) -> Tensor:
    """`(batch, channels)` in float64, without a float64 copy of the volume."""
    return x.sum(-1, keepdim=True).double().flatten(2).mean(2) / x.shape[-1]


def over_space(scalars: Tensor, like: Tensor) -> Tensor:
    return scalars.to(like.dtype).view(*scalars.shape, *[1] * (like.ndim - 2))


class Conduction:
    """∇·(D(e + ∇w)) = 0, where channel i of w has its slope e along axis i."""

    def __init__(self, grid: Grid, diffusivity: Tensor) -> None:
        self.grid, self.diffusivity = grid, diffusivity
        self.stored: Faces | None = None  # worth its memory only where nothing is compiled
        rows = torch.eye(grid.ndim).to(diffusivity)[:, None, : diffusivity.shape[1]]
        self.applied = [over_space(row, diffusivity).clone() for row in rows]

    @property
    def conductance(self) -> Faces:
        return self.grid.harmonic(self.diffusivity) if self.stored is None else self.stored

    def slope(self, w: Tensor) -> Faces:
        return self.grid.gradient(w) + Faces(self.applied, self.applied)

    def apply(self, w: Tensor) -> Tensor:
        """The positive semi-definite operator, −∇·(D∇w)."""
        return -self.grid.divergence(self.conductance * self.grid.gradient(w))

    def precondition(self, residual: Tensor) -> Tensor:
        """Solve the same problem with D = 1, by two transforms."""
        grid = self.grid
        return grid.from_spectrum(grid.to_spectrum(residual) * safe_divide(grid.k2.sign(), grid.k2))


def imbalance(problem: Conduction, w: Tensor) -> tuple[Tensor, Tensor]:
    """The residual, and the dissipation per volume `(batch, channels)`."""
    slope = problem.slope(w)
    flux = problem.conductance * slope
    return problem.grid.divergence(flux), space_mean(total(problem.grid.to_cells(flux * slope)))


def dissipation_matrix(problem: Conduction, w: Tensor) -> Tensor:
    """⟨D ∇uᵢ·∇uⱼ⟩ for every pair of channels, whose error is quadratic in that of w."""
    slope = problem.slope(w)
    flux = problem.conductance * slope
    rows = [
        space_mean(total(problem.grid.to_cells(flux * slope.map(lambda s, i=i: s[:, i : i + 1]))))  # type: ignore[misc]
        for i in range(w.shape[1])
    ]
    matrix = torch.stack(rows, 1)
    return (matrix + matrix.mT) / 2


def sensitivity(problem: Conduction, w: Tensor, weights: Tensor, diffusivity: Tensor) -> Tensor:
    """The derivative of Σ weightsᵢⱼ⟨D ∇uᵢ·∇uⱼ⟩ with respect to D, times the number of voxels.

    w is a minimiser, so its own change drops out and no second solve is needed.
    """
    grid, channels = problem.grid, range(w.shape[1])
    carries, slope = problem.diffusivity > 0, problem.slope(w)
    terms = []
    for axis in range(grid.ndim):
        for side, jump in enumerate((slope.low[axis], slope.high[axis])):
            other = grid.no_flux.neighbour(diffusivity, axis, side)
            share = 2 * safe_divide(other, diffusivity + other) ** 2  # ∂(harmonic mean)/∂D
            # A cluster that carries nothing is at one potential, though w was not solved there.
            jump = jump * (carries | grid.no_flux.neighbour(carries, axis, side))
            mixed = total([jump[:, i : i + 1] * over_space(weights[:, i], w) for i in channels])
            terms.append(share * mixed * jump)
    return total(terms).sum(1, keepdim=True)
