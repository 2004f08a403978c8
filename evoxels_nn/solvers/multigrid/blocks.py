"""The coarse levels of a system with several unknowns per aggregate, such as its rigid motions.

Vectors are `(nodes, m)`. The nodes are sorted by colour, which is the parities of their places.
"""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from evoxels_nn.backend.kernels.sparse import Rows, Sweep
from evoxels_nn.solvers.multigrid.aggregation import Aggregates
from evoxels_nn.solvers.multigrid.cycle import pseudo_inverse

_DAMPING = 1e-4  # of a block's diagonal: a piece of few nodes has motions that move none of them
_SHIFT = 16  # times the precision
_CHUNK = 2**13  # blocks


class BlockMatrix(NamedTuple):
    """H + Hᵀ, by the blocks of H. No column exceeds its row, and `Colouring.keys` orders them."""

    rows: Tensor
    columns: Tensor
    blocks: Tensor

    def diagonal_places(self) -> Tensor:
        return (self.rows == self.columns).nonzero()[:, 0]

    def diagonal(self, count: int) -> Tensor:
        """That of H, `(count, m)`."""
        places = self.diagonal_places()
        result = self.blocks.new_zeros(count, self.blocks.shape[1])
        return result.index_copy_(
            0, self.rows[places].long(), self.blocks.diagonal(0, 1, 2)[places]
        )

    def stiffened(self, terms: Tensor) -> "BlockMatrix":
        """In place, by more than rounding can have taken from a sum of `terms` `(count, m)`.

        A level that is softer than the one above it would make the cycle diverge.
        """
        places, shift = self.diagonal_places(), _SHIFT * torch.finfo(terms.dtype).eps
        self.blocks.diagonal(0, 1, 2)[places] += shift * terms[self.rows[places]]
        return self

    def inverse(self, count: int) -> Tensor:
        width = self.blocks.shape[1]
        half = self.blocks.new_zeros(count, count, width, width)
        half[self.rows, self.columns] = self.blocks
        half = half.transpose(1, 2).reshape(count * width, count * width).double()
        return pseudo_inverse(half + half.T, 1e-13)


