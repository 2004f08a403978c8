"""A voxel as an element, with displacements on its corners. The grid is periodic.

Sums and differences along each axis turn the corners into modes. Those with one difference are the
gradient. Those with several are hourglass modes, which cost κ times their square:

twice the energy = ε:C:ε + κ Σ (the variance of the differences along parallel edges).
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import total
from evoxels_nn.properties.elasticity.materials import PAIRS, hourglass


def feature_matrix(spacing: Sequence[float], like: Tensor) -> Tensor:
    """`(features, corners·n)`: from the corners to the strains and then the hourglass modes."""
    return torch.tensor(_features(tuple(spacing)), dtype=like.dtype, device=like.device)


@lru_cache(maxsize=32)
def _features(spacing: tuple[float, ...]) -> np.ndarray:
    ndim = len(spacing)
    signs = reduce(np.kron, [np.array([[1, 1], [-1, 1]])] * ndim)
    modes = []  # each as (n, corners·n)
    for mode, row in enumerate(signs):
        size = math.hypot(*(1 / h for a, h in enumerate(spacing) if mode & bit(a, ndim)))
        modes.append(np.kron(row, np.eye(ndim)) * size / 2 ** (ndim - 1))
    slopes = [modes[bit(axis, ndim)] for axis in range(ndim)]
    strains = [slopes[a][a] if a == b else slopes[a][b] + slopes[b][a] for a, b in PAIRS[ndim]]
    return np.vstack([*strains, *(rows for mode, rows in enumerate(modes) if mode & (mode - 1))])


def bit(axis: int, ndim: int) -> int:
    """The one that the number of a corner has if that lies on the high side of `axis`."""
    return 1 << (ndim - 1 - axis)


def feature_moduli(moduli: Tensor, features: int) -> Tensor:
    """For each phase, the matrix from the features to their stresses."""
    count = moduli.shape[-1]
    result = torch.diag_embed(hourglass(moduli)[:, None].repeat(1, features))
    result[:, :count, :count] = moduli
    return result


def at_corners(values: Tensor, ndim: int) -> Tensor:
    """From the nodes of one plane more than a slab has, `(…, *nodes)`, to `(corners, …, *slab)`."""
    length = values.shape[-ndim] - 1
    corners = [values]
    for dim in range(1 - ndim, 0):
        corners = [part for low in corners for part in (low, low.roll(-1, dim))]
    return torch.stack([part.narrow(-ndim, side, length) for side in (0, 1) for part in corners])


def deformation(u: Tensor, matrix: Tensor) -> Tensor:
    """From `(n, *nodes)` to `(features, *slab)`. Differences come first, to keep the digits."""
    corners = at_corners(u, len(u))
    return torch.tensordot(matrix[:, len(u) :], (corners[1:] - corners[0]).flatten(0, 1), 1)


def nodal_force(stress: Tensor, matrix: Tensor) -> Tensor:
    """The transpose of `deformation`."""
    ndim = stress.ndim - 1
    forces = torch.tensordot(matrix.T, stress, 1).unflatten(0, (*[2] * ndim, ndim))
    for axis in range(ndim - 1, 0, -1):
        low, high = forces.unbind(axis)
        forces = low + high.roll(1, axis - ndim)
    low, high = forces
    return torch.cat([low[:, :1], low[:, 1:] + high[:, :-1], high[:, -1:]], 1)


def resistance(features: Tensor, weights: Tensor, moduli: Tensor) -> Tensor:
    """The stresses that answer `features`, for `weights` `(phases, *slab)` and `feature_moduli`."""
    phases = zip(moduli, weights, strict=True)
    return total([torch.tensordot(c, features, 1) * w for c, w in phases])


def slabs(u: Tensor, length: int, thickness: int, dim: int) -> Iterator[tuple[slice, Tensor]]:
    """The voxels of each slab along `dim`, and which planes of `u` hold their corners."""
    for start in range(0, length, thickness):
        stop = min(start + thickness, length)
        yield slice(start, stop), torch.arange(start, stop + 1, device=u.device) % u.shape[dim]
