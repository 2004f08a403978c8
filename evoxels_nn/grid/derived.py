"""Boundary values for the fields that a right-hand side derives from the state.

`Dirichlet(1)` holds for u. For u² it means 1, for 1 − u it means 0, and for ∇²u it means 0 too. To
find such values, the right-hand side runs once more on a state that has the wall's value
everywhere, and the argument of each of its operators is noted.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.grid.operators import Grid

Evaluate = Callable[[Tensor, Grid], Any]


class DerivedFields:
    """Follows one evaluation of a right-hand side, and gives each operator its walls."""

    def __init__(self, evaluate: Evaluate, state: Tensor, grid: Grid) -> None:
        self._evaluate, self._state, self._grid = evaluate, state, grid
        self._calls = 0
        self._noted: dict[int, list[Tensor]] = {}

    def __call__(self, field: Tensor) -> Grid:
        call = self._calls
        self._calls += 1
        if self._is_state(field):
            return self._grid
        beyond, grid = self._grid.states_at_walls(), self._grid
        return grid.inheriting([self._argument(call, field, n, at) for n, at in enumerate(beyond)])

    def _is_state(self, field: Tensor) -> bool:
        """Or some of its channels, if all have the same boundary values."""
        state = self._state
        if field is state or torch.compiler.is_compiling():
            return field is state
        alike = all(value.ndim == 0 or value.shape[1] == 1 for value in self._grid.wall_values())
        same_places = field.ndim == state.ndim and field.stride()[2:] == state.stride()[2:]
        same_samples = field.shape[:1] == state.shape[:1] and field.shape[2:] == state.shape[2:]
        return alike and same_places and same_samples and hooks.is_view_of(field, state)

    def _argument(
        self, call: int, field: Tensor, number: int, state_at: Callable[[Tensor], Tensor]
    ) -> Tensor:
        if number not in self._noted:
            notes = _Notes(self._grid.no_flux)
            self._evaluate(state_at(self._state), self._grid.asking(notes))
            self._noted[number] = notes.fields
        fields = self._noted[number]
        if call >= len(fields) or fields[call].shape != field.shape:
            raise ValueError(
                "An operator was applied to a field other than the state, whose boundary values "
                "cannot be derived, since rhs takes another course for another state. Use "
                "grid.no_flux or grid.as_given for that field."
            )
        return fields[call]


class _Notes:
    def __init__(self, closed: Grid) -> None:
        self.fields: list[Tensor] = []
        self._closed = closed

    def __call__(self, field: Tensor) -> Grid:
        self.fields.append(field.clone())  # the caller may go on to change it in place
        return self._closed
