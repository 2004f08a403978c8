"""Steady conduction on the grid: the operator, the dissipated energy and its derivative.

The potential is a unit slope along one axis plus a disturbance w with homogeneous boundary
conditions. The true w minimises the dissipation, and the minimum is the effective diffusivity.
Each channel of w is a problem of its own.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from evoxels_nn.backend.kernels import native
from evoxels_nn.backend.kernels.conduction import ConductionKernels
from evoxels_nn.grid import Faces, Grid
from evoxels_nn.grid.arithmetic import over_space, safe_divide, total
from evoxels_nn.solvers.multigrid.graphs import Lattice


class Conduction:
    """∇·(D(e + ∇w)) = 0, where channel i of w has its slope e along axis `along` + i.

    Means over space are `(batch, channels)`, in float64.
    """

    def __init__(self, grid: Grid, diffusivity: Tensor, along: int = 0) -> None:
        self.grid, self.diffusivity, self.along = grid, diffusivity, along
        rows = torch.eye(grid.ndim, device=diffusivity.device)[:, None, along:]
        rows = rows[..., : diffusivity.shape[1]]
        self.applied = [over_space(row, diffusivity).clone() for row in rows]
        self._stored: tuple[Faces, Tensor] | None = None

    def tensors(self) -> list[Tensor]:
        return [self.diffusivity]

    @contextmanager
    def storing(self) -> Iterator[None]:
        """Keep what every iteration needs, which is worth its memory only in eager code."""
        self._stored = self.conductance.kept(), self._inverse_k2
        try:
            yield
        finally:
            self._stored = None

    @property
    def conductance(self) -> Faces:
        return self._stored[0] if self._stored else self.grid.harmonic(self.diffusivity, False)

    @property
    def _inverse_k2(self) -> Tensor:
        if self._stored:
            return self._stored[1]
        k2 = self.grid.spectra.fit(self.grid.k2)
        return safe_divide(k2.sign(), k2)

    def weakest(self) -> list[tuple[float, bool]]:
        """For each problem, the smallest positive D or else 1, and whether it has voids."""
        d = self.diffusivity
        least = self.grid.minimum(torch.where(d > 0, d, 1.0)).flatten()
        pairs = torch.stack([least, self.grid.minimum(d).flatten()], 1).tolist()
        return [(positive, smallest == 0) for positive, smallest in pairs]

    def lattice(self) -> Lattice:
        """The same operator, for a volume that is held between the ends of axis 0 or not at all."""
        grid = self.grid
        ends = grid.walls[0]
        low, high = (wall.kind == "face" for wall in ends) if ends else (False, False)
        couplings = [h**-2 for h in grid.spacing]
        return Lattice(couplings, [not w for w in grid.walls], self.diffusivity, held=(low, high))

    def slope(self, w: Tensor) -> Faces:
        return self.grid.gradient(w) + Faces(self.applied, self.applied)

    def imbalance(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The residual, and the dissipation per volume."""
        slope = self.slope(w)
        flux = self.conductance * slope
        dissipation = self.grid.exact_mean(self.grid.sum_to_cells(flux * slope))
        return self.grid.divergence(flux), dissipation

    def respond(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """How the residual changes along a direction p, ∇·(D∇p), and the mean of D|∇p|²."""
        change = self.grid.divergence(self.conductance * self.grid.gradient(direction))
        return change, -self.grid.exact_mean(direction * change)

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The solution for D = 1, by two transforms, and its mean product with the residual."""
        smoothed = self.grid.spectra.filter(residual, self._inverse_k2)
        return smoothed, self.grid.exact_mean(residual * smoothed)

    def dissipation_matrix(self, w: Tensor) -> Tensor:
        """⟨D ∇uᵢ·∇uⱼ⟩ for every pair of channels, whose error is quadratic in that of w."""
        slope = self.slope(w)
        flux = self.conductance * slope
        rows = []
        for i in range(w.shape[1]):
            density = self.grid.sum_to_cells(flux * slope.map_pure(partial(_channel, i)))
            # Where channel i carries nothing, its true slope is 0, though w was not solved there.
            rows.append(self.grid.exact_mean(density * (_channel(i, self.diffusivity) > 0)))
        matrix = torch.stack(rows, 1)
        return (matrix + matrix.mT) / 2

    def sensitivity(self, w: Tensor, weights: Tensor, diffusivity: Tensor) -> Tensor:
        """The derivative of Σ weightsᵢⱼ⟨D ∇uᵢ·∇uⱼ⟩ with respect to D, times the number of voxels.

        w is a minimiser, so its own change drops out and no second solve is needed.
        """
        grid, channels = self.grid, range(w.shape[1])
        carries, slope = self.diffusivity > 0, self.slope(w)
        lift = self._lift(slope, carries)
        result = w.new_zeros(())
        for axis in range(grid.ndim):
            for side, jump in enumerate(slope.along(axis)):
                other = grid.no_flux.neighbour(diffusivity, axis, side)
                share = 2 * safe_divide(other, diffusivity + other) ** 2  # ∂(harmonic mean)/∂D
                jump = jump - (2 * side - 1) / grid.spacing[axis] * lift
                # A cluster that carries nothing is at one potential, though w was not solved there.
                jump = jump * (carries | grid.no_flux.neighbour(carries, axis, side))
                mixed = total([_channel(i, jump) * over_space(weights[:, i], w) for i in channels])
                result = result + share * mixed * jump
        return result.sum(1, keepdim=True)

    def _lift(self, slope: Faces, carries: Tensor) -> Tensor:
        """Voids are not solved for. One that began to conduct would take its neighbours' mean."""
        pulls, links = [], []
        for axis, h in enumerate(self.grid.spacing):
            for side, jump in enumerate(slope.along(axis)):
                link = self.grid.no_flux.neighbour(carries, axis, side).to(jump.dtype) / h
                pulls.append((2 * side - 1) * link * jump)
                links.append(link**2)
        return safe_divide(total(pulls), total(links)) * ~carries


class NativeConduction(Conduction):
    """The same on the CPU's own kernels, which need no warm-up."""

    def __getstate__(self) -> dict[str, object]:
        """A copied or pickled `TransportSolution` must not keep the addresses in its kernels."""
        return {name: value for name, value in vars(self).items() if name != "_kernels"}

    @cached_property
    def _kernels(self) -> ConductionKernels:
        grid = self.grid
        return ConductionKernels(self.diffusivity, grid.spacing, grid.bases.split(), grid.axis_k2)

    def weakest(self) -> list[tuple[float, bool]]:
        if self._kernels.is_mask:
            return [(1.0, True)] * self.diffusivity.shape[:2].numel()
        return super().weakest()

    def imbalance(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self._kernels.inflow(w, driven=True)

    def iterate(self, *state: Tensor) -> tuple[Tensor, Tensor]:
        """`cg.iterate`, for a grid whose transforms are native too."""
        return self._kernels.iterate(*state)

    def respond(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        return self._kernels.inflow(direction, driven=False)

    def dissipation_matrix(self, w: Tensor) -> Tensor:
        count = w.shape[1]
        matrix = w.new_empty((len(w), count, count), dtype=torch.float64)
        for i, j in combinations_with_replacement(range(count), 2):
            matrix[:, i, j] = matrix[:, j, i] = self._kernels.cross_dissipation(w, i, j)
        return matrix

    def sensitivity(self, w: Tensor, weights: Tensor, diffusivity: Tensor) -> Tensor:
        if not native.can_read(weights):
            return super().sensitivity(w, weights, diffusivity)
        return self._kernels.sensitivity(w, weights, diffusivity)


def _channel(index: int, x: Tensor) -> Tensor:
    return x[:, index : index + 1]
