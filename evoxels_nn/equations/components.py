"""Coefficients with components: a vector has one per axis, a matrix one per pair of channels.

Both are held as fields whose channels are the components.
"""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.grid import Faces, Grid
from evoxels_nn.grid.arithmetic import total
from evoxels_nn.grid.faces import facewise, varies_in_space
from evoxels_nn.inputs import broadcastable, describe, is_number


def as_vector(name: str, value: Any, u: Tensor) -> Tensor:
    """`(batch or 1, axes, *space or 1)`"""
    ndim, given = u.ndim - 2, value
    if isinstance(value, (list, tuple)) and len(value) == ndim:
        zero = u.new_zeros([1] * u.ndim)
        parts = [broadcastable(name, part, u[:, :1]) + zero for part in value]
        return torch.cat(torch.broadcast_tensors(*parts), 1)
    if is_number(value) and (value == 0 or ndim == 1):
        return u.new_full([1, ndim] + [1] * ndim, value)
    if isinstance(value, Tensor):
        if value.ndim <= 2 and (value.shape[-1:] or (1,)) == (ndim,):
            value = value.reshape([-1, ndim] + [1] * ndim)
        if _fits(value, ndim, u):
            return value.to(u)
    raise ValueError(
        f"{name} is a vector with {ndim} components, got {describe(given)}. Give a list with one "
        f"entry per axis, or a tensor ({ndim},), (batch, {ndim}) or (batch, {ndim}, *space)."
    )


def as_matrix(name: str, value: Any, u: Tensor) -> Tensor:
    """`(batch or 1, channels², *space or 1)`. Any ordinary coefficient is its diagonal."""
    n, ones = u.shape[1], [1] * (u.ndim - 2)
    if isinstance(value, (list, tuple)):
        value = torch.tensor(value, dtype=u.dtype, device=u.device)
        value = value.diag() if value.ndim == 1 else value
    flat = value
    if isinstance(value, Tensor) and value.ndim <= 3 and value.shape[-2:] == (n, n):
        flat = value.reshape(-1, n * n, *ones)
    elif isinstance(value, Tensor) and value.ndim == u.ndim + 1 and value.shape[1:3] == (n, n):
        flat = value.flatten(1, 2)
    if isinstance(flat, Tensor) and _fits(flat, n * n, u):
        return flat.to(u)
    if isinstance(value, Tensor) and value.ndim not in (0, 1, u.ndim):
        raise ValueError(
            f"{name} is a matrix over {n} channels, got {describe(value)}. Give it as ({n}, {n}), "
            f"(batch, {n}, {n}) or (batch, {n}, {n}, *space)."
        )
    identity = torch.eye(n, dtype=u.dtype, device=u.device).view(1, n, n, *ones)
    diagonal = broadcastable(name, value, u) + u.new_zeros([1] * u.ndim)
    return (identity * diagonal[:, None]).flatten(1, 2)


def _fits(value: Tensor, components: int, u: Tensor) -> bool:
    if value.ndim != u.ndim or value.shape[1] != components or len(value) not in (1, len(u)):
        return False
    return all(m in (1, n) for m, n in zip(value.shape[2:], u.shape[2:], strict=True))


def on_faces(components: Tensor, grid: Grid) -> Faces | Tensor:
    """The arithmetic mean, since components have either sign."""
    if not varies_in_space(components):
        return components
    return grid.no_flux.to_faces(components + components.new_zeros((1, 1, *grid.held)))


def normal_components(vector: Tensor, grid: Grid) -> Faces:
    """The component across each face. Walls of a conserving equation get none."""
    low, high = [], []
    for axis, part in enumerate(vector.split(1, 1)):
        sides = [part, part]
        for side in (0, 1):
            if part.shape[2 + axis] > 1:
                at_wall = None
                if grid.walls[axis]:  # extrapolated, so that the flux through it is second order
                    at_wall = 2 * part - grid.beyond(part, axis, 1 - side, None)
                sides[side] = (part + grid.beyond(part, axis, side, at_wall)) / 2
            if grid.conserving and grid.walls[axis]:
                sides[side] = torch.where(grid.at_end(axis, side), 0.0, sides[side])
        low.append(sides[0])
        high.append(sides[1])
    return Faces(low, high)


class Matrix:
    """A coefficient that couples channels: `times(x)` takes a field, or values on faces."""

    def __init__(self, entries: Tensor | Faces) -> None:
        self._entries = entries

    def times(self, x: Any) -> Any:  # not `@`, which torch 2.9 cannot compile
        if isinstance(x, Faces) or isinstance(self._entries, Faces):
            return facewise(_product, (self._entries, x), {})
        return _product(self._entries, x)


def _product(entries: Tensor, x: Tensor) -> Tensor:
    columns = entries.unflatten(1, (x.shape[1], x.shape[1])).unbind(2)
    return total([column * part for column, part in zip(columns, x.split(1, 1), strict=True)])


def matrix_norm(entries: Tensor, channels: int) -> Tensor:
    """The largest absolute row sum, which bounds the eigenvalues."""
    return entries.unflatten(1, (channels, channels)).abs().sum(2).amax(1, keepdim=True)
