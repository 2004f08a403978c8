"""A mask ψ confines a grid: ∇·J becomes ∇·(ψJ)/ψ, and no stencil looks into the solid."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.grid.faces import Faces
from evoxels_nn.inputs import broadcastable, check_range

if TYPE_CHECKING:
    from evoxels_nn.grid.operators import Grid

_SOLID = 1e-6  # a smaller ψ counts as none, since a quotient by it would be rounding noise
_MOST_SURFACE = 2.0  # per voxel of ψ, in faces; more would make a thin tail of ψ stiff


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
    return values > 0 if torch.compiler.is_compiling() else flags


def mask_on(grid: "Grid", psi: Tensor) -> Mask:
    psi = psi + psi.new_zeros((1, 1, *grid.held))
    shares = grid.harmonic(psi, may_change_sign=False).map_sides(lambda f: safe_divide(f, psi))
    is_open = shares.map_sides(lambda share: share > 0)
    return Mask(psi, psi > 0, shares, is_open, safe_divide(wetted_area(psi, psi, grid), psi))


def wetted_area(psi: Tensor, room: Tensor, grid: "Grid") -> Tensor:
    """|∇ψ|, with what a cell has too little `room` for moved into its neighbours.

    Counting faces would overrate a tilted wall, and turn a contact angle of 120° into 135°.
    """
    area, axes = grid.norm(grid.smooth_gradient(psi)), range(grid.ndim)
    kept = torch.minimum(area, room * (_MOST_SURFACE / min(grid.spacing)))
    return kept + room * grid.smooth(safe_divide(area - kept, grid.smooth(room, axes)), axes)


def as_psi(mask: Any, u: Tensor) -> Tensor:
    if callable(mask):
        raise TypeError("mask cannot be a law of the state. Pass a field: mask=net(image).")
    psi = broadcastable("mask", mask, u)
    return torch.where(psi > _SOLID, psi, 0.0)


def check_mask(mask: Any) -> None:
    if isinstance(mask, Tensor):
        check_range("mask", mask, "non-negative")
        check_range("1 − mask (a mask runs from 0 to 1)", 1.001 - mask.float(), "non-negative")
