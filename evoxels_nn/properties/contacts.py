"""Where phases meet: on the faces between two voxels, and on the edges between four.

Nothing is smoothed before a contact is found, so a film of one voxel keeps two phases apart.
There is one component per axis. Smoothed, they make a vector whose length is the
density of the area or the line that the staircase stands for.
"""

from collections.abc import Iterator
from itertools import combinations

import torch
from torch import Tensor

from evoxels_nn.grid import Grid


def crossings(first: Tensor, second: Tensor, grid: Grid) -> Iterator[Tensor]:
    """φ∇ψ − ψ∇φ on the upper face of each voxel, which for two phases alone is ∇ψ."""
    for axis, h in enumerate(grid.spacing):
        above = [grid.neighbour(phase, axis, 1) for phase in (first, second)]
        yield (first * above[1] - second * above[0]) / h


def area_density(first: Tensor, second: Tensor, grid: Grid) -> Tensor:
    """Faces count without their sign, so the two sides of a sheet cannot cancel."""
    faces = enumerate(crossings(first, second, grid))
    return grid.norm([grid.smooth(spread(f.abs(), grid, [axis]), [axis]) for axis, f in faces])


def line_density(phases: Tensor, grid: Grid) -> Tensor:
    """Around an edge where three phases meet, their fractions sweep one triangle."""
    parts = []
    for a, b in combinations(range(grid.ndim), 2):
        p, q, s = phases, grid.neighbour(phases, a, 1), grid.neighbour(phases, b, 1)
        r = grid.neighbour(q, b, 1)
        swept = _determinant(s - q, p, r) + _determinant(p - r, q, s)
        edges = spread(swept.abs() / (2 * grid.spacing[a] * grid.spacing[b]), grid, [a, b])
        parts.append(grid.smooth(edges, range(grid.ndim)))
    return grid.norm(parts)


def _determinant(u: Tensor, v: Tensor, w: Tensor) -> Tensor:
    x, y, z = (t.split(1, 1) for t in (u, v, w))
    terms = [x[i] * (y[j] * z[k] - y[k] * z[j]) for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1))]
    return terms[0] + terms[1] + terms[2]


def spread(values: Tensor, grid: Grid, staggered: list[int]) -> Tensor:
    """Share among the voxels that touch, and smooth along the other axes. The sum stays."""
    for axis in staggered:  # at a closed wall, what rolls around is 0
        values = 0.5 * (values + torch.roll(values, 1, axis - grid.ndim))
    return grid.smooth(values, [axis for axis in range(grid.ndim) if axis not in staggered])
