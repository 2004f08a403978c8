"""A u + G p = f and Gᵀu = 0, on the open faces and voxels of one sample.

A is minus the vector Laplacian plus drag, and G the gradient. A vector holds u and then p.
"""

import torch
from torch import Tensor
from torch.nn import functional

from evoxels_nn.grid.arithmetic import safe_divide, total
from evoxels_nn.properties.flow.faces import Faces
from evoxels_nn.solvers import minres
from evoxels_nn.solvers.base import Outcome
from evoxels_nn.solvers.multigrid.graphs import Lattice
from evoxels_nn.solvers.multigrid.network import PackedNetwork, packed_network_of

_DARCY = 0.3  # of the velocity under a unit force: the conductance that preconditions the pressure


class Stokes:
    force: Tensor  # the f of the next solve
    is_driven = True  # by a force on the fluid alone, which then does work

    def __init__(self, fluid: Tensor, spacing: tuple[float, ...], sides: str) -> None:
        self._faces = faces = Faces(fluid, spacing, sides)
        cells = faces.fluid > 0
        cells[len(fluid) :] = False
        self.used = torch.stack([*map(faces.is_open, faces.axes), cells])
        self._like = fluid
        self._starts = [0, *self.used.flatten(1).count_nonzero(1).cumsum(0).tolist()]
        self.velocities = self._starts[-2]
        self._gradient = _Gradient(self.used, spacing)
        diagonal = torch.stack([faces.diagonal(a) for a in faces.axes])
        self._viscous = self._viscous_network(diagonal)
        jacobi = self.packed(diagonal).reciprocal_()
        del diagonal
        local = self._gradient.squares(jacobi)
        self._local = safe_divide(local.sign(), local)
        driven = self._viscous.cycle(torch.ones_like(jacobi))
        self._darcy = self._darcy_network(_DARCY * torch.maximum(driven, jacobi))

    def packed(self, fields: Tensor) -> Tensor:
        """From `(n, *faces)` or `(n + 1, *faces)` to a vector."""
        return fields.masked_select(self.used[: len(fields)])

    def unpacked(self, x: Tensor) -> Tensor:
        used = self.used if len(x) > self.velocities else self.used[:-1]
        return x.new_zeros(used.shape).masked_scatter_(used, x)

    def _viscous_network(self, diagonal: Tensor) -> PackedNetwork:
        faces, used = self._faces, self.used[:-1]
        links, sink = [], diagonal * used
        for b in faces.axes:
            links.append((used & used.roll(-1, 1 + b)).to(diagonal))
            for a in faces.axes:
                links[b][a] *= faces.link(a, b, 1)
            sink.sub_(links[b]).sub_(links[b].roll(1, 1 + b))
        return self._network(links, sink.clamp_(min=0), used)

    def _darcy_network(self, conductances: Tensor) -> PackedNetwork:
        """Beyond the ends lies the extra layer, whose pressure is 0."""
        cells = self.used[-1]
        links, sink = [], conductances.new_zeros(cells.shape)
        for a, below in enumerate(self.unpacked(conductances)):
            below = below / self._faces.spacing[a] ** 2
            above, has_next = below.roll(-1, a), cells.roll(-1, a)
            links.append((above * (cells & has_next))[None])
            sink += above * (cells & ~has_next) + below * (cells & ~cells.roll(1, a))
        return self._network(links, sink[None], cells[None])

    def _network(self, links: list[Tensor], sink: Tensor, used: Tensor) -> PackedNetwork:
        has_part = sink > 0
        for dim, own in enumerate(links, 1):
            if own.shape[dim] > 1:
                has_part |= (own > 0) | (own > 0).roll(1, dim)
        sink.masked_fill_(used & ~has_part, 1.0)  # so that every unknown is a node
        couplings = [h**-2 for h in self._faces.spacing]
        wraps = [not self._faces.has_ends] * len(links)
        faces = [own[None] for own in links]
        return packed_network_of(Lattice(couplings, wraps, faces=faces, sink=sink[None]))

    def unit_force(self, axis: int, carrying: Tensor) -> Tensor:
        """A unit force along `axis` in the `carrying` voxels."""
        result, own = self._like.new_zeros(self._starts[-1]), self.used[axis]
        share = self._faces.share(axis)
        weights = share.expand(own.shape) if self._faces.has_ends else share * carrying
        result[self._starts[axis] : self._starts[axis + 1]] = weights.masked_select(own)
        return result

    def missed_dissipation(self, x: Tensor) -> list[float]:
        """Sums of which a finer grid would add shares to Σ u·Au.

        They are Σ(Au)² for the flow's curvature, and Σu² where it passes a solid's edge, across it
        and along it. There the stress is singular.
        """
        u, faces = x[: self.velocities], self._faces
        sums = [_exact_sum(self._viscous.inflow(u).square_()), 0.0, 0.0]
        for a, squares in enumerate(self.unpacked(u.square())):
            sums[1] += _exact_sum(squares * faces.edges_across(a))
            sums[2] += _exact_sum(squares * faces.edges_along(a))
        return sums

    def in_float64(self) -> "Stokes":
        precise = Stokes(self._like.double(), self._faces.spacing, self._faces.sides)
        precise.force, precise.is_driven = self.force.double(), self.is_driven
        return precise

    def improve(self, x: Tensor, rtol: float, max_iterations: int) -> Outcome:
        return minres.minimise(self, x, rtol, max_iterations)

    def apply(self, x: Tensor) -> Tensor:
        u, p = x.tensor_split([self.velocities])
        momentum = self._gradient(p).sub_(self._viscous.inflow(u))
        return torch.cat([momentum, self._gradient.transposed(u)])

    def precondition(self, residual: Tensor) -> Tensor:
        u, p = residual.tensor_split([self.velocities])
        return torch.cat([self._viscous.cycle(u), self._darcy.cycle(p).addcmul_(self._local, p)])


