"""A u + G p = f and Gᵀu = 0, on the open faces and voxels of one sample.

A is minus the vector Laplacian plus drag, and G the gradient. A vector holds u and then p.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.kernels.sparse import Sparse
from evoxels_nn.properties.flow.faces import Faces
from evoxels_nn.solvers import minres
from evoxels_nn.solvers.base import Outcome
from evoxels_nn.solvers.multigrid import Cycle

_DARCY = 0.3  # of the velocity under a unit force: the conductance that preconditions the pressure


class Stokes:
    force: Tensor  # the f of the next solve

    def __init__(self, fluid: Tensor, spacing: tuple[float, ...], sides: str) -> None:
        from scipy import sparse

        self._faces = faces = Faces(fluid.cpu(), spacing, sides)
        cells = faces.fluid > 0
        cells[len(fluid) :] = False
        self.used = torch.stack([*map(faces.is_open, faces.axes), cells])
        used, self._like = self.used.numpy(), fluid
        self._starts = np.cumsum([0, *(np.count_nonzero(own) for own in used)]).tolist()
        self.velocities, self.used = self._starts[-2], self.used.to(fluid.device)
        viscous = sparse.vstack([self._viscous(a, used[a]) for a in faces.axes], "csr")
        gradient = sparse.vstack([self._gradient(a, used[a], used[-1]) for a in faces.axes], "csr")
        self._velocity = Cycle(viscous, np.array(np.nonzero(used[:-1]), np.int32), False, fluid)
        jacobi = 1 / viscous.diagonal()
        del viscous
        divergence = gradient.T.tocsr()
        self._gradient_of, self._divergence = Sparse(gradient, fluid), Sparse(divergence, fluid)
        local = divergence.power(2) @ jacobi
        self._local = torch.from_numpy(np.divide(1, local, out=local, where=local > 0)).to(fluid)
        driven = self._velocity(fluid.new_ones(self.velocities)).cpu().numpy()
        darcy = divergence @ (sparse.diags_array(_DARCY * np.maximum(driven, jacobi)) @ gradient)
        self._pressure = Cycle(darcy, np.array(np.nonzero(used[-1]), np.int32), True, fluid)

    def _viscous(self, a: int, used: np.ndarray) -> Any:
        faces, numbers = self._faces, _numbers(used, self._starts[a])
        entries = [(numbers, faces.diagonal(a).numpy())]
        for b in faces.axes:
            for step in (-1, 1):
                entries.append((np.roll(numbers, -step, b), -faces.link(a, b, step).numpy()))
        return _rows(used, entries, self.velocities)

    def _gradient(self, a: int, used: np.ndarray, cells: np.ndarray) -> Any:
        """Beyond the ends lies the extra layer, which has no pressure."""
        numbers = _numbers(cells, 0)
        slope = self._faces.fluid.new_tensor(1 / self._faces.spacing[a]).numpy()
        entries = [(numbers, slope), (np.roll(numbers, 1, a), -slope)]
        return _rows(used, entries, self._starts[-1] - self.velocities)

    def unit_force(self, axis: int, carrying: Tensor) -> Tensor:
        """A unit force along `axis` in the `carrying` voxels."""
        result, own = self._like.new_zeros(self._starts[-1]), self.used[axis]
        share = self._faces.share(axis).to(self._like)
        weights = share.expand(own.shape) if self._faces.has_ends else share * carrying
        result[self._starts[axis] : self._starts[axis + 1]] = weights[own]
        return result

    def missed_dissipation(self, x: Tensor) -> list[float]:
        """Sums of which a finer grid would add shares to Σ u·Au.

        They are Σ(Au)² for the flow's curvature, and Σu² where it passes a solid's edge, across it
        and along it. There the stress is singular.
        """
        viscous, faces = self._velocity.matrix(x[: self.velocities]), self._faces
        sums = [float(viscous.double().square().sum()), 0.0, 0.0]
        for a in faces.axes:
            squares = x[self._starts[a] : self._starts[a + 1]].cpu().double().square()
            used = self.used[a].cpu()
            sums[1] += float(squares @ faces.edges_across(a)[used].double())
            sums[2] += float(squares @ faces.edges_along(a)[used].double())
        return sums

    def in_float64(self) -> "Stokes":
        precise = Stokes(self._like.double(), self._faces.spacing, self._faces.sides)
        precise.force = self.force.double()
        return precise

    def improve(self, x: Tensor, rtol: float, max_iterations: int) -> Outcome:
        return minres.minimise(self, x, rtol, max_iterations)

    def apply(self, x: Tensor) -> Tensor:
        u, p = x.tensor_split([self.velocities])
        return torch.cat([self._gradient_of(p, self._velocity.matrix(u)), self._divergence(u)])

    def precondition(self, residual: Tensor) -> Tensor:
        u, p = residual.tensor_split([self.velocities])
        return torch.cat([self._velocity(u), self._pressure(p).addcmul_(self._local, p)])


def _numbers(used: np.ndarray, first: int) -> np.ndarray:
    numbers = np.full(used.shape, -1, np.int32)
    numbers[used] = np.arange(first, first + np.count_nonzero(used), dtype=np.int32)
    return numbers


def _rows(used: np.ndarray, entries: list[tuple[np.ndarray, np.ndarray]], width: int) -> Any:
    """A matrix with a row for each used place, from arrays of columns and values."""
    from scipy import sparse

    places = np.flatnonzero(used)
    columns = np.stack([numbers.ravel()[places] for numbers, _ in entries], 1)
    values = np.stack([np.broadcast_to(own, used.shape).ravel()[places] for _, own in entries], 1)
    values[columns < 0] = 0
    kind = np.int32 if columns.size < 2**31 else np.int64
    starts = np.arange(0, columns.size + 1, len(entries), dtype=kind)
    arrays = values.ravel(), columns.clip(0).ravel(), starts
    matrix = sparse.csr_array(arrays, (len(places), width))
    matrix.eliminate_zeros()
    return matrix
