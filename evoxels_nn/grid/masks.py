"""A mask ψ confines a grid: ∇·J becomes ∇·(ψJ)/ψ, and no stencil looks into the solid."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.grid.faces import Faces
from evoxels_nn.inputs import broadcastable, check_range

_SOLID = 1e-6  # a smaller ψ counts as none, since a quotient by it would be rounding noise


class Mask(NamedTuple):
    psi: Tensor
    is_inside: Tensor
    shares: Faces  # the harmonic ψ of each face, over that of the cell
    is_open: Faces
    surface: Tensor  # the area of the mask's surface, per volume inside it

    def tensors(self) -> list[Tensor]:
        sides = [*self.shares.low, *self.shares.high, *self.is_open.low, *self.is_open.high]
        return [self.psi, self.is_inside, self.surface, *sides]


def is_set(flags: Tensor, values: Tensor) -> Tensor:
    """`flags`, which are `values > 0`. Compiled code compares anew: it loads booleans slowly."""
    return values > 0 if torch.compiler.is_compiling() or hooks.is_traced() else flags


def as_psi(mask: Any, u: Tensor) -> Tensor:
    if callable(mask):
        raise TypeError("mask cannot be a law of the state. Pass a field: mask=net(image).")
    psi = broadcastable("mask", mask, u)
    return torch.where(psi > _SOLID, psi, 0.0)


def check_mask(mask: Any) -> None:
    if isinstance(mask, Tensor):
        check_range("mask", mask, "non-negative")
        check_range("1 − mask (a mask runs from 0 to 1)", 1.001 - mask.float(), "non-negative")