def _exact_sum(values: Tensor) -> float:
    return values.sum(dtype=torch.float64).item()


class _Gradient:
    """G, by looking up the two voxels of each face. Gᵀ looks up the faces of each voxel."""

    def __init__(self, used: Tensor, spacing: tuple[float, ...]) -> None:
        self._slopes = [1 / h for h in spacing]
        is_open, is_cell = used[:-1], used[-1]
        cells, faces = _numbers(is_cell), _numbers(is_open)
        self._cells = [_with_next(cells, 1, a, own) for a, own in enumerate(is_open)]
        self._faces = [_with_next(own, -1, a, is_cell) for a, own in enumerate(faces)]

    def __call__(self, p: Tensor) -> Tensor:
        return torch.cat(self._differences(p, self._cells))

    def transposed(self, u: Tensor) -> Tensor:
        return total(self._differences(u, self._faces))

    def squares(self, weights: Tensor) -> Tensor:
        """The diagonal of Gᵀ·weights·G."""
        padded = functional.pad(weights, (1, 0))
        axes = zip(self._faces, self._slopes, strict=True)
        return total([(padded[low] + padded[high]) * slope**2 for (low, high), slope in axes])

    def _differences(self, x: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> list[Tensor]:
        padded = functional.pad(x, (1, 0))
        jumps = [padded.index_select(0, a).sub_(padded.index_select(0, b)) for a, b in pairs]
        return [j if s == 1 else j.mul_(s) for j, s in zip(jumps, self._slopes, strict=True)]


def _numbers(used: Tensor) -> Tensor:
    """From 1, with 0 for the rest."""
    kind = torch.int32 if used.numel() < 2**31 else torch.int64
    return used.flatten().cumsum(0, dtype=kind).view_as(used).mul_(used)


def _with_next(numbers: Tensor, shift: int, axis: int, used: Tensor) -> tuple[Tensor, Tensor]:
    places = used.flatten().nonzero()[:, 0]
    return numbers.flatten()[places], numbers.roll(shift, axis).flatten()[places]
