"""The conductance of each face: half a voxel on either side, and the contact between them."""

from itertools import combinations

import torch
from torch import Tensor

from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import harmonic_mean, safe_divide
from evoxels_nn.properties.geometry import contacts


def links(local: Tensor, resistance: Tensor | None, grid: Grid) -> Tensor:
    """To the next voxel along each axis, over h², from `local` conductivities along each axis.

    All are `(batch, n, *space)`.
    """
    parts = []
    for axis, (own, h) in enumerate(zip(local.split(1, 1), grid.spacing, strict=True)):
        conductivity = harmonic_mean(own, grid.neighbour(own, axis, 1))
        if resistance is not None:
            conductivity = conductivity / (1 + conductivity * resistance[:, axis, None] / h)
        if grid.walls[axis]:
            conductivity = conductivity * ~grid.at_end(axis, 1)
        parts.append(conductivity / h**2)
    return torch.cat(parts, 1)


def contact_resistance(weights: Tensor, matrix: Tensor, grid: Grid) -> Tensor:
    """Of the upper face along each axis, `(batch, n, *space)`.

    A staircase has more area than the slope that it stands for. Its faces across axis a carry the
    share nₐ of the flux through that slope, so they resist by R/nₐ.
    """
    result = weights.new_zeros(len(weights), grid.ndim, *weights.shape[2:])
    for pair in combinations(range(weights.shape[1]), 2):
        if not (matrix.requires_grad or matrix[pair] != 0):
            continue
        phases = weights[:, pair]
        vector = contacts.area_vector(phases, grid)
        crossings = contacts.crossings(phases[:, :1], phases[:, 1:], grid)
        parts = []
        for axis, (crossing, h) in enumerate(zip(crossings, grid.spacing, strict=True)):
            normal = [part + grid.neighbour(part, axis, 1) for part in vector]
            share = safe_divide(h * crossing.abs(), normal[axis])
            parts.append(grid.norm([share * component for component in normal]))
        result = result + matrix[pair] * torch.cat(parts, 1)
    return result
