"""Two-point statistics, in real and in Fourier space."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.inputs import Spacing, as_spacing, as_state, per_axis


def _power(x: Tensor, sizes: Sequence[int]) -> Tensor:
    spectrum = torch.fft.fftn(x, list(sizes), list(range(1, x.ndim)))
    return spectrum.real**2 + spectrum.imag**2


def _offsets(like: Tensor) -> list[Tensor]:
    """The signed index along each space axis of `(batch, *space)`, in FFT order."""
    space = like.shape[1:]
    waves = [torch.fft.fftfreq(n, dtype=torch.float64, device=like.device) * n for n in space]
    return [k.round().view([-1] + [1] * (len(space) - 1 - axis)) for axis, k in enumerate(waves)]


def _distance(like: Tensor, steps: Sequence[float]) -> Tensor:
    squares = [(offset * step) ** 2 for offset, step in zip(_offsets(like), steps, strict=True)]
    return reduce(torch.add, squares).sqrt()


def _shell_means(values: Tensor, steps: Sequence[float]) -> Tensor:
    """Means over shells that are the largest step thick, as far as every axis reaches."""
    axes = [(n, step) for n, step in zip(values.shape[1:], steps, strict=True) if n > 1]
    width = max((step for _, step in axes), default=1.0)
    count = int(min((n // 2 * step for n, step in axes), default=0) / width + 1e-9) + 1
    shell = (_distance(values, steps) / width).round().long().flatten().clamp(max=count)
    # index_add sums one by one, and float32 would drift over a shell's million values.
    terms = values.flatten(1).double()
    sums = terms.new_zeros(len(terms), count + 1).index_add(1, shell, terms)
    means = safe_divide(sums, torch.bincount(shell, minlength=count + 1).to(sums))
    return means[:, :count].to(values.dtype)


class TwoPointCorrelation(nn.Module):
    """S₂(r) = ⟨φ(x) φ(x + r)⟩, which runs from ⟨φ²⟩ at r = 0 to ⟨φ⟩² far away.

    The input is `(batch, 1, *space)`. The output is `(batch, *space)` with the lags in FFT order:
    0 first and negative ones last. With `radial=True` it is `(batch, shells)`, the mean at
    r = 0, 1, 2, … times the largest spacing. With `periodic=False` only pairs inside the box count.

    >>> enn.TwoPointCorrelation(radial=True)(torch.tensor([[[1.0, 1.0, 0.0, 0.0]]]))
    tensor([[0.5000, 0.2500, 0.0000]])
    """

    def __init__(self, spacing: Spacing = 1.0, radial: bool = False, periodic: bool = True) -> None:
        super().__init__()
        self.spacing, self.radial, self.periodic = as_spacing(spacing), radial, periodic

    def forward(self, phase: Tensor) -> Tensor:
        x = as_state(phase, type(self).__name__, 1)[:, 0]
        sizes = [n if self.periodic else 2 * n for n in x.shape[1:]]
        sums = torch.fft.ifftn(_power(x, sizes), dim=list(range(1, x.ndim))).real
        for dim, lag in enumerate(_offsets(x), 1):
            n = x.shape[dim]
            if self.periodic:
                sums = sums / n
            else:
                pairs = (n - lag.abs()).to(x)
                sums = sums.index_select(dim, lag.flatten().long() % (2 * n)) / pairs
        return _shell_means(sums, per_axis(self.spacing, x.ndim - 1)) if self.radial else sums


class StructureFactor(nn.Module):
    """S(k) = |FFT(φ − ⟨φ⟩)|² / voxels, whose mean over k is the variance of φ.

    The input is `(batch, 1, *space)`, and the output `(batch, *space)` in FFT order. With
    `radial=True` it is `(batch, shells)`, the mean at k = 0, 1, 2, … times 2π/(the shortest side).

    >>> wave = torch.cos(torch.arange(16) * 2 * torch.pi * 3 / 16).expand(1, 1, 16, 16)
    >>> enn.StructureFactor(radial=True)(wave).argmax(1)
    tensor([3])
    """

    def __init__(self, spacing: Spacing = 1.0, radial: bool = False) -> None:
        super().__init__()
        self.spacing, self.radial = as_spacing(spacing), radial

    def forward(self, phase: Tensor) -> Tensor:
        power = _structure_factor(as_state(phase, type(self).__name__, 1))
        return _shell_means(power, _wave_steps(power, self.spacing)) if self.radial else power


class CharacteristicLength(nn.Module):
    """2π ΣS(k) / Σ|k|S(k), the wavelength of the mean wave number: about two domain widths.

    The input is `(batch, 1, *space)` and the output `(batch,)`; a uniform field gives inf.

    >>> wave = torch.cos(torch.arange(16) * 2 * torch.pi / 8).expand(1, 1, 4, 16)
    >>> round(enn.CharacteristicLength(spacing=0.5)(wave).item(), 3)
    4.0
    """

    def __init__(self, spacing: Spacing = 1.0) -> None:
        super().__init__()
        self.spacing = as_spacing(spacing)

    def forward(self, phase: Tensor) -> Tensor:
        power = _structure_factor(as_state(phase, type(self).__name__, 1))
        k = _distance(power, _wave_steps(power, self.spacing)).to(power)
        weight, moment = power.flatten(1).sum(1), (k * power).flatten(1).sum(1)
        uniform = (phase.flatten(1) == phase.flatten(1)[:, :1]).all(1)
        return torch.where(uniform, torch.inf, 2 * math.pi * safe_divide(weight, moment))


def _structure_factor(phase: Tensor) -> Tensor:
    x = phase[:, 0]
    fluctuation = x - x.mean(list(range(1, x.ndim)), keepdim=True)
    return _power(fluctuation, x.shape[1:]) / math.prod(x.shape[1:])


def _wave_steps(like: Tensor, spacing: float | tuple[float, ...]) -> list[float]:
    sizes = zip(like.shape[1:], per_axis(spacing, like.ndim - 1), strict=True)
    return [2 * math.pi / (n * h) for n, h in sizes]
