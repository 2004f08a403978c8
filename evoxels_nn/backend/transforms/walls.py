"""Transforms along a walled axis from torch's own operators: by a matrix, or by an FFT."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.bases import SKIP, modes, wall_phase_and_amplitude, waves
from evoxels_nn.backend.devices import constant
from evoxels_nn.backend.precision import solver_mode


class Machine(NamedTuple):
    """A kernel takes a launch, and then its arithmetic or its traffic, whichever is slower."""

    operations_per_second: float
    bytes_per_second: float
    seconds_per_launch: float

    def seconds(self, launches: int, operations: float, traffic: float) -> float:
        busy = max(operations / self.operations_per_second, traffic / self.bytes_per_second)
        return launches * self.seconds_per_launch + busy


GPU = Machine(19.5e12, 2e12, 5e-6)  # an A100's data sheet, in float32 without TF32
CPU = Machine(3e11, 1e10, 1e-5)  # two cores; `recipes.benchmarks.portable` shows how well it fits
# The launches of each FFT, and the bytes that it reads and writes per float32 value.
REORDERED_COST, PADDED_COST = (4, 36), (5, 80)
_LIKE_WALLS = ("neumann-neumann", "face-face")
_MOST_PIECES = 16  # in which the lines go through an FFT, which needs up to 12 times their memory
_LAUNCHES_PER_PIECE = 8  # a piece is worth at least the time of these


def _machine(u: Tensor) -> Machine:
    return CPU if u.is_cpu else GPU


def prefers_matrix(basis: str, n: int, voxels: int, machine: Machine) -> bool:
    launches, traffic = REORDERED_COST if basis in _LIKE_WALLS else PADDED_COST
    by_matrix = machine.seconds(1, 2 * n * voxels, 8 * voxels + 4 * n**2)
    return by_matrix <= machine.seconds(launches, 0, traffic * voxels)


def table_for(u: Tensor, bases: list[str], dim: int) -> Tensor:
    """What `along` needs for the axis `dim` < 0. The batch has no say, so it changes no sample."""
    basis, n, voxels = bases[dim], u.shape[dim], math.prod(u.shape[-len(bases) :])
    if prefers_matrix(basis, n, voxels, _machine(u)):
        return constant(_eigenvectors, u, basis, n)
    if basis in _LIKE_WALLS:
        return constant(_twiddles, u, n)
    return constant(_amplitudes, u, basis, n)


def along(u: Tensor, table: Tensor, basis: str, dim: int, inverse: bool) -> Tensor:
    if table.ndim == 2:
        return _by_matrix(u, table.T if inverse else table, dim)
    weights = torch.view_as_complex(table[:, 0])
    if basis not in _LIKE_WALLS:
        return _in_pieces(partial(_by_padded_fft, weights, basis, inverse), u, dim)
    is_sine, like = basis == "face-face", u.new_empty(0, dtype=torch.long)
    orders = constant(_orders, like, u.shape[dim], is_sine, inverse)
    return _in_pieces(partial(_by_reordered_fft, weights, orders, is_sine, inverse), u, dim)


def by_matrices(u: Tensor, bases: list[str], inverse: bool) -> Tensor:
    """Along periodic axes too, for programs in which there is no FFT."""
    for dim, basis in enumerate(bases, -len(bases)):
        if basis != SKIP:
            matrix = constant(_sampled_modes, u, basis, u.shape[dim], inverse)
            u = (u.transpose(dim, -1) @ matrix).transpose(dim, -1)
    return u


def _sampled_modes(basis: str, n: int, as_rows: bool, device: torch.device) -> Tensor:
    rows = torch.from_numpy(modes(basis, n).sampled(np.arange(n))).to(device)
    return rows if as_rows else rows.T.contiguous()


# The tables are computed on the device, since a copy from the host cannot be in a CUDA graph.


def _modes(basis: str, n: int, device: torch.device) -> tuple[int, Tensor, Tensor, Tensor]:
    period, first, step = waves(basis, n)
    wave = first + step * torch.arange(n, dtype=torch.float64, device=device).unsqueeze(1)
    return period, wave, *wall_phase_and_amplitude(basis, period, wave)


def _eigenvectors(basis: str, n: int, device: torch.device) -> Tensor:
    """As rows."""
    period, wave, phase, amplitude = _modes(basis, n, device)
    cells = torch.arange(n, dtype=torch.float64, device=device)
    return amplitude * torch.cos(wave * cells % period * (2 * math.pi / period) + phase)


def _amplitudes(basis: str, n: int, device: torch.device) -> Tensor:
    """Each eigenvector's complex amplitude, `(n, 1, 2)`."""
    _, _, phase, amplitude = _modes(basis, n, device)
    return torch.stack([amplitude * phase.cos(), amplitude * phase.sin()], -1)


