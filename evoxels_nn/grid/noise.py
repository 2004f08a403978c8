"""White noise in space and time. A stepper multiplies it by √dt."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import safe_sqrt
from evoxels_nn.grid.faces import Faces, facewise

if TYPE_CHECKING:
    from evoxels_nn.grid.operators import Grid


def on_cells(grid: "Grid", u: Tensor, variance: Tensor | float) -> Tensor:
    return _deviation(grid, variance + u.new_zeros(())) * torch.randn_like(u)


def on_faces(grid: "Grid", u: Tensor, variance: Faces | Tensor | float) -> Faces:
    """One number per face. A wall gets as much noise as it damps the cell beside it."""
    low, high = [], []
    for axis, pair in enumerate(grid.walls):
        dim, n = 2 + axis, grid.shape[axis]
        shape = [n + 1 if pair and d == dim else size for d, size in enumerate(u.shape)]
        draws = torch.randn(shape, dtype=u.dtype, device=u.device)
        if pair is None:
            sides = [draws, draws.roll(-1, dim)]
        else:
            sides = [draws.narrow(dim, side, n) for side in (0, 1)]
            for side, wall in enumerate(pair):
                openness = 0.0 if grid.conserving else wall.openness(grid.spacing[axis])
                weight = safe_sqrt(openness + u.new_zeros(()))
                sides[side] = sides[side] * torch.where(grid.at_end(axis, side), weight, 1.0)
        low.append(sides[0])
        high.append(sides[1])
    if isinstance(variance, Faces):
        return Faces(low, high) * variance.agreed().map_pure(lambda v: _deviation(grid, v))
    return facewise(torch.mul, (Faces(low, high), _deviation(grid, variance + u.new_zeros(()))), {})


def _deviation(grid: "Grid", variance: Tensor) -> Tensor:
    return safe_sqrt(variance / math.prod(grid.spacing))
