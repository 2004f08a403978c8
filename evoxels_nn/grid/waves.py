"""Exact wave numbers, and filters with them, which only periodic axes have."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.bases import SKIP
from evoxels_nn.backend.devices import can_read, constant
from evoxels_nn.backend.transforms.fourier import Fourier, wavenumbers
from evoxels_nn.grid.box import Box
from evoxels_nn.grid.faces import along
from evoxels_nn.inputs import is_number

_STENCILS = "Use the stencils, such as grid.gradient and grid.laplacian, with a symbol of grid.k2"


def check_has_waves(box: Box, name: str) -> None:
    if box.confinement is not None:
        raise ValueError(
            f"{name} takes in the whole box, and would reach across a mask. {_STENCILS}."
        )
    if box.partition.is_split:
        raise ValueError(f"{name} does not work on a split volume. {_STENCILS}.")
    if all(box.walls):
        raise ValueError(_text_of_walls(name, "every axis"))


def _text_of_walls(name: str, place: str) -> str:
    return f'{name} needs a periodic axis, but {place} has walls. {_STENCILS}, or bc="periodic".'


def wavevector(box: Box) -> Any:
    check_has_waves(box, "grid.wavevector")
    components = [None if box.walls[a] else _component(box, a) for a in range(box.ndim)]
    return _WithWalls(components) if any(box.walls) else tuple(components)


def _component(box: Box, axis: int) -> Tensor:
    k2, h = box.axis_k2[axis], box.spacing[axis]
    if box.shape[axis] == 1:  # a check asks the symbol for the one mode with this eigenvalue
        return 2 / h * (k2.sqrt() * (h / 2)).clamp(max=1).asin()
    return along(constant(wavenumbers, k2, box.shape[axis], h), axis, box.ndim)


class _WithWalls:
    """A wavevector that refuses the components of some axes."""

    def __init__(self, components: list[Tensor | None]) -> None:
        self._components = components

    def __len__(self) -> int:
        return len(self._components)

    def __getitem__(self, axis: int) -> Tensor:
        if (component := self._components[axis]) is None:
            raise ValueError(_text_of_walls(f"grid.wavevector[{axis}]", "that one"))
        return component

    def __iter__(self) -> Iterator[Tensor]:
        return iter([self[axis] for axis in range(len(self))])


def transforms_for_symbol(box: Box) -> Fourier:
    if any(wall.kind == "robin" for walls in box.walls for wall in walls or ()):
        raise ValueError(
            "A symbol that is complex, or built from grid.wavevector, cannot go with a Robin wall. "
            "Give the damping alone, as a function of grid.k2."
        )
    return Fourier(box.bases.split(), box.shape)


def filtered(box: Box, u: Tensor, factor: Any) -> Tensor:
    check_has_waves(box, "grid.filter")
    factor = _as_factor(box, u, factor)
    for axis, walls in enumerate(box.walls):
        if walls and factor.shape[axis - box.ndim] > 1:
            raise ValueError(_text_of_walls(f"grid.filter along axis {axis}", "that one"))
    fourier = Fourier([SKIP if walls else "periodic" for walls in box.walls], box.shape)
    if factor.is_cpu:  # elsewhere, a look at every step would stall it
        check_keeps_real(fourier, factor, "The factor of grid.filter")
    return fourier.filter(u.expand(*u.shape[:2], *box.shape), fourier.fit(factor))


def _as_factor(box: Box, u: Tensor, factor: Any) -> Tensor:
    """With the axes and the precision of `u`."""
    if is_number(factor) or isinstance(factor, complex):
        factor = factor * u.new_ones(())
    if not (isinstance(factor, Tensor) and isinstance(u, Tensor) and u.is_floating_point()):
        raise TypeError(
            "grid.filter takes a real field and a tensor, as in grid.filter(u, 1j * k). For one "
            "axis of the wavevector, take k = grid.wavevector[axis]."
        )
    sizes = ((1,) * box.ndim + tuple(factor.shape))[-box.ndim :]
    has_all_waves = all(m in (1, n) for m, n in zip(sizes, box.shape, strict=True))
    if u.ndim != box.ndim + 2 or factor.ndim > u.ndim or not has_all_waves:
        raise ValueError(
            f"grid.filter got a field {tuple(u.shape)} and a factor {tuple(factor.shape)} on a "
            f"grid of {box.shape}. Build the factor from grid.wavevector, which has all the waves."
        )
    return in_precision_of(u, factor)[(None,) * (u.ndim - factor.ndim)]


def in_precision_of(u: Tensor, factor: Tensor) -> Tensor:
    if not factor.is_complex():
        return factor.to(u.dtype)
    return factor.to(torch.complex128 if u.dtype == torch.float64 else torch.complex64)


def check_keeps_real(fourier: Fourier, factor: Tensor, name: str) -> None:
    if hooks.is_untracked() and can_read(factor) and fourier.makes_complex(factor.detach()):
        raise ValueError(
            f"{name} would make a real field complex. Its real part must be even in k, and its "
            "imaginary part odd: ∂/∂x is 1j * k, and ∂²/∂x² is -k**2."
        )
