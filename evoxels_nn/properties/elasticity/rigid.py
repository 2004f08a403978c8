"""The coarse levels of stiffness: each aggregate of nodes moves rigidly about its block's centre.

The first blocks hold 3 nodes along each axis, and later ones 2 places.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations, pairwise

import torch
from torch import Tensor
from torch.nn import functional

from evoxels_nn.backend.buffers import release_spare, return_freed_memory
from evoxels_nn.backend.kernels.elasticity import ElasticKernels
from evoxels_nn.properties.elasticity import element
from evoxels_nn.properties.elasticity.couplings import BLOCK, Couplings, Held, motions
from evoxels_nn.solvers.multigrid.aggregation import Aggregates, Places, aggregate
from evoxels_nn.solvers.multigrid.blocks import BlockLevel, BlockMatrix, Colouring
from evoxels_nn.solvers.multigrid.graphs import Graph, Lattice

_HINGE = 0.1  # the factor on its links
_LARGE = 2**19  # nodes
_COARSEST = 60  # aggregates


class RigidPieces:
    """The aggregates of all levels, which do not depend on the load."""

    def __init__(
        self,
        weights: Tensor,
        moduli: Tensor,
        spacing: tuple[float, ...],
        is_mirrored: bool,
        kernels: ElasticKernels | None,
    ) -> None:
        self._weights, self._spacing, self._kernels = weights, spacing, kernels
        features = element.feature_matrix(spacing, moduli)
        # For each phase, from the corners' displacements to their forces.
        self.matrices = features.T @ element.feature_moduli(moduli, len(features)) @ features
        stiffness = torch.tensordot(moduli.diagonal(0, 1, 2).sum(1).to(weights), weights, 1)
        self._aggregates = _aggregates_of(stiffness)
        self._owners = self._aggregates[0].owners.int().view_as(stiffness)
        self._aggregates[0] = replace(self._aggregates[0], owners=self._owners)  # in half the room
        self._colouring = Colouring(self._aggregates[0])
        self.tidy()
        self._couplings = Couplings(stiffness > 0, self._owners, self._colouring, is_mirrored)
        self._latest: tuple[Held, list[BlockLevel], Tensor] | None = None

    def levels(self, held: Held) -> tuple[list[BlockLevel], Tensor]:
        """And the inverse of the last. Only those of one set of walls are kept."""
        if self._latest is None or self._latest[0] != held:
            self._latest = None
            self.tidy()
            self._latest = held, *self._build(held)
        return self._latest[1:]

    def tidy(self) -> None:
        """Set-up and iterations need buffers of other sizes, which should not add up."""
        if self._owners.numel() > _LARGE:
            release_spare()
            return_freed_memory(self._weights)

    def _build(self, held: Held) -> tuple[list[BlockLevel], Tensor]:
        matrix, colouring, levels = self._first_matrix(held), self._colouring, []
        widths = BLOCK * self.matrices.new_tensor(self._spacing)
        for fine, coarse in pairwise(self._aggregates):
            sizes = widths.new_tensor(fine.places.pairs())
            transfers = _transfers(widths * (sizes - 1)).to(matrix.blocks)
            levels.append(BlockLevel(matrix, colouring, coarse, transfers))
            matrix, colouring = levels[-1].coarsened(matrix)
            widths = widths * sizes
        return levels, matrix.inverse(colouring.count)

    def _first_matrix(self, held: Held) -> BlockMatrix:
        entries, terms = self._couplings.entries, self._couplings.sums
        tables = self._couplings.tables(self.matrices, self._spacing, held)
        width = tables.shape[-1]
        blocks = self._weights.new_zeros(len(entries[0]), width * width)
        targets = blocks.split([len(sums.starts) for sums in terms])
        for table, weights in zip(tables.mT.flatten(2).to(blocks), self._weights, strict=True):
            for (chosen, voxels, starts), target in zip(terms, targets, strict=True):
                shares = weights.flatten().index_select(0, voxels)
                target += functional.embedding_bag(
                    chosen, table, starts, mode="sum", per_sample_weights=shares
                )
        matrix = BlockMatrix(*entries, blocks.view(-1, width, width).mT)
        blocks[matrix.diagonal_places()] /= 2
        return matrix.stiffened(matrix.diagonal(self._colouring.count))

    def hand_down(self, force: Tensor) -> Tensor:
        """The force and the moment on each aggregate."""
        ndim = len(self._spacing)
        coarse = force.new_zeros(self._colouring.count + 1, ndim * (ndim + 1) // 2)
        if self._kernels:
            self._kernels.transfer(self._owners, BLOCK, force, coarse, is_upward=False)
            return coarse[:-1]
        parts, x = force[0, 0].unbind(), self._offsets(force)
        moments = (x[a] * parts[b] - x[b] * parts[a] for a, b in combinations(range(ndim), 2))
        sums = coarse.T.contiguous()
        for row, part in zip(sums, (*parts, *moments), strict=True):
            row.index_add_(0, self._owners.flatten(), part.flatten())
        return sums.T[:-1].contiguous()

    def hand_up(self, u: Tensor, coarse: Tensor) -> None:
        """Add the motion of each aggregate to its nodes."""
        coarse = functional.pad(coarse, (0, 0, 0, 1))  # the spare aggregate
        if self._kernels:
            return self._kernels.transfer(self._owners, BLOCK, u, coarse, is_upward=True)
        parts, x, owners = u[0, 0].unbind(), self._offsets(u), self._owners.flatten()
        modes = (mode.index_select(0, owners).view_as(parts[0]) for mode in coarse.T)
        for part, shift in zip(parts, modes, strict=False):
            part.add_(shift)
        for (a, b), turn in zip(combinations(range(len(parts)), 2), modes, strict=True):
            parts[a].addcmul_(turn, x[b], value=-1)
            parts[b].addcmul_(turn, x[a])
        return None

    def _offsets(self, like: Tensor) -> list[Tensor]:
        """Along each axis, of the nodes from the centre of their block."""
        lines = []
        for axis, (n, h) in enumerate(zip(self._owners.shape, self._spacing, strict=True)):
            line = (torch.arange(n, device=like.device) % BLOCK - 1).to(like) * h
            lines.append(line.view(-1, *[1] * (len(self._spacing) - 1 - axis)))
        return lines


def _aggregates_of(stiffness: Tensor) -> list[Aggregates]:
    """Nodes are linked along edges, by the voxels that have the edge. A hinge links weakly."""
    axes = range(stiffness.ndim)
    grip = torch.where(_is_hinge(stiffness > 0), _HINGE, 1.0)
    edges = []
    for axis in axes:
        around = stiffness
        for across in set(axes) - {axis}:
            around = around + around.roll(1, across)
        edges.append((around * grip * grip.roll(-1, axis))[None, None])
    lattice = Lattice([1.0] * len(axes), [True] * len(axes), faces=edges)
    levels = [aggregate(lattice, Places.of(lattice), [BLOCK] * len(axes)).by_colour()]
    while (last := levels[-1]).count > _COARSEST:
        graph = Graph(last.links, stiffness.new_zeros(last.count))
        levels.append(aggregate(graph, last.places, last.places.pairs()).by_colour())
    return levels


def _is_hinge(is_solid: Tensor) -> Tensor:
    """Whether the voxels round each node fall into parts that share no face."""
    pattern = is_solid.byte()
    for axis in range(pattern.ndim):
        pattern = pattern | pattern.roll(1, axis) << 2**axis
    table = torch.tensor([_falls_apart(bits) for bits in range(256)], device=pattern.device)
    return table.index_select(0, pattern.int().flatten()).view_as(pattern)


@cache
def _falls_apart(bits: int) -> bool:
    left = {voxel for voxel in range(8) if bits >> voxel & 1}
    front = set(sorted(left)[:1])
    while front:
        left -= front
        front = left & {voxel ^ step for voxel in front for step in (1, 2, 4)}
    return bool(left)


def _transfers(distances: Tensor) -> Tensor:
    """For each colour, the motion of a place from that of its block, for places so far apart."""
    ndim = len(distances)
    sides = [[(colour >> axis & 1) - 0.5 for axis in range(ndim)] for colour in range(2**ndim)]
    moved = motions(distances.new_tensor(sides) * distances)
    result = torch.eye(moved.shape[-1]).to(moved).repeat(len(moved), 1, 1)
    result[:, :ndim] = moved
    return result
