"""Networks of conductances. Each stands for the matrix A with (Ax)ᵢ = gᵢxᵢ + Σⱼ wᵢⱼ(xᵢ − xⱼ)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import harmonic_mean


class Links(NamedTuple):
    """The two nodes of each link, and its conductance w > 0."""

    first: Tensor
    second: Tensor
    weights: Tensor

    def where(self, flags: Tensor) -> "Links":
        chosen = flags.nonzero()[:, 0]
        return Links(*(part[chosen] for part in self))

    def both_ways(self) -> tuple["Links", "Links"]:
        return self, Links(self.second, self.first, self.weights)


@dataclass(eq=False)
class Graph:
    links: Links
    ground: Tensor  # g, which joins each node to a potential of 0

    def each_links(self) -> Iterator[Links]:
        yield self.links

    def inflow(self, x: Tensor) -> Tensor:
        """−Ax. Differences come first, so that a stiff inclusion keeps its digits."""
        first, second, weights = self.links
        flux = x.index_select(0, second).sub_(x.index_select(0, first)).mul_(weights)
        return (
            (self.ground * x).neg_().index_add_(0, first, flux).index_add_(0, second, flux.neg_())
        )


@dataclass(eq=False)
class Lattice:
    """A node in each voxel of `(batch, channels, *space)`, linked to its neighbours.

    The links are given as `faces`. Or they are `couplings` times the harmonic mean of two `cells`,
    which takes less memory.
    """

    couplings: Sequence[float]  # 1/h² per axis, or the typical size of its `faces`
    wraps: Sequence[bool]
    cells: Tensor | None = None
    faces: Sequence[Tensor] = ()  # per axis, to the next voxel; 0 at a wall
    held: tuple[bool, bool] = (False, False)  # whether `cells` are grounded at each end of axis 0
    sink: Tensor | None = None  # any further ground

    @staticmethod
    def of_faces(faces: Sequence[Tensor], wraps: Sequence[bool], sink: Tensor | None) -> "Lattice":
        couplings = torch.stack([face.mean() for face in faces]).tolist()
        return Lattice(couplings, wraps, faces=faces, sink=sink)

    @property
    def like(self) -> Tensor:
        return self.faces[0] if self.cells is None else self.cells

    def with_sink(self, sink: Tensor | None) -> "Lattice":
        return replace(self, sink=sink)

    def in_float64(self) -> "Lattice":
        cells, sink = (None if x is None else x.double() for x in (self.cells, self.sink))
        return replace(self, cells=cells, faces=[face.double() for face in self.faces], sink=sink)

    def is_node(self) -> Tensor:
        """Whether a voxel has a link or a ground."""
        return (link_sums(self) + self.ground > 0).view_as(self.like)

    @cached_property
    def conductances(self) -> Sequence[Tensor]:
        if self.cells is None:
            return self.faces
        faces = []
        for dim, (coupling, wraps) in enumerate(zip(self.couplings, self.wraps, strict=True), 2):
            faces.append(harmonic_mean(self.cells, self.cells.roll(-1, dim)).mul_(coupling))
            if not wraps:
                faces[-1].select(dim, -1).zero_()
        return faces

    @cached_property
    def ground(self) -> Tensor:
        """For each node, as a vector."""
        ground = torch.zeros_like(self.like) if self.sink is None else self.sink.clone()
        for end, is_held in zip((0, -1), self.held, strict=True):
            if is_held:
                ground[:, :, end] += 2 * self.couplings[0] * self.like[:, :, end]
        return ground.flatten()

    def each_links(self) -> Iterator[Links]:
        """One axis at a time, to spare memory."""
        nodes = torch.arange(self.like.numel(), device=self.like.device).view_as(self.like)
        for dim, weights in enumerate(self.conductances, 2):
            if nodes.shape[dim] > 1:
                first = weights.flatten().nonzero()[:, 0]
                yield Links(first, nodes.roll(-1, dim).flatten()[first], weights.flatten()[first])

    def inflow(self, x: Tensor) -> Tensor:
        net = (self.ground * x).neg_().view_as(self.like)
        x = x.view_as(net)
        for dim, weights in enumerate(self.conductances, 2):
            flux = x.roll(-1, dim).sub_(x).mul_(weights)
            net.add_(flux).sub_(flux.roll(1, dim))
        return net.flatten()


def link_sums(graph: Graph | Lattice) -> Tensor:
    """Σⱼ wᵢⱼ for each node."""
    sums = torch.zeros_like(graph.ground)
    for links in graph.each_links():
        sums.index_add_(0, links.first, links.weights).index_add_(0, links.second, links.weights)
    return sums


def joined(roots: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """`roots` names the group of each node by its least member. Join the groups of these pairs."""
    while len(first):
        first, second = roots[first], roots[second]
        apart = (first != second).nonzero()[:, 0]
        first, second = first[apart], second[apart]
        roots.scatter_reduce_(0, first.maximum(second), first.minimum(second), "amin")
        while not torch.equal(further := roots[roots], roots):
            roots = further
    return roots


def clusters_of(graph: Graph | Lattice) -> Tensor:
    """For each node, the number of its connected cluster, from 0."""
    nodes = torch.arange(len(graph.ground), device=graph.ground.device)
    roots = nodes.clone()
    for links in graph.each_links():
        roots = joined(roots, links.first, links.second)
    return (roots == nodes).cumsum(0).sub_(1)[roots]


def centred(values: Tensor, lattice: Lattice) -> Tensor:
    """Less their mean over each cluster. That fixes the level of a potential without ground."""
    clusters = clusters_of(lattice)
    sizes = clusters.bincount()
    sums = sizes.new_zeros(len(sizes), dtype=torch.float64)
    means = sums.index_add(0, clusters, values.flatten().double()) / sizes
    return values - means.to(values.dtype)[clusters].view_as(values)
