"""Values on the faces between cells."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from evoxels_nn.backend.devices import is_known_false
from evoxels_nn.distributed.partition import WHOLE, Partition

# Per axis: None if it is periodic, or else whether each of its two walls is closed.
Ends = tuple[tuple[bool, bool] | None, ...]
_RANDOM = (
    *(torch.rand_like, torch.randn_like, torch.randint_like, torch.normal, torch.bernoulli),
    *(torch.poisson, torch.dropout, functional.dropout, functional.alpha_dropout, functional.rrelu),
)


class Faces:
    """A quantity on the low and the high face of every cell, along every axis.

    `low[axis]` and `high[axis]` have the shape of the cells, so every inner face appears twice.
    That makes each operator pointwise in shifted copies of its input, which the compiler fuses
    into one pass with no padded volume. Arithmetic works between `Faces`, numbers and tensors
    that are constant in space.

    >>> class PorousMedium(enn.Equation):
    ...     def rhs(self, u, t, grid, c):
    ...         return grid.divergence(grid.to_faces(u) * grid.gradient(u))  # both are Faces
    >>> PorousMedium()(torch.tensor([[[0.0, 2.0, 0.0, 0.0]]]))
    tensor([[[ 2., -4.,  2.,  0.]]])
    """

    ends: Ends | None = None  # None if they do not come from a grid
    partition = WHOLE
    may_disagree = False  # whether a face's two cells may see different values

    def __init__(self, low: list[Tensor], high: list[Tensor]) -> None:
        self.low, self.high = low, high

    def like(self, *sources: "Faces") -> "Faces":
        """Take over what is known of the faces that these were computed from."""
        for source in sources:
            if source.ends and not self.ends:
                self.ends, self.partition = source.ends, source.partition
            self.may_disagree = self.may_disagree or source.may_disagree
        return self

    def map(self, function: Callable[[Tensor], Tensor]) -> "Faces":
        """Apply a function on every face. A random number is drawn once per face.

        Noise does not cross a closed wall, so there a random function gives 0.
        """
        if self.ends is None:
            return self.map_sides(function)
        is_random = None if self.partition.is_split else self._is_random(function)  # refused there
        faces = self.map_sides(function)
        faces.may_disagree = True  # the function may see neighbours, or the position
        if is_random is None or is_known_false(is_random):
            return faces
        return faces._drawn_once(is_random)

    def _is_random(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        with torch.no_grad():
            once, again = function(self.low[0].clone()), function(self.low[0].clone())
            return ((once < again) | (once > again)).any()

    def map_sides(self, function: Callable[[Tensor], Tensor]) -> "Faces":
        """Apply a function to what each cell sees of its faces."""
        return Faces([function(f) for f in self.low], [function(f) for f in self.high]).like(self)

    def map_pure(self, function: Callable[[Tensor], Tensor]) -> "Faces":
        """`map` for a pointwise function of nothing but its argument, which may run later."""
        return self.map_sides(function)

    def _drawn_once(self, is_random: Tensor | None = None) -> "Faces":
        """Give each face the value that the cell above it drew."""
        low, high = [], []
        for axis, closed in enumerate(self.ends or ()):
            below, above = self.low[axis], self._from_next_cell(axis, 1)
            if closed and closed[0]:
                below = torch.where(self._at_end(axis, 0), torch.zeros_like(below), below)
            if closed and closed[1]:
                above = torch.where(self._at_end(axis, 1), torch.zeros_like(above), above)
            if is_random is not None:
                below = torch.where(is_random, below, self.low[axis])
                above = torch.where(is_random, above, self.high[axis])
            low.append(below)
            high.append(above)
        return Faces(low, high).like(self)

    def agreed(self) -> "Faces":
        """One value per face, so that what leaves a cell enters its neighbour."""
        if not self.may_disagree:
            return self
        axes = range(len(self.low))
        low = [(self.low[axis] + self._from_next_cell(axis, 0)) / 2 for axis in axes]
        return Faces(low, [(self.high[axis] + self._from_next_cell(axis, 1)) / 2 for axis in axes])

    def _from_next_cell(self, axis: int, side: int) -> Tensor:
        """The face on this side as the cell beyond sees it; at a wall, as the own cell does."""
        own, other = (self.low, self.high) if side == 0 else (self.high, self.low)
        seen = self.partition.shifted(other[axis], axis, len(own), side)
        is_periodic = self.ends is None or self.ends[axis] is None
        return seen if is_periodic else torch.where(self._at_end(axis, side), own[axis], seen)

    def _at_end(self, axis: int, side: int) -> Tensor:
        values, ndim = self.low[axis], len(self.low)
        cells = self.partition.whole(values.shape[-ndim:])[axis]
        return at_end(cells, axis, ndim, side, values.device, self.partition)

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
        faces = facewise(function, args, kwargs or {})
        return faces._drawn_once() if function in _RANDOM and faces.ends else faces

    def _combine(self, other: "Faces | Tensor | float", op: Callable[..., Tensor]) -> "Faces":
        return facewise(op, (self, other), {})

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


def at_end(
    cells: int, axis: int, ndim: int, side: int, device: torch.device, partition: Partition = WHOLE
) -> Tensor:
    """True in the first (`side=0`) or last (`side=1`) layer of cells along an axis."""
    index = partition.cells(cells, axis, torch.int32, device)
    return along(index == side * (cells - 1), axis, ndim)


def along(vector: Tensor, axis: int, ndim: int) -> Tensor:
    return vector.view([1, 1] + [-1 if other == axis else 1 for other in range(ndim)])


def varies_in_space(value: object) -> bool:
    return isinstance(value, Tensor) and any(n != 1 for n in value.shape[2:])


def facewise(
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
    faces = Faces([function(*a, **kwargs) for a in low], [function(*a, **kwargs) for a in high])
    return faces.like(*[a for a in args if isinstance(a, Faces)])
