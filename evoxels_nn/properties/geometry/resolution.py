"""Warns where a segmented image is too fine for an area from a smoothed gradient.

A count of voxel faces overstates a staircase, but misses nothing. The error is taken against it.
"""

import torch
from torch import Tensor

from evoxels_nn.backend.devices import HostCheck, is_capturing
from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import safe_divide, total
from evoxels_nn.properties.geometry import contacts
from evoxels_nn.properties.sample import Sample

_TOLERATED = 1 / 3


def checked(area: Tensor, phase: Tensor, sample: Sample, grid: Grid) -> Tensor:
    """Hands on `area`. A soft field has no voxel faces to count, and is taken as it is."""
    if not area.numel() or is_capturing(area):
        return area
    with torch.no_grad():
        is_segmented = grid.minimum((phase == 0) | (phase == 1)).flatten()
        lost = _lost_surface(phase, sample.rest(phase), grid)
        worst = torch.where(is_segmented, lost, 0.0).amax(0, keepdim=True)
    return _WARN.before(area, worst, note="SurfaceArea")


def _lost_surface(phase: Tensor, rest: Tensor, grid: Grid) -> Tensor:
    """The two sides of a feature one voxel thick cancel in a central difference."""
    faces, found = [], []
    for axis, jump in enumerate(contacts.crossings(phase, rest, grid)):
        faces.append(_sums(jump.abs()))
        found.append(_sums((jump + grid.beyond(jump, axis, 0, None)).abs()) / 2)
    counted, kept = (grid.added(total(sums)) for sums in (faces, found))
    return safe_divide(counted - kept, counted).amax(1)


def _sums(x: Tensor) -> Tensor:
    return x.flatten(2).sum(2)


def _warn(summary: list[float], note: str) -> None:
    if summary[0] > _TOLERATED:
        warn_of_inaccuracy(
            f"{note} is off by about {summary[0]:.0%}, since a phase is thinner than two or "
            "three voxels in many places. Use InterfacialArea of the phase and the rest, which "
            "counts thin sheets."
        )


_WARN = HostCheck("resolution", _warn)
