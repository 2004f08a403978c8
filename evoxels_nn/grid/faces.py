"""Values on the faces between cells."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor


class Faces:
    """A quantity on the low and the high face of every cell, along every axis.

    `low[axis]` and `high[axis]` have the shape of the cells, so every inner face appears twice.
    That makes each operator pointwise in shifted copies of its input, which the compiler fuses
    into one pass with no padded volume. Arithmetic works between `Faces`, numbers and tensors
    that are constant in space.
    """

    def __init__(self, low: list[Tensor], high: list[Tensor]) -> None:
        self.low, self.high = low, high

    def map(self, function: Callable[[Tensor], Tensor]) -> "Faces":
        """Apply a pointwise function on every face."""
        return Faces([function(f) for f in self.low], [function(f) for f in self.high])

    def map_pure(self, function: Callable[[Tensor], Tensor]) -> "Faces":
        """`map` for a function that reads nothing but its argument, and so may run later."""
        return self.map(function)

    def kept(self) -> "Faces":
        """The same values, in the form that is cheapest to use many times."""
        return self

    def along(self, axis: int) -> tuple[Tensor, Tensor]:
        """The low and the high faces of one axis, only to be read."""
        return self.low[axis], self.high[axis]

    def summed(self, op: Callable[..., Tensor], weights: Sequence[float]) -> Tensor:
        """Σ over the axes of weight·op(high, low), on cells."""
        parts = zip(self.low, self.high, weights, strict=True)
        terms = [op(high, low) if w == 1 else op(high, low) * w for low, high, w in parts]
        return reduce(torch.add, terms)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> "Faces":
        """Let `tensor * faces` and pointwise functions such as `torch.exp` act on every face."""
        return _facewise(function, args, kwargs or {})

    def _combine(self, other: "Faces | Tensor | float", op: Callable[..., Tensor]) -> "Faces":
        return _facewise(op, (self, other), {})

    def __add__(self, other: "Faces | Tensor | float") -> "Faces":
        return self._combine(other, operator.add)

    def __sub__(self, other: "Faces | Tensor | float") -> "Faces":
        return self._combine(other, operator.sub)

    def __rsub__(self, other: "Tensor | float") -> "Faces":
        return -self + other

    def __mul__(self, other: "Faces | Tensor | float") -> "Faces":
        return self._combine(other, operator.mul)

    def __truediv__(self, other: "Faces | Tensor | float") -> "Faces":
        return self._combine(other, operator.truediv)

    def __pow__(self, exponent: float) -> "Faces":
        return self._combine(exponent, operator.pow)

    def __neg__(self) -> "Faces":
        return self.map_pure(torch.neg)

    def __radd__(self, other: "Tensor | float") -> "Faces":
        return self + other

    def __rmul__(self, other: "Tensor | float") -> "Faces":
        return self * other


def varies_in_space(value: object) -> bool:
    return isinstance(value, Tensor) and any(n != 1 for n in value.shape[2:])


def _facewise(
    function: Callable[..., Tensor], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Faces:
    if any(varies_in_space(a) for a in args):
        raise ValueError(
            "A field on cells cannot be combined with values on faces. Move it there first, "
            "with c.faces.NAME, grid.to_faces(field) or grid.harmonic(field)."
        )
    axes = range(max(len(a.low) for a in args if isinstance(a, Faces)))
    low = [[a.low[axis] if isinstance(a, Faces) else a for a in args] for axis in axes]
    high = [[a.high[axis] if isinstance(a, Faces) else a for a in args] for axis in axes]
    return Faces([function(*a, **kwargs) for a in low], [function(*a, **kwargs) for a in high])
