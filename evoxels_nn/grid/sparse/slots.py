"""Fields of which each voxel lists only a few, in slots that say which field they hold.

`ids` and values are `(batch, slots, *space)`. Ids are floats, whose shifted loads vectorise.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import pooled
from evoxels_nn.grid.operators import Grid

LARGEST_ID = 2**24 - 256  # float32 holds whole numbers up to 2²⁴; those beyond mark empty slots
_REACH = 7  # voxels, from which a sharp image fills its slots: about as far as a profile reaches


class SlotGrid(Grid):
    """Stencils for one field `u` in slots: a neighbour is the slot next door with the same id."""

    def __init__(self, grid: Grid, ids: Tensor, u: Tensor) -> None:
        box = grid.spacing, grid.walls, grid.axis_k2, grid.spectra
        # By its full name, for the reason that `new_grid` gives.
        Grid.__init__(self, *box, defers=False, partition=grid.partition)
        self._grid, self._ids = grid, ids
        sides = [(axis, side) for axis in range(grid.ndim) for side in (0, 1)]
        bend = steepness = u.new_zeros(())
        for axis, side in sides:
            weight, jump = grid.spacing[axis] ** -2, self.neighbour(u, axis, side) - u
            bend = bend + weight * jump
            if torch.compiler.is_compiling():  # it would store what is used twice
                jump = self.neighbour(u, axis, side) - u
            steepness = steepness + weight / 2 * jump.square()
        self._bend, self._steepness = _stored(bend, steepness)

    def neighbour(self, u: Tensor, axis: int, side: int) -> Tensor:
        ids, values = (self._grid.neighbour(x, axis, side) for x in (self._ids, u))
        return matched(self._ids, ids, values)

    def laplacian(self, u: Tensor) -> Tensor:
        return self._bend

    def squared_gradient(self, u: Tensor) -> Tensor:
        return self._steepness


def _stored(*fields: Tensor) -> Sequence[Tensor]:
    """The compiler would search the slots anew for every use of these. It stores what is joined."""
    if not torch.compiler.is_compiling():
        return fields
    return torch.stack([x.movedim(1, -2) for x in fields], 1).movedim(-2, 2).unbind(1)


def by_rows(x: Tensor) -> Tensor:
    """With all slots of a row together, which then stay in the cache while it is searched."""
    rows = x.movedim(1, -2).contiguous()
    return rows.flatten().view(rows.shape).movedim(-2, 1)  # a slab gets the strides of a whole


def new_by_rows(like: Tensor) -> Tensor:
    """An unwritten tensor in the layout of `by_rows`."""
    return pooled(like.new_empty(like.movedim(1, -2).shape)).movedim(-2, 1)


def matched(wanted: Tensor, ids: Tensor, values: Tensor) -> Tensor:
    """The value of each `wanted` id, and 0 for one that is not listed."""
    pairs = zip(ids.split(1, 1), values.split(1, 1), strict=True)
    if hooks.is_untracked(wanted, ids, values):  # several times as fast as `where`
        result = torch.zeros_like(torch.broadcast_tensors(wanted, values[:, :1])[0])
        is_same = torch.empty_like(result)
        for each, value in pairs:
            result.addcmul_(torch.eq(wanted, each, out=is_same), value)
        return result
    result = values.new_zeros(())
    for each, value in pairs:
        result = torch.where(wanted == each, value, result)
    return result


def _offer(grid: Grid, u: Tensor, ids: Tensor, axis: int, side: int) -> tuple[Tensor, Tensor]:
    """The ids next door, and their values where they are not listed here."""
    theirs = grid.neighbour(ids, axis, side)
    is_listed = matched(theirs, ids, ids.new_ones(()).expand_as(ids))
    return theirs, grid.neighbour(u, axis, side) * (1 - is_listed)


def refreshed(grid: Grid, u: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
    """Give each voxel's weakest slot to the strongest field next door that it does not list."""
    sides = [(axis, side) for axis in range(grid.ndim) for side in (0, 1)]
    shares = strength = u.detach()
    best, newcomer = torch.zeros_like(shares), torch.full_like(ids, -torch.inf)
    for side in sides:
        beside = matched(ids, grid.neighbour(ids, *side), grid.neighbour(shares, *side))
        strength = torch.maximum(strength, beside)
        best = torch.maximum(best, _offer(grid, shares, ids, *side)[1])
    strength, best = _stored(strength, best)
    strongest = best.amax(1, keepdim=True)
    for side in sides:
        theirs, offer = _offer(grid, shares, ids, *side)
        newcomer = torch.maximum(newcomer, torch.where(offer == strongest, theirs, -torch.inf))
    newcomer = newcomer.amax(1, keepdim=True)
    # Of equally weak slots the last goes, since a sharp image fills them from near to far.
    slot = torch.arange(ids.shape[1], dtype=u.dtype, device=u.device).view([-1] + [1] * grid.ndim)
    weakest = strength.amin(1, keepdim=True)
    last = torch.where(strength == weakest, slot, -1.0).amax(1, keepdim=True)
    is_swapped = (slot == last) & (strongest > weakest.relu())
    kept = torch.where(is_swapped, 0.0, u)
    lost = torch.where(is_swapped, u, 0.0).sum(1, keepdim=True)
    return kept * (1 + lost / kept.sum(1, keepdim=True)), torch.where(is_swapped, newcomer, ids)


def nearest_ids(labels: Tensor, slots: int, grid: Grid) -> Tensor:
    """For `(batch, 1, *space)` labels, each voxel's own and then those of its surroundings."""
    is_periodic = [pair is None for pair in grid.walls]
    if not grid.partition.is_split:
        return _nearest_ids(labels, slots, is_periodic)
    return _nearest_ids(grid.widened(labels, _REACH), slots, is_periodic)[:, :, _REACH:-_REACH]


def _nearest_ids(labels: Tensor, slots: int, is_periodic: list[bool]) -> Tensor:
    empty = -LARGEST_ID - 1 - torch.arange(slots, device=labels.device).to(labels)
    own = labels.flatten()
    ids, count = empty.repeat(len(own), 1), torch.ones_like(own, dtype=torch.uint8)
    ids[:, 0] = own
    for offset in _offsets(len(is_periodic)):
        other = _shifted(labels, offset, is_periodic).flatten()
        places = ((other != own) & (count < slots)).nonzero()[:, 0]
        places = places[(ids[places] != other[places, None]).all(1)]
        ids[places, count[places].long()] = other[places]
        count[places] += 1
    return ids.view(len(labels), *labels.shape[2:], slots).movedim(-1, 1)


def _offsets(ndim: int) -> list[tuple[int, ...]]:
    """Along the axes and all diagonals, the nearest first."""
    directions = [d for d in itertools.product((-1, 0, 1), repeat=ndim) if any(d)]
    offsets = [tuple(n * step for n in d) for step in range(1, _REACH + 1) for d in directions]
    return sorted((o for o in offsets if math.hypot(*o) <= _REACH), key=lambda o: math.hypot(*o))


def _shifted(labels: Tensor, offset: tuple[int, ...], is_periodic: list[bool]) -> Tensor:
    for dim, (shift, wraps) in enumerate(zip(offset, is_periodic, strict=True), 2):
        if shift:
            index = torch.arange(n := labels.shape[dim], device=labels.device) + shift
            labels = labels.index_select(dim, index % n if wraps else index.clamp(0, n - 1))
    return labels
