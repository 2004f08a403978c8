"""Where phases meet: on the faces between two voxels, and on the edges between four.

Nothing is smoothed before a contact is found, so a film of one voxel keeps two phases apart.
There is one component per axis. Smoothed, they make a vector whose length is the
density of the area or the line that the staircase stands for.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations

import torch
from torch import Tensor

from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import total
from evoxels_nn.grid.operators import plain_grid

_CHUNK = 2**20  # voxels
_REACH = 2  # of both densities, in voxels


def mean(density: Callable[[Tensor, Grid], Tensor], phases: Tensor, grid: Grid) -> Tensor:
    """Over the box, `(batch,)`. In chunks, the many temporaries stay small and in the cache."""
    length, periodic, partition = phases.shape[2], grid.walls[0] is None, grid.partition
    thickness = max(_CHUNK * length // phases.shape[2:].numel(), 4 * _REACH)
    if partition.is_split:
        phases = grid.widened(phases, _REACH)
    elif length <= thickness:
        return density(phases, grid).flatten(1).mean(1)
    margin, sums = _REACH * partition.is_split, []
    # How far a chunk may reach beyond the planes that are held, where no wall stops it.
    below, above = (_REACH * (periodic or not partition.holds_end(0, side)) for side in (0, 1))
    for start in range(0, length, thickness):
        stop = min(start + thickness, length)
        low, high = max(start - _REACH, -below), min(stop + _REACH, length + above)
        planes = (torch.arange(low, high, device=phases.device) + margin) % phases.shape[2]
        chunk = phases.index_select(2, planes)
        values = density(chunk, plain_grid(chunk, periodic, grid.spacing))
        sums.append(values[:, :, start - low : stop - low].flatten(1).sum(1))
    return partition.sum(total(sums)) / math.prod(grid.shape)


def crossings(first: Tensor, second: Tensor, grid: Grid) -> Iterator[Tensor]:
    """φ∇ψ − ψ∇φ on the upper face of each voxel, which for two phases alone is ∇ψ."""
    for axis, h in enumerate(grid.spacing):
        above = [grid.neighbour(phase, axis, 1) for phase in (first, second)]
        yield (first * above[1] - second * above[0]) / h


def area_vector(pair: Tensor, grid: Grid) -> list[Tensor]:
    """Faces count without their sign, so the two sides of a sheet cannot cancel."""
    faces = enumerate(crossings(pair[:, :1], pair[:, 1:], grid))
    return [grid.smooth(spread(f.abs(), grid, [axis]), [axis]) for axis, f in faces]


def area_density(pair: Tensor, grid: Grid) -> Tensor:
    return grid.norm(area_vector(pair, grid))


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
        values = 0.5 * (values + grid.beyond(values, axis, 0, None))
    return grid.smooth(values, [axis for axis in range(grid.ndim) if axis not in staggered])
