"""Transforms from PyTorch's own FFT and matrix product, for any device."""

import torch
from torch import Tensor

from evoxels_nn.backend.bases import SKIP
from evoxels_nn.backend.transforms import walls


def transform(u: Tensor, bases: list[str], inverse: bool, table: Tensor | None = None) -> Tensor:
    named = dict(zip(range(-len(bases), 0), bases, strict=True))
    periodic = [dim for dim, basis in named.items() if basis == "periodic"]
    for dim, basis in named.items():
        if basis not in ("periodic", SKIP):
            its = walls.table_for(u, bases, dim) if table is None else table
            u = walls.along(u, its, basis, dim, inverse)
    if periodic:
        u = (_from_hartley if inverse else _to_hartley)(u, periodic)
    return u.contiguous()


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
