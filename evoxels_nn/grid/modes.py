"""The Laplacian's eigenvalues between given walls, and the transforms onto its eigenvectors."""

from typing import Any

from torch import Tensor

from evoxels_nn.backend.bases import SKIP, eigenvalues
from evoxels_nn.backend.devices import constant
from evoxels_nn.backend.transforms.spectra import Spectra
from evoxels_nn.distributed.partition import Partition
from evoxels_nn.distributed.slabs import Slabs
from evoxels_nn.grid import robin
from evoxels_nn.grid.boundaries import Walls
from evoxels_nn.grid.faces import along


def modes_of(
    u: Tensor, spacing: tuple[float, ...], walls: tuple[Walls, ...], partition: Partition
) -> tuple[list[Tensor], Spectra]:
    """The eigenvalues of each axis, laid out like a spectrum, and the transforms."""
    bases, shape = [basis_of(pair) for pair in walls], partition.whole(u.shape[2:])
    axis_k2 = [
        along(constant(eigenvalues, u, basis, n, h), axis, len(walls))
        for axis, (n, h, basis) in enumerate(zip(shape, spacing, bases, strict=True))
    ]
    rotations: list[Tensor | None] = [None] * len(walls)
    for axis, pair in enumerate(walls):
        if pair and _has_robin(pair):
            has_first_size = shape[axis] == shape[0] and spacing[axis] == spacing[0]
            if axis and has_first_size and pair is walls[0]:
                k2, rotations[axis] = axis_k2[0], rotations[0]
            else:
                k2, rotations[axis] = robin.modes(pair, shape[axis], spacing[axis], u, partition)
            axis_k2[axis] = k2.reshape(*k2.shape[:2], *axis_k2[axis].shape[2:])
    if not isinstance(partition, Slabs):
        return axis_k2, _spectra(u, bases, rotations)
    spectra = SplitSpectra(u, bases, rotations, partition)
    across = [spectra.as_spectrum(partition.on_lines(k2)) for k2 in axis_k2[1:]]
    return [axis_k2[0], *across], spectra


def basis_of(pair: Walls) -> str:
    if _has_robin(pair):  # after a rotation
        return "neumann-neumann"
    return f"{pair[0].kind}-{pair[1].kind}" if pair else "periodic"


def _has_robin(pair: Walls) -> bool:
    return pair is not None and "robin" in (pair[0].kind, pair[1].kind)


def _spectra(u: Tensor, bases: list[str], rotations: list[Any]) -> Spectra:
    if all(rotation is None for rotation in rotations):
        return Spectra(u, bases)
    return robin.RotatedSpectra(u, bases, rotations)


class SplitSpectra(Spectra):
    """Transforms each plane of a slab, trades planes for whole lines, and transforms those.

    A spectrum is `(batch, channels, all planes, some lines)`, in 3D with an axis of 1 between.
    """

    def __init__(self, u: Tensor, bases: list[str], rotations: list[Any], slabs: Slabs) -> None:
        planes, count = slabs.shape[0], slabs.lines[slabs.place]
        lines = u.new_zeros(()).expand(*u.shape[:2], planes, count)
        self.bases, self.shape = bases, (planes, *[1] * (len(bases) - 2), count)
        self.is_native = self._has_one_kernel = False
        self._halved, self._slabs = [], slabs
        self._across = _spectra(u, [SKIP, *bases[1:]], [None, *rotations[1:]])
        self._along = _spectra(lines, [bases[0], SKIP], [rotations[0], None])

    def as_spectrum(self, lines: Tensor) -> Tensor:
        return lines if len(self.bases) == 2 else lines.unsqueeze(3)

    def orthogonal(self, u: Tensor, inverse: bool) -> Tensor:
        if inverse:
            u = self._slabs.from_lines(self._along.orthogonal(u.flatten(3), True))
            return self._across.orthogonal(u, True)
        u = self._slabs.to_lines(self._across.orthogonal(u, False))
        return self.as_spectrum(self._along.orthogonal(u, False))

    def filter(self, u: Tensor, factor: Tensor, onto: Tensor | None = None) -> Tensor:
        if not (self._along.is_native and isinstance(factor, Tensor) and factor.ndim == u.ndim):
            return super().filter(u, factor, onto)
        u = self._slabs.to_lines(self._across.orthogonal(u, False))
        u = self._slabs.from_lines(self._along.filter(u, factor.flatten(3)))
        u = self._across.orthogonal(u, True)
        return u if onto is None else onto + u
