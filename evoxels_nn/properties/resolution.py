"""Warns where a segmented image is too fine for areas and lines from a smoothed gradient.

Counts of voxel faces and edges overstate a staircase, but miss nothing and invent nothing. Each
function gives a measure's error against them, per sample, as a share.
"""

import warnings
from collections.abc import Callable
from itertools import combinations

import torch
from torch import Tensor

from evoxels_nn.backend.devices import HostCheck, is_capturing
from evoxels_nn.errors import AccuracyWarning
from evoxels_nn.grid import Grid
from evoxels_nn.grid.operators import safe_divide, total

_TOLERATED = 1 / 3


def checked(result: Tensor, phases: Tensor, name: str, error: Callable[[], Tensor]) -> Tensor:
    """Hands on `result`. A soft field has no voxel faces to count, and is taken as it is."""
    if not result.numel() or is_capturing(result):
        return result
    with torch.no_grad():
        is_segmented = ((phases == 0) | (phases == 1)).flatten(1).all(1)
        worst = torch.where(is_segmented, error(), 0.0).amax(0, keepdim=True)
    return _WARN.before(result, worst, note=name)


def lost_surface(phases: Tensor, grid: Grid) -> Tensor:
    """The two sides of a feature one voxel thick cancel in a central difference."""
    faces, found = [], []
    for axis in range(grid.ndim):
        below, above = (grid.neighbour(phases, axis, side) for side in (0, 1))
        faces.append(_sums((above - phases).abs()))
        found.append(_sums((above - below).abs()) / 2)
    return safe_divide(total(faces) - total(found), total(faces)).amax(1)


def false_contact(phases: Tensor, grid: Grid, areas: Tensor) -> Tensor:
    """The gradient sees through a thin film. `areas` are `(batch, phases, phases)`, per volume."""
    own, shared = phases.flatten(2), torch.zeros_like(areas)
    for axis, h in enumerate(grid.spacing):
        above = grid.neighbour(phases, axis, 1).flatten(2)
        shared = shared + torch.stack([(own * one).mean(2) for one in above.split(1, 1)], 1) / h
    excess = (areas - shared - shared.mT).relu().amax(2)
    return safe_divide(excess, areas.sum(2)).amax(1)


def false_lines(phases: Tensor, grid: Grid, length: Tensor) -> Tensor:
    """Against the voxel edges around which all three phases lie. `length` is per volume."""
    edges = torch.zeros_like(length)
    for a, b in combinations(range(grid.ndim), 2):
        pair = phases + grid.neighbour(phases, a, 1)
        all_meet = (pair + grid.neighbour(pair, b, 1)).amin(1) > 0
        edges = edges + all_meet.flatten(1).to(length).mean(1) / (grid.spacing[a] * grid.spacing[b])
    return safe_divide(length - edges, length)


def _sums(x: Tensor) -> Tensor:
    return x.flatten(2).sum(2)


def _warn(summary: list[float], note: str) -> None:
    if summary[0] > _TOLERATED:
        warnings.warn(
            f"{note} is off by about {summary[0]:.0%}, since a phase is thinner than two or "
            "three voxels in many places. Use a finer scan, or repeat each voxel along every axis "
            "and divide the spacing alike.",
            AccuracyWarning,
            stacklevel=2,
        )


_WARN = HostCheck("resolution", _warn)
