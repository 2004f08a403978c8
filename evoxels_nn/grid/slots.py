"""Fields of which each voxel lists only a few, in slots that say which field they hold.

`ids` and values are `(batch, slots, *space)`. Ids are floats, whose shifted loads vectorise.
"""

import itertools

import torch
from torch import Tensor

from evoxels_nn.grid.operators import Grid

LARGEST_ID = 2**24 - 256  # float32 holds whole numbers up to 2²⁴; those beyond mark empty slots
_REACH = 3  # voxels, from which a sharp image fills its slots


class SlotGrid(Grid):
    """Stencils for one field `u` in slots: a neighbour is the slot next door with the same id."""

    def __init__(self, grid: Grid, ids: Tensor, u: Tensor) -> None:
        super().__init__(grid.spacing, grid.walls, grid.axis_k2, grid.spectra, defers=False)
        sides = [(axis, side) for axis in range(grid.ndim) for side in (0, 1)]
        self._neighbours = [
            matched(ids, grid.neighbour(ids, *side), grid.neighbour(u, *side)) for side in sides
        ]

    def neighbour(self, u: Tensor, axis: int, side: int) -> Tensor:
        return self._neighbours[2 * axis + side]


def matched(wanted: Tensor, ids: Tensor, values: Tensor) -> Tensor:
    """The value of each `wanted` id, and 0 for one that is not listed."""
    pairs = zip(ids.split(1, 1), values.split(1, 1), strict=True)
    result = values.new_zeros(())
    for each, value in pairs:
        result = torch.where(wanted == each, value, result)
    return result


def refreshed(grid: Grid, u: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
    """Give each voxel's weakest slot to the strongest field next door that it does not list."""
    shares, listed = u.detach(), ids.split(1, 1)
    strength, offers, offered = shares, [], []
    for axis in range(grid.ndim):
        for side in (0, 1):
            theirs, values = grid.neighbour(ids, axis, side), grid.neighbour(shares, axis, side)
            strength = torch.maximum(strength, matched(ids, theirs, values))
            offer = values
            for own in listed:
                offer = torch.where(theirs == own, 0.0, offer)
            offers.append(offer)
            offered.append(theirs)
    best, newcomer = offers[0], offered[0]
    for offer, theirs in zip(offers[1:], offered[1:], strict=True):
        best, newcomer = torch.maximum(best, offer), torch.where(offer > best, theirs, newcomer)
    strongest = best.amax(1, keepdim=True)
    newcomer = torch.where(best == strongest, newcomer, -torch.inf).amax(1, keepdim=True)
    # Of equally weak slots the last goes, since a sharp image fills them from near to far.
    slot = torch.arange(len(listed), dtype=u.dtype, device=u.device).view([-1] + [1] * grid.ndim)
    weakest = strength.amin(1, keepdim=True)
    last = torch.where(strength == weakest, slot, -1.0).amax(1, keepdim=True)
    is_swapped = (slot == last) & (strongest > weakest.relu())
    kept = torch.where(is_swapped, 0.0, u)
    lost = torch.where(is_swapped, u, 0.0).sum(1, keepdim=True)
    return kept * (1 + lost / kept.sum(1, keepdim=True)), torch.where(is_swapped, newcomer, ids)


def nearest_ids(labels: Tensor, slots: int, is_periodic: list[bool]) -> Tensor:
    """For `(batch, 1, *space)` labels, each voxel's own and then those of its surroundings."""
    empty = -LARGEST_ID - 1 - torch.arange(slots, device=labels.device).to(labels)
    own = labels.flatten()
    ids, count = empty.repeat(len(own), 1), torch.ones_like(own, dtype=torch.uint8)
    ids[:, 0] = own
    cube = itertools.product(range(-_REACH, _REACH + 1), repeat=len(is_periodic))
    for square, offset in sorted((sum(n * n for n in offset), offset) for offset in cube):
        if 0 < square <= _REACH**2:
            other = _shifted(labels, offset, is_periodic).flatten()
            places = ((other != own) & (count < slots)).nonzero()[:, 0]
            places = places[(ids[places] != other[places, None]).all(1)]
            ids[places, count[places].long()] = other[places]
            count[places] += 1
    return ids.view(len(labels), *labels.shape[2:], slots).movedim(-1, 1)


def _shifted(labels: Tensor, offset: tuple[int, ...], is_periodic: list[bool]) -> Tensor:
    for dim, (shift, wraps) in enumerate(zip(offset, is_periodic, strict=True), 2):
        if shift:
            index = torch.arange(n := labels.shape[dim], device=labels.device) + shift
            labels = labels.index_select(dim, index % n if wraps else index.clamp(0, n - 1))
    return labels