def _twiddles(n: int, device: torch.device) -> Tensor:
    return _amplitudes("neumann-neumann", n, device)[: n // 2 + 1]


def _by_matrix(u: Tensor, matrix: Tensor, dim: int) -> Tensor:
    with solver_mode(u):  # a backward pass may run under autocast too
        return u @ matrix.T if dim == -1 else (matrix @ u.flatten(dim + 1)).view(u.shape)


def _in_pieces(fft: Callable[[Tensor, Tensor], None], u: Tensor, dim: int) -> Tensor:
    """`fft(lines, targets)` fills the targets. Both have the axis last."""
    machine, result = _machine(u), torch.empty_like(u, memory_format=torch.contiguous_format)
    layout = -1, u.shape[dim], math.prod(u.shape[u.ndim + dim + 1 :])
    lines, targets = u.reshape(layout).mT, result.view(layout).mT
    least = _LAUNCHES_PER_PIECE * machine.seconds_per_launch * machine.bytes_per_second
    pieces = min(_MOST_PIECES, math.ceil(2 * u.nbytes / least))
    across = int(lines.shape[1] > lines.shape[0])
    for pair in zip(lines.chunk(pieces, across), targets.chunk(pieces, across), strict=True):
        fft(*pair)
    return result


def _by_reordered_fft(
    twiddles: Tensor, orders: Tensor, is_sine: bool, inverse: bool, lines: Tensor, targets: Tensor
) -> None:
    """Makhoul's cosine transform (1980), by one real FFT of the even cells and then the odd ones.

    Mode k is the real part of twiddled wave k, and mode n − k its imaginary part. Sines are the
    cosines, in reverse order, of a line whose odd cells are negated.
    """
    n, (cells, parts) = lines.shape[-1], orders
    if inverse:
        shape = (*lines.shape[:-1], n // 2 + 1, 2)
        half = torch.view_as_complex(_taken(lines, parts[: 2 * shape[-2]]).view(shape))
        half[..., 0].imag.zero_()
        line = torch.fft.irfft(half.div_(twiddles), n)
        if is_sine:
            line[..., 1 : n // 2 + 1].neg_()
        _taken(line, cells[:n], targets)
    else:
        line = _taken(lines, cells[:n])
        if is_sine:
            line[..., 1 : n // 2 + 1].neg_()
        half = torch.fft.rfft(line).mul_(twiddles)
        _taken(torch.view_as_real(half).flatten(-2), parts[:n], targets)


def _orders(n: int, is_sine: bool, inverse: bool, device: torch.device) -> Tensor:
    """Where each value of a line is taken from, and each of its spectrum: `(2, n + 2)`."""
    k = torch.arange(n + 2, device=device)
    if inverse:
        cells = torch.where(k % 2 == 1, (k + 1) // 2, -(k // 2) % n)
        mode = torch.where(k % 2 == 0, k // 2, n - k // 2) % n
        return torch.stack([cells, n - 1 - mode if is_sine else mode])
    cells = torch.where(2 * k <= n, (2 * k - 1).clamp(min=0), 2 * (n - k))
    mode = n - 1 - k if is_sine else k
    return torch.stack([cells, torch.where(2 * mode <= n, 2 * mode, 2 * (n - mode) + 1)])


def _taken(lines: Tensor, order: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.gather(lines, -1, order.expand(*lines.shape[:-1], -1), out=out)


def _by_padded_fft(
    amplitudes: Tensor, basis: str, inverse: bool, lines: Tensor, targets: Tensor
) -> None:
    """Read the modes off an FFT over their whole period, which is four times the axis."""
    n = lines.shape[-1]
    period, first, step = waves(basis, n)
    chosen = slice(first, first + n * step, step)
    if inverse:  # irfft counts most waves twice, for their conjugates
        wave = torch.arange(first, first + n * step, step, device=lines.device)
        padded = amplitudes.new_zeros((*lines.shape[:-1], period // 2 + 1))
        padded[..., chosen] = lines * (amplitudes / (1 + (2 * wave % period != 0)))
        targets.copy_(torch.fft.irfft(padded, period, norm="forward")[..., :n])
    else:  # a lazy conjugate is lost inside an operator that runs under a dispatch mode
        spectrum = torch.fft.rfft(lines, period)[..., chosen]
        targets.copy_((spectrum * amplitudes.conj_physical()).real)
