"""How voxels couple the rigid motions of the aggregates at their corners.

That depends only on where a voxel lies in its block, and on the walls that it touches: on its kind.
So each block of the first coarse matrix is a weighted sum of the entries of one table.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from evoxels_nn.grid.arithmetic import total
from evoxels_nn.properties.elasticity import element
from evoxels_nn.solvers.multigrid.blocks import Colouring

Held = tuple[tuple[bool, ...], ...]  # [a][b]: whether component a vanishes on the walls of axis b
BLOCK = 3  # nodes along each axis


def motions(offsets: Tensor) -> Tensor:
    """From `(…, n)` to `(…, n, m)`: how points move with each translation, and each rotation."""
    ndim = offsets.shape[-1]
    result = offsets.new_zeros(*offsets.shape, ndim * (ndim + 1) // 2)
    result.diagonal(0, -2, -1).fill_(1)
    for mode, (a, b) in enumerate(combinations(range(ndim), 2), ndim):
        result[..., a, mode] = -offsets[..., b]
        result[..., b, mode] = offsets[..., a]
    return result


class _Edge(NamedTuple):
    """A voxel along one axis. The pairs are for its low and its high node."""

    offsets: tuple[int, int]  # from the centre of the node's block
    on_wall: tuple[bool, bool]
    joins_blocks: bool

    @staticmethod
    def at(index: int, nodes: int, is_mirrored: bool) -> "_Edge":
        low, high = index, (index + 1) % nodes
        on_wall = is_mirrored and low == 0, is_mirrored and high == nodes - 1
        return _Edge((low % BLOCK - 1, high % BLOCK - 1), on_wall, low // BLOCK != high // BLOCK)

    def is_inside(self) -> bool:
        return self.offsets[1] > self.offsets[0] and not (self.joins_blocks or any(self.on_wall))


class _Kind(NamedTuple):
    """A corner is 0 or 1 on each axis."""

    edges: tuple[_Edge, ...]
    is_torn: bool

    def is_rigid(self) -> bool:
        return not self.is_torn and all(edge.is_inside() for edge in self.edges)

    def offsets(self, corner: tuple[int, ...]) -> list[int]:
        return [edge.offsets[side] for edge, side in zip(self.edges, corner, strict=True)]

    def on_wall(self, corner: tuple[int, ...]) -> list[bool]:
        return [edge.on_wall[side] for edge, side in zip(self.edges, corner, strict=True)]

    def leader(self, corner: tuple[int, ...]) -> int:
        apart = [a for a, edge in enumerate(self.edges) if edge.joins_blocks or self.is_torn]
        return sum(corner[axis] * element.bit(axis, len(corner)) for axis in apart)


class Sums(NamedTuple):
    """The terms of a run of blocks, as `embedding_bag` takes them."""

    entries: Tensor  # of the table
    voxels: Tensor  # whose weights are their factors
    starts: Tensor


class Couplings:
    """Corners in one block mostly have one owner, and the first of them then leads the others.

    A voxel for which that fails is torn: its kind is odd, and each of its corners leads itself.
    """

    def __init__(
        self, is_solid: Tensor, owners: Tensor, colouring: Colouring, is_mirrored: bool
    ) -> None:
        ndim, device = owners.ndim, owners.device
        lines = [[_Edge.at(i, n, is_mirrored) for i in range(n)] for n in owners.shape]
        shapes = product(*[sorted(set(line)) for line in lines])
        kinds = [_Kind(edges, is_torn) for edges in shapes for is_torn in (False, True)]
        corners = list(product((0, 1), repeat=ndim))
        self._offsets, self._on_wall, self._leaders = (
            torch.tensor(
                [[of(kind, corner) for corner in corners] for kind in kinds], device=device
            )
            for of in (_Kind.offsets, _Kind.on_wall, _Kind.leader)
        )
        is_rigid = [kind.is_rigid() for kind in kinds]
        self._leads = self._leaders == torch.arange(len(corners), device=device)
        self._leads[torch.tensor(is_rigid, device=device)] = False
        voxels = is_solid.flatten().nonzero()[:, 0]
        owners = element.at_corners(torch.cat([owners, owners[:1]]), ndim)
        owners = owners.flatten(1).index_select(1, voxels).T.contiguous()
        kind = _kinds_of(lines, device).flatten()[voxels]
        kind += (owners != owners.gather(1, self._leaders[kind])).any(1)
        keys, self.sums = self._terms(voxels, kind, owners, colouring)
        self.entries = colouring.entries(keys)

    def _terms(
        self, voxels: Tensor, kinds: Tensor, owners: Tensor, colouring: Colouring
    ) -> tuple[Tensor, list[Sums]]:
        """One for each pair of a voxel's leaders, the later owner first, colour by colour."""
        count = owners.shape[1]
        owners = owners.masked_fill_(~self._leads[kinds], colouring.count)
        table = functional.pad(colouring.colours, (0, 1), value=255)
        colours = table.index_select(0, owners.flatten())
        voxels, kinds = voxels.int(), kinds.int()
        keys, sums = [], []
        for colour in range(len(colouring.spans)):
            corners = (colours == colour).nonzero()[:, 0]
            rows, solid = owners.take(corners), corners // count
            partners = owners.index_select(0, solid)
            pairs = (partners <= rows[:, None]).flatten().nonzero()[:, 0]
            own = colouring.keys(rows.take(pairs // count), partners.take(pairs))
            own, order = own.sort(stable=True)
            pairs = pairs.take(order)
            first, second = pairs // count, pairs % count
            entries = (kinds.take(solid) * count + corners % count).take(first) * count + second
            own, lengths = own.unique_consecutive(return_counts=True)
            keys.append(own)
            starts = lengths.cumsum(0) - lengths
            sums.append(Sums(entries.int(), voxels.take(solid).take(first), starts.int()))
        return torch.cat(keys), sums

    def tables(self, matrices: Tensor, spacing: Sequence[float], held: Held) -> Tensor:
        """`(phases, entries, m, m)`, from the element's `matrices`."""
        is_held = (self._on_wall[:, :, None] & self._on_wall.new_tensor(held)).any(3)
        moved = motions(self._offsets * matrices.new_tensor(spacing)) * ~is_held[..., None]
        corners, width = moved.shape[1], moved.shape[3]
        follows = self._leaders[..., None] == torch.arange(corners, device=moved.device)
        moved = (moved[:, :, :, None] * follows[:, :, None, :, None]).flatten(3).flatten(1, 2)
        tables = moved.mT @ matrices[:, None] @ moved
        tables = tables.view(len(matrices), -1, corners, width, corners, width).transpose(3, 4)
        return tables.reshape(len(matrices), -1, width, width)


def _kinds_of(lines: list[list[_Edge]], device: torch.device) -> Tensor:
    """For each voxel, if it is not torn."""
    terms, stride = [], 2
    for later, line in enumerate(reversed(lines)):
        known = sorted(set(line))
        numbers = torch.tensor([stride * known.index(edge) for edge in line], device=device)
        terms.append(numbers.view(-1, *[1] * later))
        stride *= len(known)
    return total(terms)
