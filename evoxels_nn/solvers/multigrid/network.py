"""What a solver asks of a lattice: products, a multigrid cycle, and the bound of its tree."""

from functools import cached_property
from itertools import repeat
from typing import Protocol

import torch
from torch import Tensor

from evoxels_nn.backend.kernels import network as kernels
from evoxels_nn.grid.arithmetic import safe_divide, space_mean
from evoxels_nn.solvers.multigrid.aggregation import Aggregates, Places, aggregate
from evoxels_nn.solvers.multigrid.cycle import Cycle, pseudo_inverse
from evoxels_nn.solvers.multigrid.graphs import Graph, Lattice, Links, link_sums
from evoxels_nn.solvers.multigrid.tree import SpanningTree

_STRETCH = 1.7
_COARSEST = 200  # nodes


class Network(Protocol):
    """Vectors have the lattice's shape. Means are per voxel, `(batch, channels)`, in float64."""

    def respond(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """−Ax, and the mean of x·Ax."""

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """About A⁻¹r, and its mean product with r."""

    def bound(self, residual: Tensor) -> Tensor:
        """A mean that is no less than that of r·A⁻¹r."""

    def set_sink(self, sink: Tensor | None) -> None:
        """Change the lattice's, which keeps the aggregates."""

    def compacted(self) -> Tensor | None:
        """Some voxels, if it pays that products and cycles take only those from now on."""


class PackedNetwork(Protocol):
    """Vectors hold only the voxels that have a link or a ground, in the order of the lattice."""

    def inflow(self, x: Tensor) -> Tensor:
        """−Ax"""

    def cycle(self, residual: Tensor) -> Tensor:
        """About A⁻¹r."""


def network_of(lattice: Lattice) -> Network:
    """The levels and the tree are built when they are first needed."""
    if kernels.supports(lattice.like):
        return kernels.NativeNetwork(lattice, is_packed=False)
    return _OnLattice(lattice)


def packed_network_of(lattice: Lattice) -> PackedNetwork:
    if kernels.supports(lattice.like):
        return kernels.NativeNetwork(lattice, is_packed=True)
    return _Packed(lattice)


class _Level:
    """Red–black Gauss–Seidel. Links within a colour get Jacobi's method, which must be damped."""

    def __init__(self, graph: Graph | Lattice, places: Places) -> None:
        self.aggregates: Aggregates = aggregate(graph, places, places.pairs())
        self.size = len(graph.ground)
        self._is_red = places.is_red()
        self._off_diagonal = link_sums(graph)
        for links in graph.each_links():
            within = links.where(self._is_red[links.first] == self._is_red[links.second])
            for ends in within[:2]:
                self._off_diagonal.index_add_(0, ends, within.weights, alpha=0.5)

    def aim(self, graph: Graph | Lattice) -> None:
        """At a graph with the same links, and any ground."""
        self._graph = graph
        diagonal = self._off_diagonal + graph.ground
        self._inverse = safe_divide(diagonal.sign(), diagonal)

    def _relax(self, r: Tensor, x: Tensor, is_red: bool) -> Tensor:
        change = self._graph.inflow(x).add_(r).mul_(self._inverse)
        return x.add_(change.mul_(self._is_red == is_red))

    def descend(self, r: Tensor, x: Tensor | None) -> tuple[Tensor, Tensor]:
        x = r * self._inverse * self._is_red if x is None else self._relax(r, x, True)
        x = self._relax(r, x, False)
        return x, self.aggregates.sums(self._graph.inflow(x).add_(r))

    def ascend(self, r: Tensor, x: Tensor, correction: Tensor) -> Tensor:
        x.add_(self.aggregates.spread(correction))
        return self._relax(r, self._relax(r, x, False), True)


class _Hierarchy:
    def __init__(self, graph: Graph | Lattice, places: Places) -> None:
        self._levels = [_Level(graph, places)]
        while (coarse := self._levels[-1].aggregates).count > _COARSEST:
            graph = coarse.graph(graph.ground)
            self._levels.append(_Level(graph, coarse.places))

    def cycle_for(self, graph: Graph | Lattice) -> Cycle:
        for level in self._levels:
            level.aim(graph)
            graph = level.aggregates.graph(graph.ground)
        assert isinstance(graph, Graph)
        budgets = repeat(1.5 * self._levels[0].size)
        return Cycle(self._levels, pseudo_inverse(_dense(graph), 1e-13), _STRETCH, budgets)


def _dense(graph: Graph) -> Tensor:
    first, second, weights = graph.links
    links = weights.new_zeros(len(graph.ground), len(graph.ground), dtype=torch.float64)
    links[first, second] = links[second, first] = weights.double()
    return torch.diag(links.sum(1) + graph.ground) - links


class _OnLattice:
    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._cycle: Cycle | None = None

    @cached_property
    def _hierarchy(self) -> _Hierarchy:
        return _Hierarchy(self._lattice, Places.of(self._lattice))

    @cached_property
    def _tree(self) -> kernels.NativeNetwork | SpanningTree:
        if kernels.supports(self._lattice.like, on_host=True):
            return kernels.NativeNetwork(self._lattice, is_packed=False)
        return SpanningTree(self._lattice)

    def respond(self, x: Tensor) -> tuple[Tensor, Tensor]:
        inflow = self._lattice.inflow(x.flatten()).view_as(x)
        return inflow, -space_mean(x * inflow)

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        self._cycle = self._cycle or self._hierarchy.cycle_for(self._lattice)
        smoothed = self._cycle(residual.flatten()).view_as(residual)
        return smoothed, space_mean(residual * smoothed)

    def bound(self, residual: Tensor) -> Tensor:
        return self._tree.bound(residual)

    def set_sink(self, sink: Tensor | None) -> None:
        self._lattice, self._cycle = self._lattice.with_sink(sink), None
        vars(self).pop("_tree", None)

    def compacted(self) -> None:
        return None


class _Packed:
    def __init__(self, lattice: Lattice) -> None:
        is_node = lattice.is_node().flatten()
        nodes, numbers = is_node.nonzero()[:, 0], is_node.cumsum(0).sub_(1)
        parts = [(numbers[a], numbers[b], weights) for a, b, weights in lattice.each_links()]
        parts.append((nodes[:0], nodes[:0], lattice.ground[:0]))
        graph = Graph(Links(*map(torch.cat, zip(*parts, strict=True))), lattice.ground[nodes])
        del parts, numbers
        self.inflow = graph.inflow
        self.cycle = _Hierarchy(graph, Places.of(lattice).at(nodes)).cycle_for(graph)
