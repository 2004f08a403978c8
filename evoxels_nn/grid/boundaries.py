"""Boundary conditions as users write them, and as the stencils need them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.inputs import (
    broadcastable,
    check_choice,
    check_range,
    describe,
    is_number,
    store,
)


class Wall(NamedTuple):
    """One end of a bounded axis, for one call."""

    kind: str  # "neumann", or where a Dirichlet value sits: "face" or "node"
    value: Tensor | None = None  # None stands for zero

    def ghost(self, u: Tensor, spacing: float) -> Tensor:
        """The value one cell outside, for cells of `u` that touch this wall."""
        if self.kind == "neumann":
            return u if self.value is None else u + spacing * self.value
        if self.kind == "face":
            return -u if self.value is None else 2 * self.value - u
        return u.new_zeros(()) if self.value is None else self.value

    def state_at(self, spacing: float, u: Tensor) -> Tensor:
        """A state that has everywhere what this wall prescribes: its value, or its ghost."""
        if self.kind == "neumann" or self.value is None:
            return self.ghost(u, spacing)
        return self.value + torch.zeros_like(u)


Walls = tuple[Wall, Wall] | None  # None is a periodic axis
CLOSED: Walls = (Wall("neumann"), Wall("neumann"))


class _Condition(nn.Module):
    def _keep(self, name: str, value: float | Tensor) -> None:
        if not (is_number(value) or isinstance(value, Tensor)):
            raise TypeError(
                f"A boundary {name} must be a number, a tensor or a parameter, "
                f"got {type(value).__name__}."
            )
        check_range(f"The boundary {name}", value)
        store(self, name, value)

    def wall(self, u: Tensor, axis: int) -> Wall:
        raise NotImplementedError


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
    and length 1 along the wall's own.

    >>> pde = enn.ReactionDiffusion(bc=((enn.Neumann(0.1), "neumann"), "periodic"))
    """

    gradient: float | Tensor

    def __init__(self, gradient: float | Tensor = 0.0) -> None:
        super().__init__()
        self._keep("gradient", gradient)

    def wall(self, u: Tensor, axis: int) -> Wall:
        if not isinstance(self.gradient, Tensor) and self.gradient == 0:
            return Wall("neumann")
        return Wall("neumann", _on_wall(self.gradient, u, axis))

    def extra_repr(self) -> str:
        return describe(self.gradient)


class Dirichlet(_Condition):
    """A wall with a given value, u = `value`, which takes the same forms as in `Neumann`.

    `at="face"` puts the wall half a cell outside the first value, `at="node"` a whole cell.

    >>> pde = enn.ReactionDiffusion(bc=((enn.Dirichlet(1.0), enn.Dirichlet(0.0)), "neumann"))
    """

    value: float | Tensor

    def __init__(self, value: float | Tensor, at: str = "face") -> None:
        super().__init__()
        check_choice("Dirichlet position at=", at, ("face", "node"))
        self._keep("value", value)
        self.at = at

    def wall(self, u: Tensor, axis: int) -> Wall:
        return Wall(self.at, _on_wall(self.value, u, axis))

    def extra_repr(self) -> str:
        return f"{describe(self.value)}, at={self.at!r}"


Side = str | Neumann | Dirichlet
BoundarySpec = Side | Sequence[Side | Sequence[Side]]


class Boundaries(nn.Module):
    """A parsed `bc` argument. It owns the conditions, so their tensors are saved and learned."""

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
        "Dirichlet(value), or a (low, high) pair of the last three."
    )
