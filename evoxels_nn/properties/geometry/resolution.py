"""Warns where a segmented image is too fine for an area from a smoothed gradient.

A count of voxel faces overstates a staircase, but misses nothing. The error is taken against it.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from evoxels_nn.backend.devices import HostCheck, is_capturing
from evoxels_nn.distributed.partition import Partition
from evoxels_nn.errors import AccuracyWarning
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import safe_divide, total
from evoxels_nn.properties.geometry import contacts

_TOLERATED = 1 / 3


def checked(
    result: Tensor, phases: Tensor, name: str, error: Callable[[], Tensor], partition: Partition
) -> Tensor:
    """Hands on `result`. A soft field has no voxel faces to count, and is taken as it is."""
    if not result.numel() or is_capturing(result):
        return result
    with torch.no_grad():
        is_segmented = partition.min(((phases == 0) | (phases == 1)).flatten(1).all(1))
        worst = torch.where(is_segmented, error(), 0.0).amax(0, keepdim=True)
    return _WARN.before(result, worst, note=name)


def lost_surface(phase: Tensor, inside: Tensor | None, grid: Grid) -> Tensor:
    """The two sides of a feature one voxel thick cancel in a central difference."""
    faces, found = [], []
    rest = 1 - phase if inside is None else inside - phase
    for axis, jump in enumerate(contacts.crossings(phase, rest, grid)):
        faces.append(_sums(jump.abs()))
        found.append(_sums((jump + grid.beyond(jump, axis, 0, None)).abs()) / 2)
    counted, kept = (grid.partition.sum(total(sums)) for sums in (faces, found))
    return safe_divide(counted - kept, counted).amax(1)


def _sums(x: Tensor) -> Tensor:
    return x.flatten(2).sum(2)


def _warn(summary: list[float], note: str) -> None:
    if summary[0] > _TOLERATED:
        warnings.warn(
            f"{note} is off by about {summary[0]:.0%}, since a phase is thinner than two or "
            "three voxels in many places. Use InterfacialArea of the phase and the rest, which "
            "counts thin sheets.",
            AccuracyWarning,
            stacklevel=2,
        )


_WARN = HostCheck("resolution", _warn)
