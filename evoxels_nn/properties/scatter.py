"""How far a measure of one image may lie from that of its material."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

STUDENT = {2: 12.71, 4: 3.182, 8: 2.365}  # 95%, by the number of independent parts
# Parts share their flux and the box's walls, and so scatter less than separate samples would.
_SHARED = 1.3  # chosen so that 95% are covered, on random fields and on crops of an electrode


def fraction_uncertainty(phase: Tensor, inside: Tensor | None) -> Tensor:
    """Var = S/(n(1 − w)), where S sums the autocovariance over lags up to a quarter side.

    w is the share of all pairs of voxels within those lags. It makes up for the mean, which the
    image itself gave. A box holds two such neighbourhoods per axis, hence Student's factor.
    """
    sample = torch.ones_like(phase[:1]) if inside is None else inside
    count = _sums(sample)
    mean = (_sums(phase) / count).to(phase.dtype).view(-1, *[1] * (phase.ndim - 1))
    deviation = (phase - mean) * sample
    if inside is None:
        near: Any = math.prod(1 - (n - n // 4) * (n - n // 4 - 1) / n**2 for n in phase.shape[2:])
    else:
        near = _sums(inside * _neighbourhood(inside)) / count**2
    variance = _sums(deviation * _neighbourhood(deviation)) / count**2 / (1 - near)
    half = STUDENT[2 ** (phase.ndim - 2)] * torch.where(variance > 0, variance, torch.nan).sqrt()
    return half.to(phase.dtype)


def _sums(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True).flatten(1).sum(1, dtype=torch.float64)


def _neighbourhood(x: Tensor) -> Tensor:
    """The sum over a box around each voxel, with zeros beyond the image."""
    for dim in range(2, x.ndim):
        n, running = x.shape[dim], x.cumsum(dim)
        reach = n // 4
        x = running.index_select(dim, (torch.arange(n, device=x.device) + reach).clamp(max=n - 1))
        x.narrow(dim, reach + 1, n - reach - 1).sub_(running.narrow(dim, 0, n - reach - 1))
    return x


def tortuosities_of_parts(
    phase: Tensor, concentration: Tensor, axis: int, spacing: Sequence[float]
) -> list[float]:
    """τ = ε⟨|J|²⟩/⟨J along the axis⟩² in each sub-volume, where every axis is halved.

    The flux J is that of the whole, so this takes no solve, and the parts have no walls.
    """
    cuts = [(slice(n // 2), slice(n // 2, n)) if n > 3 else (slice(n),) for n in phase.shape[2:]]
    found = []
    for part in product(*cuts):
        pores, c = phase[0, 0][part], concentration[0, 0][part]
        heat, flow = pores.new_zeros(()), pores.new_zeros(())
        for dim, h in enumerate(spacing):
            if links := pores.shape[dim] - 1:
                flux = c.diff(dim=dim) * pores.narrow(dim, 0, links) * pores.narrow(dim, 1, links)
                flux *= spacing[axis] / h
                heat += flux.square().mean()
                flow = flux.mean() if dim == axis else flow
        found.append((pores.mean() * heat / flow**2).item())
    return found


def uncertainty_from_parts(values: list[float]) -> float:
    """The half-width of a 95% interval for the whole, relative to the mean of its parts."""
    count, mean = len(values), sum(values) / max(len(values), 1)
    if count not in STUDENT or not 0 < mean < math.inf:
        return math.nan
    variance = sum((value - mean) ** 2 for value in values) / (count - 1)
    return _SHARED * STUDENT[count] * math.sqrt(variance / count) / mean
