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
from evoxels_nn.backend.spectra import Spectra
from evoxels_nn.grid.boundaries import Wall
from evoxels_nn.grid.partition import Partition
from evoxels_nn.inputs import has_data


def modes(
    pair: tuple[Wall, Wall], n: int, spacing: float, u: Tensor, partition: Partition
) -> tuple[Tensor, Tensor]:
    """The eigenvalues `(batch, channels, n)`, and the rotation of each line onto the cosines.

    A transfer that varies along a wall counts with its largest value, which keeps a step stable.
    """
    ends = [_largest(wall.openness(spacing), u, partition) for wall in pair]
    is_plain = u.is_cpu and has_data(ends[0]) and has_data(ends[1]) and hooks.is_untracked(*ends)
    if is_plain and ends[0].numel() == ends[1].numel() == 1:
        table = constant(_table_of_numbers, u, n, float(ends[0]), float(ends[1]))
    else:
        table = _table(n, ends[0].double(), ends[1].double()).to(u.dtype)
    return table[:, :, 0] / spacing**2, table[:, :, 1:]


def _largest(openness: Tensor | float, u: Tensor, partition: Partition) -> Tensor:
    return partition.peak(openness + u.new_zeros([1] * u.ndim)).flatten(2)


def _table_of_numbers(n: int, low: float, high: float, device: torch.device) -> Tensor:
    ends = torch.tensor([low, high], dtype=torch.float64, device=device).view(2, 1, 1, 1)
    return _table(n, ends[0], ends[1])


def _table(n: int, low: Tensor, high: Tensor) -> Tensor:
    cell = torch.arange(n, dtype=low.dtype, device=low.device)
    diagonal = 2 + (low - 1) * (cell == 0) + (high - 1) * (cell == n - 1)
    values, vectors = torch.linalg.eigh(
        diagonal.diag_embed() - ((cell[:, None] - cell).abs() == 1).to(cell)
    )
    cosines = torch.cos((cell[:, None] + 0.5) * cell * (math.pi / n))
    rotation = cosines / cosines.norm(dim=0) @ vectors.mT
    return torch.cat([values.clamp(min=0)[:, :, None], rotation], 2)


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
