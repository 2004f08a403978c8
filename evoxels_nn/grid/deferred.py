"""Faces for eager code that needs no gradient, at half the work and a third of the memory.

Plain `Faces` hold six volumes, with every inner face in two of them. That is free for the compiler
and dear without it. Here arithmetic is only noted. `Grid.divergence` then asks for one axis at a
time, and gets one array with each of the n + 1 faces once, mostly computed in place.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import temporary
from evoxels_nn.distributed.partition import Partition
from evoxels_nn.grid.boundaries import Wall, Walls
from evoxels_nn.grid.faces import Faces, varies_in_space

Between = Callable[[Tensor, Tensor, Tensor], Any]  # (below, above, out), for the cells at a face
_LONGEST = 24  # operations in a recipe; one that is used twice runs twice, which must not compound
_IN_PLACE = {
    operator.add: Tensor.add_,
    operator.sub: Tensor.sub_,
    operator.mul: Tensor.mul_,
    operator.truediv: Tensor.div_,
    operator.pow: Tensor.pow_,
}
_COMMUTING = {Tensor.add: operator.add, Tensor.mul: operator.mul}


class ChangedInPlaceError(RuntimeError):
    """`System.rhs` answers this by starting again with plain faces."""


class _Recipe(NamedTuple):
    along: Callable[[int], Any]  # the values on all faces of one axis, or a constant
    is_new: bool  # whether those are a temporary that may be overwritten
    length: int = 1


class _Held:
    """A tensor that will be read later, and must still have today's values then."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor, self._seen = tensor.detach(), hooks.version(tensor)

    def read(self) -> Tensor:
        if hooks.version(self._tensor) != self._seen:
            raise ChangedInPlaceError(
                "A tensor was changed in place while values on faces still depended on it. "
                "Change a clone."
            )
        return self._tensor


class DeferredFaces(Faces):
    """Behaves as `Faces`, and turns into plain ones as soon as `low` or `high` is asked for."""

    def __init__(self, recipe: _Recipe, ndim: int) -> None:
        self._recipe: _Recipe | None = recipe
        self._ndim = ndim

    @staticmethod
    def from_cells(
        between: Between,
        u: Tensor,
        walls: tuple[Walls, ...],
        spacing: tuple[float, ...],
        partition: Partition,
    ) -> "DeferredFaces":
        values = [wall.value for pair in walls if pair for wall in pair if wall.value is not None]
        held = [_Held(x) for x in (u, *values)]
        along = partial(_from_cells, between, held, walls, spacing, partition)
        return DeferredFaces(_Recipe(along, is_new=True), len(walls))

    @cached_property
    def _plain(self) -> Faces:
        pairs = [[side.clone() for side in self.along(axis)] for axis in range(self._ndim)]
        self._recipe = None  # the caller may change them
        return Faces([low for low, _ in pairs], [high for _, high in pairs])

    @property
    def low(self) -> list[Tensor]:
        return self._plain.low

    @low.setter
    def low(self, values: list[Tensor]) -> None:
        self._plain.low = values

    @property
    def high(self) -> list[Tensor]:
        return self._plain.high

    @high.setter
    def high(self, values: list[Tensor]) -> None:
        self._plain.high = values

    def along(self, axis: int) -> tuple[Tensor, Tensor]:
        if self._recipe is None:
            return super().along(axis)
        values, dim = self._recipe.along(axis), axis - self._ndim
        cells = values.shape[dim] - 1
        return values.narrow(dim, 0, cells), values.narrow(dim, 1, cells)

    def summed(self, op: Callable[..., Tensor], weights: Sequence[float]) -> Tensor:
        if self._recipe is None:
            return super().summed(op, weights)
        result = self._term(0, op, weights[0])
        for axis in range(1, self._ndim):
            result.add_(self._term(axis, op, weights[axis]))
        return result

    def _term(self, axis: int, op: Callable[..., Tensor], weight: float) -> Tensor:
        low, high = self.along(axis)
        term = op(high, low, out=temporary(low, low.shape))
        return term if weight == 1 else term.mul_(weight)

    def kept(self) -> Faces:
        if self._recipe is None:
            return self
        values = [self._recipe.along(axis) for axis in range(self._ndim)]
        return DeferredFaces(_Recipe(values.__getitem__, is_new=False), self._ndim).like(self)

    def map_pure(self, function: Callable[[Tensor], Tensor]) -> Faces:
        if (first := self._recipe) is None:
            return self.map_sides(function)
        along = partial(_mapped, function, first)
        return self._then(along, first.length)

    def _combine(self, other: Faces | Tensor | float, op: Callable[..., Tensor]) -> Faces:
        first, second = self._recipe, _recipe_of(other)
        if first is None or second is None:
            return super()._combine(other, op)
        return self._then(partial(_combined, op, first, second), first.length + second.length)

    def _then(self, along: Callable[[int], Tensor], length: int) -> Faces:
        faces = DeferredFaces(_Recipe(along, is_new=True, length=length + 1), self._ndim).like(self)
        return faces if length < _LONGEST else faces.kept()

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Faces:
        if function in _COMMUTING and not kwargs and isinstance(args[1], DeferredFaces):
            return args[1]._combine(args[0], _COMMUTING[function])
        return super().__torch_function__(function, types, args, kwargs)


