"""How far a measure of one image may lie from that of its material."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.properties.sample import Sample

STUDENT = {2: 12.71, 4: 3.182, 8: 2.365}  # 95%, by the number of independent parts
# Parts share their flux and the box's walls, and so scatter less than separate samples would.
_SHARED = 1.3  # chosen so that 95% are covered, on random fields and on crops of an electrode


def fraction_uncertainty(phase: Tensor, sample: Sample) -> Tensor:
    """Var = S/(n(1 − w)), where S sums the autocovariance over lags up to a quarter side.

    w is the share of all pairs of voxels within those lags. It makes up for the mean, which the
    image itself gave. A box holds two such neighbourhoods per axis, hence Student's factor.
    """
    phase = phase.detach()
    inside, partition = sample.inside, sample.partition

    def sums(x: Tensor) -> Tensor:
        return partition.sum(x.sum(-1, keepdim=True).flatten(1).sum(1, dtype=torch.float64))

    weight = torch.ones_like(phase[:1]) if inside is None else inside
    count = sums(weight)
    shape = partition.whole(phase.shape[2:])
    mean = (sums(phase) / count).to(phase.dtype).view(-1, *[1] * (phase.ndim - 1))
    deviation = (phase - mean) * weight
    if inside is None:
        near: Any = math.prod(1 - (n - n // 4) * (n - n // 4 - 1) / n**2 for n in shape)
    else:
        near = sums(inside * _neighbourhood(inside, partition)) / count**2
    variance = sums(deviation * _neighbourhood(deviation, partition)) / count**2 / (1 - near)
    half = STUDENT[2 ** (phase.ndim - 2)] * torch.where(variance > 0, variance, torch.nan).sqrt()
    return half.to(phase.dtype)


def _neighbourhood(x: Tensor, partition: Partition) -> Tensor:
    """The sum over a box around each voxel, with zeros beyond the image."""
    x = partition.from_lines(_moving_sum(partition.to_lines(x), 2))
    for dim in range(3, x.ndim):
        x = _moving_sum(x, dim)
    return x


def _moving_sum(x: Tensor, dim: int) -> Tensor:
    n, running = x.shape[dim], x.cumsum(dim)
    reach = n // 4
    x = running.index_select(dim, (torch.arange(n, device=x.device) + reach).clamp(max=n - 1))
    x.narrow(dim, reach + 1, n - reach - 1).sub_(running.narrow(dim, 0, n - reach - 1))
    return x


def tortuosities_of_parts(
    phase: Tensor,
    concentration: Tensor,
    axis: int,
    spacing: Sequence[float],
    partition: Partition = WHOLE,
) -> list[float]:
    """τ = ε⟨|J|²⟩/⟨J along the axis⟩² in each sub-volume, where every axis is halved.

    The flux J is that of the whole, so this takes no solve, and the parts have no walls.
    """
    shape, held = partition.whole(phase.shape[2:]), phase.shape[2]
    pores, c = phase[0, 0], concentration[0, 0]
    if partition.is_split:  # the links to the next slab count here
        pores, c = (torch.cat([x, partition.plane_from_next(x[:1], 0)]) for x in (pores, c))

    def own(part: Sequence[range], moved: int = -1) -> tuple[slice, ...]:
        """The cells of `part` that are held here, or their neighbours along the axis `moved`."""
        ends = [min(max(n - partition.first, 0), held) for n in (part[0].start, part[0].stop)]
        ranges = enumerate([range(*ends), *part[1:]])
        return tuple(slice(r.start + (n == moved), r.stop + (n == moved)) for n, r in ranges)

    def mean(x: Tensor, part: Sequence[range]) -> Tensor:
        return partition.sum(x.sum()) / math.prod(map(len, part))

    found = []
    for part in product(
        *[(range(n // 2), range(n // 2, n)) if n > 3 else (range(n),) for n in shape]
    ):
        heat, flow = pores.new_zeros(()), pores.new_zeros(())
        for dim, h in enumerate(spacing):
            links = [cells[:-1] if n == dim else cells for n, cells in enumerate(part)]
            if links[dim]:
                low, high = own(links), own(links, dim)
                flux = (c[high] - c[low]).mul_(pores[low]).mul_(pores[high]).mul_(spacing[axis] / h)
                heat += mean(flux.square(), links)
                flow = mean(flux, links) if dim == axis else flow
        found.append((mean(pores[own(part)], part) * heat / flow**2).item())
    return found


def uncertainty_from_parts(values: list[float]) -> float:
    """The half-width of a 95% interval for the whole, relative to the mean of its parts."""
    count, mean = len(values), sum(values) / max(len(values), 1)
    if count not in STUDENT or not 0 < mean < math.inf:
        return math.nan
    variance = sum((value - mean) ** 2 for value in values) / (count - 1)
    return _SHARED * STUDENT[count] * math.sqrt(variance / count) / mean