class Colouring:
    """Orders blocks by the colour of their row. Those that reach an earlier colour come first."""

    def __init__(self, aggregates: Aggregates) -> None:
        self.count = max(aggregates.count, 1)
        places = aggregates.places
        self.colours = functional.pad(places.parities(), (0, self.count - aggregates.count))
        self.planes = functional.pad(places.planes(), (0, self.count - aggregates.count))
        stops = self.colours.bincount().cumsum(0).tolist()
        self.spans = [range(*ends) for ends in pairwise([0, *stops])]
        self._bits = self.count.bit_length()

    def parts(self, rows: Tensor, columns: Tensor) -> Tensor:
        own = self.colours.index_select(0, rows)
        return 2 * own + (self.colours.index_select(0, columns) == own)

    def keys(self, rows: Tensor, columns: Tensor) -> Tensor:
        keys = self.parts(rows, columns).long().bitwise_left_shift_(self._bits).add_(rows)
        return keys.bitwise_left_shift_(self._bits).add_(columns)

    def entries(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """The rows and the columns."""
        ones = 2**self._bits - 1
        return (keys >> self._bits & ones).int(), (keys & ones).int()


class BlockLevel:
    """Gauss–Seidel by blocks. A node moves by its colour's block of `transfers` times its owner."""

    def __init__(
        self, matrix: BlockMatrix, colouring: Colouring, aggregates: Aggregates, transfers: Tensor
    ) -> None:
        self.size = colouring.count
        self._colours, self._transfers = colouring.colours.int(), transfers
        self._owners, self._coarse = aggregates.owners.int(), Colouring(aggregates)
        self._lifts = transfers.flatten(0, 1).T.contiguous()
        self._slots = self._owners * len(transfers) + self._colours
        slots, self._members = self._slots.sort(stable=True)
        edges = torch.arange(self._coarse.count * len(transfers) + 1, device=slots.device)
        self._starts = torch.searchsorted(slots.long(), edges)
        between, within = _sweeps(matrix, colouring)
        self._residual = Sweep([*((rows, None) for rows, _ in between), *within])
        self._forward = Sweep([*between, *within])
        self._backward = Sweep([*within, *between[::-1]])

    def coarsened(self, matrix: BlockMatrix) -> tuple[BlockMatrix, Colouring]:
        """PᵀAP. A node without links has no owner, and its block goes to a spare slot."""
        coarse, owners = self._coarse, self._owners.clamp(max=self._coarse.count - 1)
        first, second = (owners.index_select(0, ends) for ends in matrix[:2])
        keys = coarse.keys(first.maximum(second), first.minimum(second))
        keys, slots = keys.unique(return_inverse=True)
        slots = slots.add_(first < second, alpha=len(keys))  # those beyond are to be transposed
        slots.masked_fill_(self._owners.index_select(0, matrix.rows) >= coarse.count, 2 * len(keys))
        sums = matrix.blocks.new_zeros(2 * len(keys) + 1, *matrix.blocks.shape[1:])
        chunks = zip(*(array.split(_CHUNK) for array in (*matrix, slots)), strict=True)
        for rows, columns, blocks, targets in chunks:
            left, right = (self._transfers[self._colours[ends]] for ends in (rows, columns))
            sums.index_add_(0, targets, right.mT @ blocks.mT @ left)
        transposes = sums[: len(keys)] + sums[len(keys) : -1].mT
        terms = matrix.diagonal(self.size)[:, None] @ self._transfers.square()[self._colours]
        terms = sums.new_zeros(coarse.count + 1, terms.shape[2]).index_add_(
            0, self._owners, terms[:, 0]
        )
        return BlockMatrix(*coarse.entries(keys), transposes.mT).stiffened(terms), coarse

    def descend(self, r: Tensor, x: Tensor | None) -> tuple[Tensor, Tensor]:
        residual, change = r.clone(), torch.zeros_like(r)
        if x is not None:
            self._residual(x, residual)
        self._forward(change, residual)
        sums = functional.embedding_bag(self._members, residual, self._starts, mode="sum")[:-1]
        coarse = sums.view(self._coarse.count, -1) @ self._lifts.T
        return change if x is None else x.add_(change), coarse

    def ascend(self, r: Tensor, x: Tensor, correction: Tensor) -> Tensor:
        moves = functional.pad(correction, (0, 0, 0, 1)) @ self._lifts
        x += moves.view(-1, x.shape[1]).index_select(0, self._slots)
        self._backward(x, r.clone())
        return x


Steps = list[tuple[Rows, Tensor | None]]


def _sweeps(matrix: BlockMatrix, colouring: Colouring) -> tuple[Steps, Steps]:
    """For each colour, its blocks towards earlier ones with its inverses, and those within it."""
    parts = colouring.parts(matrix.rows, matrix.columns)
    counts = parts.bincount(minlength=2 * len(colouring.spans)).tolist()
    pieces = list(map(BlockMatrix, *(array.split(counts) for array in matrix)))
    inverses = _inverses(matrix, colouring.count, parts % 2 == 1)
    between: Steps = []
    within: Steps = []
    for span, earlier, alike in zip(colouring.spans, pieces[::2], pieces[1::2], strict=True):
        if span:
            own = slice(span.start, span.stop)
            between.append((Rows(*earlier, span, colouring.planes[own]), inverses[own]))
            within.append((Rows(*alike, span, colouring.planes[own]), None))
    return between, within


def _inverses(matrix: BlockMatrix, count: int, is_within: Tensor) -> Tensor:
    """A node with k neighbours of its own colour is damped by 1 + k/2, which is proved to do."""
    places = matrix.diagonal_places()
    half = matrix.blocks.new_zeros(count, *matrix.blocks.shape[1:])
    half = half.index_copy_(0, matrix.rows[places].long(), matrix.blocks[places]).double()
    blocks = half + half.mT
    diagonal = blocks.diagonal(0, 1, 2)
    diagonal.mul_(1 + _DAMPING).masked_fill_(diagonal <= 0, 1.0)
    ends = torch.cat([matrix.rows[is_within], matrix.columns[is_within]])
    damping = ends.bincount(minlength=count).clamp(min=2) / 2
    inverses = torch.linalg.inv(blocks) / damping[:, None, None]
    return inverses.to(matrix.blocks.dtype).contiguous()
