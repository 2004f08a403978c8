"""Transforms from PyTorch's own FFT and matrix product, for any device."""

import math

import torch
from torch import Tensor

from evoxels_nn.backend.bases import wall_phase_and_amplitude, waves
from evoxels_nn.backend.devices import constant
from evoxels_nn.backend.precision import solver_mode

LONGEST_MATRIX = 1024
SKIP = "-"  # in place of a basis, leaves that axis as it is
_PIECES = 16  # in which long lines go through the FFT, which needs 12 times their memory
_SMALLEST_PIECE = 2**16  # values


def transform(u: Tensor, bases: list[str], inverse: bool, table: Tensor | None = None) -> Tensor:
    named = dict(zip(range(-len(bases), 0), bases, strict=True))
    periodic = [dim for dim, basis in named.items() if basis == "periodic"]
    for dim, basis in named.items():
        if basis not in ("periodic", SKIP):
            its = constant(wall_table, u, basis, u.shape[dim]) if table is None else table
            if its.ndim == 2:
                u = _by_matrix(u, its.T if inverse else its, dim)
            else:
                u = _by_padded_fft(u, its, basis, dim, inverse)
    if periodic:
        u = (_from_hartley if inverse else _to_hartley)(u, periodic)
    return u.contiguous()


def wall_table(basis: str, n: int, device: torch.device) -> Tensor:
    """The eigenvectors as rows or, for a long axis, each one's complex amplitude `(n, 1, 2)`.

    It is computed on the device, since a copy from the host cannot be part of a CUDA graph.
    """
    period, first, step = waves(basis, n)
    cells = torch.arange(n, dtype=torch.float64, device=device)
    wave = first + step * cells.unsqueeze(1)
    phase, amplitude = wall_phase_and_amplitude(basis, period, wave)
    if n > LONGEST_MATRIX:
        return torch.stack([amplitude * phase.cos(), amplitude * phase.sin()], -1)
    return amplitude * torch.cos(wave * cells % period * (2 * math.pi / period) + phase)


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


def _by_matrix(u: Tensor, matrix: Tensor, dim: int) -> Tensor:
    with solver_mode(u):  # a backward pass may run under autocast too
        return u @ matrix.T if dim == -1 else (matrix @ u.flatten(dim + 1)).view(u.shape)


def _by_padded_fft(u: Tensor, table: Tensor, basis: str, dim: int, inverse: bool) -> Tensor:
    """Read the modes off an FFT over their whole period: O(n log n) for long axes."""
    n, result = u.shape[dim], torch.empty_like(u)
    period, first, step = waves(basis, n)
    chosen, weight = slice(first, first + n * step, step), torch.view_as_complex(table[:, 0])
    if inverse:  # irfft counts most waves twice, for their conjugates
        wave = torch.arange(first, first + n * step, step, device=u.device)
        weight = weight / (1 + (2 * wave % period != 0))
    else:  # a lazy conjugate is lost inside an operator that runs under a dispatch mode
        weight = weight.conj_physical()
    lines, targets = (x.view(-1, n, math.prod(u.shape[u.ndim + dim + 1 :])).mT for x in (u, result))
    across = int(lines.shape[1] > lines.shape[0])
    pieces = min(_PIECES, -(-u.numel() // _SMALLEST_PIECE))
    for piece, target in zip(
        lines.chunk(pieces, across), targets.chunk(pieces, across), strict=True
    ):
        if inverse:
            padded = weight.new_zeros((*piece.shape[:-1], period // 2 + 1))
            padded[..., chosen] = piece * weight
            target.copy_(torch.fft.irfft(padded, period, norm="forward")[..., :n])
        else:
            target.copy_((torch.fft.rfft(piece, period)[..., chosen] * weight).real)
    return result
