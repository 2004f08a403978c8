"""From a graph to a coarser one.

Each node has a place on a grid, and the places fall into blocks. An aggregate is a connected piece
of the nodes in one block. Its links and its ground are the sums of theirs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import total
from evoxels_nn.solvers.multigrid.graphs import Graph, Lattice, Links, joined

_STRONG = 0.25  # of the heaviest link at either end
_STRONG_AXIS = 0.3


@dataclass(frozen=True)
class Places:
    """Where the nodes are, as indices into a grid of the `shape` `(problems, *space)`."""

    shape: tuple[int, ...]
    couplings: tuple[float, ...]
    indices: Tensor

    @staticmethod
    def of(lattice: Lattice) -> "Places":
        like = lattice.like
        shape = like.shape[:2].numel(), *like.shape[2:]
        return Places(
            shape, tuple(lattice.couplings), torch.arange(like.numel(), device=like.device)
        )

    def at(self, nodes: Tensor) -> "Places":
        return Places(self.shape, self.couplings, self.indices[nodes])

    def _looked_up(self, per_axis: Sequence[Tensor]) -> Tensor:
        """For each node, the sum of one entry for each of its coordinates."""
        rank = len(per_axis)
        terms = [line.view(-1, *[1] * (rank - 1 - a)) for a, line in enumerate(per_axis)]
        return total(terms).flatten()[self.indices]

    def _lines(self) -> list[Tensor]:
        return [torch.arange(n, device=self.indices.device) for n in self.shape]

    def parities(self) -> Tensor:
        """Bit a is that of the coordinate along axis a."""
        problems, *space = self._lines()
        bits = [(line % 2 * 2**axis).byte() for axis, line in enumerate(space)]
        return self._looked_up([0 * problems.byte(), *bits])

    def planes(self) -> Tensor:
        """The coordinate along the first space axis, counted on through the problems."""
        return self.indices // math.prod(self.shape[2:])

    def is_red(self) -> Tensor:
        """As on a chessboard."""
        parities = self.parities()
        return (parities ^ parities >> 1 ^ parities >> 2) & 1 == 0

    def pairs(self) -> list[int]:
        """The sizes of blocks that extend along those axes which are strongly coupled."""
        axes = zip(self.couplings, self.shape[1:], strict=True)
        couplings = [coupling if n > 1 else -1 for coupling, n in axes]
        least = _STRONG_AXIS * max(*couplings, 0)
        return [2 if coupling >= least else 1 for coupling in couplings]

    def in_blocks(self, sizes: Sequence[int]) -> "Places":
        shape = tuple(-(-n // size) for n, size in zip(self.shape, (1, *sizes), strict=True))
        lines = enumerate(zip(self._lines(), (1, *sizes), strict=True))
        terms = [line // size * math.prod(shape[a + 1 :]) for a, (line, size) in lines]
        couplings = [c * math.prod(sizes) / s for c, s in zip(self.couplings, sizes, strict=True)]
        return Places(shape, tuple(couplings), self._looked_up(terms))


@dataclass(frozen=True)
class Aggregates:
    """The next level. A node without links has no part in it, and is given to a spare aggregate."""

    owners: Tensor  # of each finer node
    links: Links
    places: Places

    @property
    def count(self) -> int:
        return len(self.places.indices)

    def sums(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(self.count + 1, *values.shape[1:])
        return sums.index_add_(0, self.owners, values)[:-1]

    def spread(self, values: Tensor) -> Tensor:
        with_spare = torch.cat([values, values.new_zeros(1, *values.shape[1:])])
        return with_spare.index_select(0, self.owners)

    def by_colour(self) -> "Aggregates":
        """Numbered in the order of their places' parities, and then of the places."""
        places = self.places
        order = (places.parities().long() * math.prod(places.shape) + places.indices).argsort()
        numbers = torch.cat([order.argsort(), order.new_tensor([self.count])])
        first, second, weights = self.links
        links = Links(numbers[first], numbers[second], weights)
        return Aggregates(numbers[self.owners], links, places.at(order))

    def graph(self, ground: Tensor) -> Graph:
        """From the finer nodes' `ground`."""
        return Graph(self.links, self.sums(ground))


def aggregate(graph: Graph | Lattice, places: Places, sizes: Sequence[int]) -> Aggregates:
    blocks = places.in_blocks(sizes)
    strongest = torch.zeros_like(graph.ground)
    for links in graph.each_links():
        _raise_to(strongest, links)
    roots = _pieces(graph, blocks.indices, strongest)
    is_first = (roots == torch.arange(len(roots), device=roots.device)) & (strongest > 0)
    firsts = is_first.nonzero()[:, 0]
    owners = is_first.cumsum(0).sub_(1)[roots].masked_fill_(strongest == 0, len(firsts))
    del roots
    parts = [_merged(links, len(firsts), owners) for links in graph.each_links()]
    if len(parts) != 1:
        parts.append(Links(firsts[:0], firsts[:0], strongest[:0]))
        parts = [_merged(Links(*map(torch.cat, zip(*parts, strict=True))), len(firsts))]
    return Aggregates(owners, parts[0], blocks.at(firsts))


def _raise_to(heaviest: Tensor, links: Links) -> None:
    for ends in links[:2]:
        heaviest.scatter_reduce_(0, ends, links.weights, "amax")


def _pieces(graph: Graph | Lattice, blocks: Tensor, strongest: Tensor) -> Tensor:
    """Strong links join nodes. One that is left alone follows its heaviest link in the block."""
    roots = torch.arange(len(blocks), device=blocks.device)
    is_alone = torch.ones_like(roots, dtype=torch.bool)
    weak = []
    for links in graph.each_links():
        links = links.where(blocks[links.first] == blocks[links.second])
        ends = strongest[links.first], strongest[links.second]
        is_strong = links.weights >= _STRONG * torch.maximum(*ends)
        weak.append(links.where(~is_strong & (links.weights >= _STRONG * torch.minimum(*ends))))
        links = links.where(is_strong)
        roots = joined(roots, links.first, links.second)
        is_alone[links.first] = is_alone[links.second] = False
    if not any(len(links.first) for links in weak):
        return roots
    heaviest, leaders = torch.zeros_like(strongest), torch.full_like(roots, -1)
    for links in weak:
        _raise_to(heaviest, links)
    for links in (way for both in weak for way in both.both_ways()):
        links = links.where(links.weights == heaviest[links.first])
        leaders.scatter_reduce_(0, links.first, links.second, "amax")
    follows = is_alone & (leaders >= 0) & (heaviest >= _STRONG * strongest)
    followers = follows.nonzero()[:, 0]
    return joined(roots, followers, leaders[followers])


def _merged(links: Links, count: int, owners: Tensor | None = None) -> Links:
    """One link for each pair of `owners`."""
    if owners is not None:
        links = Links(owners[links.first], owners[links.second], links.weights)
    first, second, weights = links.where(links.first != links.second)
    keys = first.minimum(second).mul_(count).add_(first.maximum(second))
    keys, slots = keys.unique(return_inverse=True)
    sums = weights.new_zeros(len(keys)).index_add_(0, slots, weights)
    return Links(keys // max(count, 1), keys % max(count, 1), sums)
