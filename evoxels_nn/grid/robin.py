"""Eigenvectors of the Laplacian between Robin walls. They have no fast transform.

The basis of a closed wall would let large steps grow, and that of a fixed value would slow the
exchange through the wall. So they are found numerically, at n operations per voxel and transform.
"""

import math

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.devices import constant
from evoxels_nn.backend.precision import exact_matmul
from evoxels_nn.backend.transforms.spectra import Spectra
from evoxels_nn.distributed.partition import Partition
from evoxels_nn.grid.boundaries import Wall
from evoxels_nn.inputs import has_data

_SECTIONS, _ROUNDS = 64, 7  # of the search for a root
_NEWTON_STEPS = 2  # they add the last digits, and the first and second derivatives
_MARGIN = 1e-14  # keeps an openness off 0 and 2, where a root has no derivative


def modes(
    pair: tuple[Wall, Wall], n: int, spacing: float, u: Tensor, partition: Partition
) -> tuple[Tensor, Tensor]:
    """The eigenvalues `(batch, channels, n)`, and the rotation of each line onto the cosines.

    A transfer that varies along a wall counts with its largest value, which keeps a step stable.
    """
    given = [wall.openness(spacing) for wall in pair]
    numbers = [_as_number(openness) for openness in given]
    if None in numbers:
        low, high = (_largest(openness, u, partition).double() for openness in given)
        table = _table(n, low, high).to(u.dtype)
    else:
        table = constant(_table_of_numbers, u, n, *numbers)
    return table[:, :, 0] / spacing**2, table[:, :, 1:]


def _as_number(openness: Tensor | float) -> float | None:
    """If it is one, needs no gradient, and can be read without waiting for a GPU."""
    if not isinstance(openness, Tensor):
        return openness
    is_plain = openness.is_cpu and has_data(openness) and hooks.is_untracked(openness)
    return float(openness) if is_plain and openness.numel() == 1 else None


def _largest(openness: Tensor | float, u: Tensor, partition: Partition) -> Tensor:
    return partition.peak(openness + u.new_zeros([1] * u.ndim)).flatten(2)


def _table_of_numbers(n: int, low: float, high: float, device: torch.device) -> Tensor:
    one = torch.ones(1, 1, 1, dtype=torch.float64, device=device)
    return _table(n, low * one, high * one)


def _table(n: int, low: Tensor, high: Tensor) -> Tensor:
    """Mode k is cos(θ·(i + ½) − φ_low), where nθ − φ_low − φ_high = kπ.

    An eigensolver would wait for the host, which a CUDA graph cannot record.
    """
    ends = torch.stack(torch.broadcast_tensors(low, high)) * (1 - _MARGIN) + _MARGIN
    cell = torch.arange(n, dtype=low.dtype, device=low.device)
    theta = _search(n, ends.detach(), math.pi * cell)
    for _ in range(_NEWTON_STEPS):
        slope = n - _phase_slope(theta, ends).sum(0)
        theta = theta - (_turn(n, theta, ends) - math.pi * cell) / slope
    vectors = torch.cos(theta[..., None] * (cell + 0.5) - _phase(theta, ends[0])[..., None])
    cosines = torch.cos((cell[:, None] + 0.5) * cell * (math.pi / n))
    rotation = cosines / cosines.norm(dim=0) @ (vectors / vectors.norm(dim=-1, keepdim=True))
    values = (2 * torch.sin(theta / 2)) ** 2
    return torch.cat([values[:, :, None], rotation], 2)


def _search(n: int, ends: Tensor, turns: Tensor) -> Tensor:
    """θ of each mode k, which lies between kπ/n and (k + 1)π/n. `turns` holds kπ."""
    sections = torch.arange(1, _SECTIONS, dtype=ends.dtype, device=ends.device)
    below, width = turns.expand(*ends.shape[1:-1], n) / n, math.pi / n
    for _ in range(_ROUNDS):
        width /= _SECTIONS
        is_short = _turn(n, below[..., None] + width * sections, ends[..., None]) < turns[:, None]
        below = below + width * is_short.sum(-1, dtype=ends.dtype)
    return below + width / 2


def _turn(n: int, theta: Tensor, ends: Tensor) -> Tensor:
    return n * theta - _phase(theta, ends).sum(0)


def _phase(theta: Tensor, openness: Tensor) -> Tensor:
    """φ, from the ghost cell being (1 − openness) times the first."""
    rise, run = openness * torch.cos(theta / 2), (2 - openness) * torch.sin(theta / 2)
    if not hooks.is_exporting():
        return torch.atan2(rise, run)
    # ONNX Runtime has no arctangent in float64. A step of Newton's adds the digits.
    rough = torch.atan2(rise.float(), run.float()).to(rise.dtype)
    return rough + (rise * rough.cos() - run * rough.sin()) / (
        run * rough.cos() + rise * rough.sin()
    )


def _phase_slope(theta: Tensor, openness: Tensor) -> Tensor:
    rise, run = openness * torch.cos(theta / 2), (2 - openness) * torch.sin(theta / 2)
    return -openness * (2 - openness) / 2 / (rise**2 + run**2)


class RotatedSpectra(Spectra):
    """Cosine spectra of a field that is first rotated along some axes."""

    def __init__(self, u: Tensor, bases: list[str], rotations: list[Tensor | None]) -> None:
        super().__init__(u, bases)
        self._cosines, self._rotations = Spectra(u, bases), rotations
        self._has_one_kernel = False

    def orthogonal(self, u: Tensor, inverse: bool) -> Tensor:
        if inverse:
            return self._rotated(self._cosines.orthogonal(u, True), True)
        return self._cosines.orthogonal(self._rotated(u, False), False)

    def forward(self, u: Tensor) -> Tensor:
        return self._cosines.forward(self._rotated(u, False))

    def inverse(self, spectrum: Tensor) -> Tensor:
        return self._rotated(self._cosines.inverse(spectrum), True)

    def _rotated(self, u: Tensor, inverse: bool) -> Tensor:
        for dim, rotation in enumerate(self._rotations, 2):
            if rotation is not None:
                lines = u.movedim(dim, 2)
                flat = lines.reshape(*lines.shape[:3], math.prod(lines.shape[3:]))
                turned = exact_matmul(rotation.mT if inverse else rotation, flat)
                u = turned.view(*turned.shape[:2], *lines.shape[2:]).movedim(2, dim)
        return u.contiguous()
