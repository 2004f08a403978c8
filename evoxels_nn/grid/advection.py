"""The value that a flow carries through each face."""

import torch
from torch import Tensor

from evoxels_nn.grid.box import Box
from evoxels_nn.grid.faces import Faces


def upwind(grid: Box, u: Tensor, middle: Faces, jumps: Faces, velocity: Faces) -> Faces:
    """Koren's (1993) reconstruction: third order where `u` is smooth, and no new extrema."""
    low, high = [], []
    for axis, h in enumerate(grid.spacing):
        below, above = jumps.low[axis] * h, jumps.high[axis] * h
        down, up = u - _limited(above, below), u + _limited(below, above)
        from_below = grid.beyond(up, axis, 0, middle.low[axis] if grid.walls[axis] else None)
        from_above = grid.beyond(down, axis, 1, middle.high[axis] if grid.walls[axis] else None)
        low.append(torch.where(velocity.low[axis] > 0, from_below, down))
        high.append(torch.where(velocity.high[axis] > 0, up, from_above))
    return Faces(low, high).like(middle)


def _limited(behind: Tensor, ahead: Tensor) -> Tensor:
    """The change from a cell's centre to the face ahead."""
    smooth, least = (behind + 2 * ahead) / 6, torch.minimum(behind.abs(), ahead.abs())
    return torch.where(behind.sign() == ahead.sign(), smooth.clamp(-least, least), 0.0)
