"""White noise in space and time. A stepper multiplies it by √dt."""

import math

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import safe_sqrt
from evoxels_nn.grid.box import Box
from evoxels_nn.grid.faces import Faces, facewise


def on_cells(grid: Box, u: Tensor, variance: Tensor | float) -> Tensor:
    return _deviation(grid, variance + u.new_zeros(())) * grid.partition.normal(u, u.shape)


def on_faces(grid: Box, u: Tensor, variance: Faces | Tensor | float) -> Faces:
    """One number per face. A wall gets as much noise as it damps the cell beside it."""
    low, high = [], []
    for axis, pair in enumerate(grid.walls):
        sides = list(grid.partition.normal_on_faces(u, axis, is_periodic=pair is None))
        for side, wall in enumerate(pair or ()):
            openness = 0.0 if grid.conserving else wall.openness(grid.spacing[axis])
            weight = safe_sqrt(openness + u.new_zeros(()))
            sides[side] = sides[side] * torch.where(grid.at_end(axis, side), weight, 1.0)
        low.append(sides[0])
        high.append(sides[1])
    if isinstance(variance, Faces):
        return Faces(low, high) * variance.agreed().map_pure(lambda v: _deviation(grid, v))
    return facewise(torch.mul, (Faces(low, high), _deviation(grid, variance + u.new_zeros(()))), {})


def _deviation(grid: Box, variance: Tensor) -> Tensor:
    return safe_sqrt(variance / math.prod(grid.spacing))
