"""Transforms from PyTorch's own FFT and matrix product, for any device."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.bases import modes

LONGEST_MATRIX = 1024


def transform(u: Tensor, bases: list[str], inverse: bool) -> Tensor:
    named = dict(zip(range(-len(bases), 0), bases, strict=True))
    periodic = [dim for dim, basis in named.items() if basis == "periodic"]
    result = u
    for dim, basis in named.items():
        if basis != "periodic":
            along = _by_matrix if u.shape[dim] <= LONGEST_MATRIX else _by_padded_fft
            result = along(result, basis, dim, inverse)
    if periodic:
        result = (_from_hartley if inverse else _to_hartley)(result, periodic)
    return result.contiguous()


def _to_hartley(u: Tensor, dims: list[int]) -> Tensor:
    """Re − Im of the half spectrum, then Re + Im where the other half would be.

    That half belongs at negated wave numbers on the other axes too. It can stay where it is,
    because the eigenvalues are even in every wave number.
    """
    last, n = dims[-1], u.shape[dims[-1]]
    half = torch.fft.rfftn(u, dim=dims, norm="ortho")
    kept, paired = n // 2 + 1, (n - 1) // 2
    out = torch.empty_like(u)
    torch.sub(half.real, half.imag, out=out.narrow(last, 0, kept))
    inner = half.narrow(last, 1, paired)
    out.narrow(last, kept, paired).copy_((inner.real + inner.imag).flip(last))
    return out


def _from_hartley(spectrum: Tensor, dims: list[int]) -> Tensor:
    last, n = dims[-1], spectrum.shape[dims[-1]]
    kept, paired = n // 2 + 1, (n - 1) // 2

    def mirrored(index: int) -> Tensor:
        plane, others = spectrum.narrow(last, index, 1), dims[:-1]
        return plane.flip(others).roll([1] * len(others), others) if others else plane

    nyquist = [mirrored(n // 2)] if n % 2 == 0 else []
    minus = spectrum.narrow(last, 0, kept)
    plus = torch.cat([mirrored(0), spectrum.narrow(last, kept, paired).flip(last), *nyquist], last)
    half = torch.complex(plus + minus, plus.sub_(minus)).mul_(0.5)
    return torch.fft.irfftn(half, [spectrum.shape[dim] for dim in dims], dims, norm="ortho")


@lru_cache(maxsize=32)
def _matrix(basis: str, n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.as_tensor(modes(basis, n).sampled(np.arange(n)), dtype=dtype, device=device)


@contextmanager
def _exact_products() -> Iterator[None]:
    """Keep float32 products out of TF32 and bfloat16, whatever the user chose for networks."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    reduced = [(b, b.fp32_precision) for b in backends if b.fp32_precision in ("tf32", "bf16")]
    for backend, _ in reduced:
        backend.fp32_precision = "ieee"
    try:
        yield
    finally:
        for backend, precision in reduced:
            backend.fp32_precision = precision


def _by_matrix(u: Tensor, basis: str, dim: int, inverse: bool) -> Tensor:
    matrix = _matrix(basis, u.shape[dim], u.dtype, u.device)
    matrix = matrix.T if inverse else matrix
    with _exact_products():
        return u @ matrix.T if dim == -1 else (matrix @ u.flatten(dim + 1)).view(u.shape)


def _by_padded_fft(u: Tensor, basis: str, dim: int, inverse: bool) -> Tensor:
    """Read the modes off an FFT over their whole period: O(n log n) for long axes."""
    lines, n = u.movedim(dim, -1), u.shape[dim]
    period, wave, phase, amplitude = modes(basis, n)
    weight = torch.as_tensor(amplitude * np.exp(-1j * phase)).to(u.device, u.dtype.to_complex())
    waves = slice(int(wave[0]), int(wave[-1]) + 1, 2)
    if inverse:
        padded = weight.new_zeros((*lines.shape[:-1], period))
        padded[..., waves] = lines * weight
        result = torch.fft.fft(padded)[..., :n].real
    else:
        result = (torch.fft.rfft(lines, period)[..., waves] * weight).real
    return result.movedim(-1, dim).contiguous()
