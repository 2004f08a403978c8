"""A voxel as an element, with displacements on its corners. The grid is periodic.

Sums and differences along each axis turn the corners into modes. Those with one difference are the
gradient. Those with several are hourglass modes, which cost κ times their square:

twice the energy = ε:C:ε + κ Σ (the variance of the differences along parallel edges).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import total
from evoxels_nn.properties.elasticity.materials import PAIRS


def deformation(u: Tensor, spacing: Sequence[float]) -> Tensor:
    """From `(n, *space)` to the strains and then the hourglass modes, `(features, *space)`."""
    ndim, modes = len(spacing), [u]
    for dim in range(1, ndim + 1):
        pairs = [(mode, mode.roll(-1, dim)) for mode in modes]
        modes = [part for low, high in pairs for part in (high + low, high - low)]
    scaled = [factor * mode for factor, mode in zip(_factors(spacing), modes, strict=True)]
    slopes = [scaled[_bit(axis, ndim)] for axis in range(ndim)]
    strains = [slopes[a][a] if a == b else slopes[a][b] + slopes[b][a] for a, b in PAIRS[ndim]]
    return torch.cat([torch.stack(strains), *(scaled[m] for m in _hourglasses(ndim))])


def nodal_force(stress: Tensor, spacing: Sequence[float]) -> Tensor:
    """The transpose of `deformation`."""
    ndim, pairs = len(spacing), PAIRS[len(spacing)]
    modes = dict(zip(_hourglasses(ndim), stress[len(pairs) :].split(ndim), strict=True))
    for b in range(ndim):
        rows = [stress[pairs.index((min(a, b), max(a, b)))] for a in range(ndim)]
        modes[_bit(b, ndim)] = torch.stack(rows)
    parts = [factor * modes.get(m, modes[1]) for m, factor in enumerate(_factors(spacing))]
    for dim in range(ndim, 0, -1):
        halves = zip(parts[::2], parts[1::2], strict=True)
        parts = [mean - jump + (mean + jump).roll(1, dim) for mean, jump in halves]
    return parts[0]


def resistance(features: Tensor, weights: Tensor, moduli: Tensor, kappa: Tensor) -> Tensor:
    """The stresses that answer `features`, for `weights` `(phases, *space)`."""
    count = moduli.shape[-1]
    phases = zip(moduli, weights, strict=True)
    each = [torch.tensordot(c, features[:count], 1) * w for c, w in phases]
    return torch.cat([total(each), torch.tensordot(kappa, weights, 1) * features[count:]])


def _bit(axis: int, ndim: int) -> int:
    return 1 << (ndim - 1 - axis)


def _hourglasses(ndim: int) -> list[int]:
    return [m for m in range(2**ndim) if m & (m - 1)]


def _factors(spacing: Sequence[float]) -> list[float]:
    ndim = len(spacing)
    modes = range(2**ndim)
    squares = [sum(h**-2 for a, h in enumerate(spacing) if m & _bit(a, ndim)) for m in modes]
    return [math.sqrt(square) / 2 ** (ndim - 1) for square in squares]
