"""Boundary conditions as users write them, and as the stencils need them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.inputs import broadcastable, check_choice, check_range, describe, is_number, store

Value = float | Tensor | Callable[[Tensor], Any]
LAW = "a law"


class Wall(NamedTuple):
    """One end of a bounded axis, for one call."""

    kind: str  # "neumann", "robin", or where a Dirichlet value sits: "face" or "node"
    value: Tensor | None = None  # None stands for zero
    transfer: Any = None  # of a Robin wall
    law: Any = None  # gives the value at a time

    def ghost(self, u: Tensor, spacing: float) -> Tensor:
        """The value one cell outside, for cells of `u` that touch this wall."""
        if self.kind == "neumann":
            return u if self.value is None else u + spacing * self.value
        if self.kind == "robin":
            return u + self.openness(spacing) * (-u if self.value is None else self.value - u)
        if self.kind == "face":
            return -u if self.value is None else 2 * self.value - u
        return u.new_zeros(()) if self.value is None else self.value

    def openness(self, spacing: float) -> Tensor | float:
        """How well the wall conducts, where a face between two cells has 1."""
        if self.kind == "robin":
            return 2 * self.transfer * spacing / (2 + self.transfer * spacing)
        return {"neumann": 0.0, "face": 2.0, "node": 1.0}[self.kind]

    def sets_slope(self) -> bool:
        return self.kind in ("neumann", "robin")

    def state_at(self, spacing: float, u: Tensor) -> Tensor:
        """A state that has everywhere what this wall prescribes: its value, or its ghost."""
        if self.sets_slope() or self.value is None:
            return self.ghost(u, spacing)
        return self.value + torch.zeros_like(u)

    def is_like(self, other: "Wall") -> bool:
        same_tensors = self.value is other.value and self.transfer is other.transfer
        return same_tensors and self.kind == other.kind


Walls = tuple[Wall, Wall] | None  # None is a periodic axis
CLOSED: Walls = (Wall("neumann"), Wall("neumann"))


def walls_at(walls: tuple[Walls, ...], t: Tensor, u: Tensor) -> tuple[Walls, ...]:
    """The walls, with the values that their laws give at this time."""
    return tuple(
        (_moved(pair[0], t, u, axis), _moved(pair[1], t, u, axis)) if pair else None
        for axis, pair in enumerate(walls)
    )


def _moved(wall: Wall, t: Tensor, u: Tensor, axis: int) -> Wall:
    if wall.law is None:
        return wall
    return Wall(wall.kind, _on_wall(wall.law(t), u, axis), wall.transfer, wall.law)


class _Condition(nn.Module):
    def _keep(self, name: str, value: Value) -> None:
        if not (is_number(value) or isinstance(value, Tensor) or callable(value)):
            raise TypeError(
                f"A boundary {name} must be a number, a tensor, a parameter or a function of time, "
                f"got {type(value).__name__}."
            )
        check_range(f"The boundary {name}", value)
        store(self, name, value)

    def wall(self, u: Tensor, axis: int) -> Wall:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"


def _wall(kind: str, value: Value, u: Tensor, axis: int, transfer: Tensor | None = None) -> Wall:
    if callable(value):  # `walls_at` fills it in
        return Wall(kind, u.new_zeros(()), transfer, value)
    return Wall(kind, _on_wall(value, u, axis), transfer)


def _described(value: Value) -> str:
    return LAW if callable(value) else describe(value)


def _on_wall(value: float | Tensor, u: Tensor, axis: int) -> Tensor:
    tensor = broadcastable("boundary_value", value, u)
    if tensor.ndim and tensor.shape[2 + axis] != 1:
        raise ValueError(
            f"A boundary value on axis {axis} has shape {tuple(tensor.shape)}, but a wall is one "
            "cell thick. Give it length 1 along that axis."
        )
    return tensor


class Neumann(_Condition):
    """A wall with a given outward gradient, ∂u/∂n = `gradient`.

    `gradient` is a number, a parameter, a tensor `(batch,)`, or a tensor with the state's axes
    and length 1 along the wall's own. It may also be a function of the time that returns one.

    >>> pde = enn.ReactionDiffusion(bc=((enn.Neumann(0.1), "neumann"), "periodic"))
    """

    gradient: Value

    def __init__(self, gradient: Value = 0.0) -> None:
        super().__init__()
        self._keep("gradient", gradient)

    def wall(self, u: Tensor, axis: int) -> Wall:
        if is_number(self.gradient) and self.gradient == 0:
            return Wall("neumann")
        return _wall("neumann", self.gradient, u, axis)

    def extra_repr(self) -> str:
        return _described(self.gradient)


class Dirichlet(_Condition):
    """A wall with a given value, u = `value`, which takes the same forms as in `Neumann`.

    `at="face"` puts the wall half a cell outside the first value, `at="node"` a whole cell.

    >>> pde = enn.ReactionDiffusion(bc=((enn.Dirichlet(1.0), enn.Dirichlet(0.0)), "neumann"))
    """

    value: Value

    def __init__(self, value: Value, at: str = "face") -> None:
        super().__init__()
        check_choice("Dirichlet position at=", at, ("face", "node"))
        self._keep("value", value)
        self.at = at

    def wall(self, u: Tensor, axis: int) -> Wall:
        return _wall(self.at, self.value, u, axis)

    def extra_repr(self) -> str:
        return f"{_described(self.value)}, at={self.at!r}"


class Robin(_Condition):
    """A wall that exchanges with its surroundings: ∂u/∂n = `transfer`·(`value` − u), n outward.

    Both take the forms listed in `Neumann`, but only `value` may depend on time. For a flux
    k·(value − u) into a medium of diffusivity D, `transfer` is k/D.

    >>> oven = enn.Robin(0.5, lambda t: 20 + t)
    >>> enn.ReactionDiffusion(bc=oven)(torch.full((1, 1, 3), 20.0), t=10.0)
    tensor([[[4., 0., 4.]]])
    """

    transfer: float | Tensor
    value: Value

    def __init__(self, transfer: float | Tensor, value: Value) -> None:
        super().__init__()
        if callable(transfer):
            raise TypeError(
                "transfer cannot be a function. Give a number, a tensor or a parameter."
            )
        check_range("transfer", transfer, "non-negative")
        self._keep("transfer", transfer)
        self._keep("value", value)

    def wall(self, u: Tensor, axis: int) -> Wall:
        return _wall("robin", self.value, u, axis, _on_wall(self.transfer, u, axis))

    def extra_repr(self) -> str:
        return f"transfer={describe(self.transfer)}, value={_described(self.value)}"


Side = str | Neumann | Dirichlet | Robin
BoundarySpec = Side | Sequence[Side | Sequence[Side]]


class Boundaries(nn.Module):
    """A parsed `bc` argument. It owns the conditions, so their tensors are saved and learned.

    >>> electrodes = enn.grid.Boundaries(((enn.Dirichlet(1.0), enn.Dirichlet(0.0)), "periodic"))
    """

    def __init__(self, bc: BoundarySpec) -> None:
        super().__init__()
        self.one_for_all = not isinstance(bc, list | tuple)
        entries = list(bc) if isinstance(bc, list | tuple) else [bc]
        if not 1 <= len(entries) <= 3:
            raise ValueError(f"bc has {len(entries)} entries. Give one, or one per space axis.")
        self.axes = nn.ModuleList(nn.ModuleList(_sides(entry)) for entry in entries)

    def walls(self, u: Tensor) -> tuple[Walls, ...]:
        """Equal walls are one object, so that what is derived from them is derived once."""
        pairs: list[Walls] = []
        for axis, sides in enumerate(self._per_axis(u.ndim - 2)):
            walls = [side.wall(u, axis) for side in sides]  # which also checks their shapes
            pair = (walls[0], walls[-1]) if walls else None
            pairs.append(pairs[0] if self.one_for_all and pairs else pair)
        return tuple(pairs)

    def spec(self) -> Any:
        """The `bc` argument that gives these boundaries."""
        axes = [list(sides) for sides in self.axes]  # type: ignore[call-overload]
        entries = [sides[0] if len(sides) == 1 else sides or "periodic" for sides in axes]
        return entries[0] if self.one_for_all else entries

    def _per_axis(self, ndim: int) -> list[list[Any]]:
        axes = [list(sides.children()) for sides in self.axes]
        if self.one_for_all:
            return axes * ndim
        if len(axes) == ndim:
            return axes
        if [len(sides) for sides in axes] == [1, 1]:  # a (low, high) pair for every axis
            return [axes[0] + axes[1]] * ndim
        raise ValueError(
            f"bc has {len(axes)} entries but the input has {ndim} space axes. "
            "Give one entry for all axes, or one per axis."
        )

    def __repr__(self) -> str:
        names = [" | ".join(map(repr, sides.children())) or "periodic" for sides in self.axes]
        return ", ".join(names)


def _sides(entry: Any) -> list[_Condition]:
    entry = _in_lower_case(entry)
    if isinstance(entry, list | tuple):
        if len(entry) != 2 or "periodic" in entry:
            raise ValueError(
                f"The boundary {entry!r} is not a (low, high) pair of walls. "
                'A periodic axis has no ends: write "periodic" alone for it.'
            )
        return [_condition(side) for side in entry]
    return [] if entry == "periodic" else [_condition(entry)]


def _in_lower_case(entry: Any) -> Any:
    if isinstance(entry, list | tuple):
        return type(entry)(map(_in_lower_case, entry))
    return entry.lower() if isinstance(entry, str) else entry


def _condition(side: object) -> _Condition:
    if isinstance(side, _Condition):
        return side
    if side == "neumann":
        return Neumann()
    raise ValueError(
        f'Unknown boundary {side!r}. Use "periodic", "neumann", Neumann(gradient), '
        "Dirichlet(value), Robin(transfer, value), or a (low, high) pair of walls."
    )