def _recipe_of(operand: Faces | Tensor | float) -> _Recipe | None:
    """None for an operand that needs plain faces."""
    if isinstance(operand, DeferredFaces):
        return operand._recipe
    if isinstance(operand, int | float):
        return _Recipe(lambda axis: operand, is_new=False)
    if isinstance(operand, Tensor) and _is_constant(operand):
        held = _Held(operand)
        return _Recipe(lambda axis: held.read(), is_new=False)
    if isinstance(operand, Faces):
        sides = zip(operand.low, operand.high, strict=True)
        if all(low is high and _is_constant(low) for low, high in sides):
            per_axis = [_Held(low) for low in operand.low]
            return _Recipe(lambda axis: per_axis[axis].read(), is_new=False)
    return None


def _is_constant(value: Tensor) -> bool:
    """In space and for autodiff. With fewer axes than a state, it could be a field after all."""
    flat = value.numel() == 1 or (value.ndim > 2 and not varies_in_space(value))
    return isinstance(value, Tensor) and flat and hooks.is_untracked(value)


def _mapped(function: Callable[[Tensor], Tensor], first: _Recipe, axis: int) -> Tensor:
    values = first.along(axis)
    return function(values if first.is_new else values.clone())  # the result may be a view


def _combined(op: Callable[..., Tensor], first: _Recipe, second: _Recipe, axis: int) -> Tensor:
    a, b = first.along(axis), second.along(axis)
    if first.is_new and _holds(a, b):
        return _IN_PLACE[op](a, b)  # type: ignore[operator]
    if second.is_new and op in _COMMUTING.values() and _holds(b, a):
        return _IN_PLACE[op](b, a)  # type: ignore[operator]
    return op(a, b)


def _holds(target: Tensor, other: Tensor | float) -> bool:
    """Whether `target` has the shape and dtype of its combination with `other`."""
    if not isinstance(other, Tensor):
        return True
    if other.dtype != target.dtype or other.ndim not in (0, target.ndim):
        return False
    return all(m in (1, n) for m, n in zip(other.shape, target.shape, strict=False))


def _from_cells(
    between: Between,
    held: list[_Held],
    walls: tuple[Walls, ...],
    spacing: tuple[float, ...],
    partition: Partition,
    axis: int,
) -> Tensor:
    u = torch.broadcast_tensors(*(x.read() for x in held))[0]
    dim = axis - len(walls)
    pair = walls[axis]
    n, shape = u.shape[dim], list(u.shape)
    first, last = u.narrow(dim, 0, 1), u.narrow(dim, n - 1, 1)
    below, above = partition.planes_around(u, axis, len(walls))
    if pair and partition.holds_end(axis, 0):
        below = _ghost(pair[0], first, dim, 0, spacing[axis])
    if pair and partition.holds_end(axis, 1):
        above = _ghost(pair[1], last, dim, -1, spacing[axis])
    shape[dim] += 1
    faces = temporary(u, shape)
    low_end, inner, high_end = faces.split_with_sizes([1, n - 1, 1], dim)
    between(u.narrow(dim, 0, n - 1), u.narrow(dim, 1, n - 1), inner)
    between(below, first, low_end)
    between(last, above, high_end)
    return faces


def _ghost(wall: Wall, layer: Tensor, dim: int, end: int, spacing: float) -> Tensor:
    if wall.value is None:
        return wall.ghost(layer, spacing)
    value = wall.value.detach()
    at_layer = value.narrow(dim, end, 1) if value.ndim else value
    return wall._replace(value=at_layer).ghost(layer, spacing)
