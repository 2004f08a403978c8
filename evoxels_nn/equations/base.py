"""The base class of all equations."""

import difflib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn import inputs
from evoxels_nn.backend import hooks
from evoxels_nn.backend.memo import remembered
from evoxels_nn.backend.precision import keep_backward_exact, solver_mode
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import on_slabs
from evoxels_nn.equations import components
from evoxels_nn.equations.coefficients import Coefficient, Resolved, check_law, resolve
from evoxels_nn.equations.definition import Definition
from evoxels_nn.equations.system import System
from evoxels_nn.equations.trials import keywords, locality_check
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import Boundaries, BoundarySpec
from evoxels_nn.grid.masks import as_psi
from evoxels_nn.inputs import Spacing
from evoxels_nn.laws.schedule import Schedule, is_table

Quantity = Callable[[System, Tensor, Tensor], Tensor]
_RESERVED = ("u", "t", "dt", "at", "faces", "peak", "derivative")


class Equation(Definition, built_in=True):
    """A PDE ∂u/∂t = rhs(u, t) for states `(batch, channels, *space)`; `pde(u, t)` is ∂u/∂t.

    A subclass passes its coefficients by keyword and gives two hooks, `rhs` and `symbol`. They
    receive a `Grid` with the operators, and the `Coefficients` `c`. Like `bc`, a `mask` from 0 in
    the solid to 1 acts through the grid: nothing crosses its surface, and the solid stays as it is.

    >>> class Fisher(enn.Equation):
    ...     def __init__(self, diffusivity=1.0, rate=1.0, **grid):
    ...         super().__init__(diffusivity=diffusivity, rate=rate, **grid)
    ...     def rhs(self, u, t, grid, c):
    ...         flux = c.faces.diffusivity * grid.gradient(u)
    ...         return grid.divergence(flux) + c.rate * u * (1 - u)
    ...     def symbol(self, u, grid, c):
    ...         return -c.peak.diffusivity * grid.k2
    >>> enn.IMEX(Fisher(bc="neumann"), dt=0.1)(torch.rand(2, 1, 16, 16)).shape
    torch.Size([2, 1, 16, 16])
    """

    def __init__(
        self,
        *,
        channels: int = 1,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
        **coefficients: Coefficient,
    ) -> None:
        super().__init__()
        self.channels = inputs.as_count("channels", channels)
        self.spacing = inputs.as_spacing(spacing)
        self.bc = Boundaries(bc)
        self.coefficient_names = tuple(coefficients)
        for name, value in coefficients.items():
            if name in _RESERVED or hasattr(self, name):
                raise ValueError(f"The coefficient name {name!r} is taken. Choose another.")
            if meant := difflib.get_close_matches(name, ("spacing", "channels", "bc"), 1, 0.8):
                raise TypeError(f"Unknown keyword {name!r}. Did you mean {meant[0]!r}?")
            inputs.store(self, name, value)
            self._check(name, getattr(self, name))
            if is_table(value) and not self._has_components(name):
                inputs.check_range(name, getattr(self, name).values, self.signs.get(name))
        keywords.check_declared(self)

    def prepare(self, u: Tensor, grid: Grid, given: dict[str, Any]) -> dict[str, Resolved | None]:
        """Turn the coefficients into tensors and laws for this state, once per call."""
        return {name: self._resolved(name, value, u) for name, value in given.items()}

    def _resolved(self, name: str, value: Any, u: Tensor) -> Resolved | None:
        if value is None or callable(value):
            return value
        if name in self.vector_coefficients:
            return components.as_vector(name, value, u)
        if name in self.matrix_coefficients:
            return components.as_matrix(name, value, u)
        return resolve(name, value, u)

    def forward(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Coefficient) -> Tensor:
        return self._evaluate(_rate, u, t, coefficients)

    def _evaluate(
        self, quantity: Quantity, u: Tensor, t: float | Tensor, given: dict[str, Any]
    ) -> Tensor:
        """`quantity(system, u, t)`, whether or not `u` is split."""
        if inputs.is_split(u):
            return on_slabs(self._evaluate_on, u, t, given, quantity)
        return self._evaluate_on(u, t, given, quantity, WHOLE)

    def _evaluate_on(
        self, u: Tensor, t: Any, given: dict[str, Any], quantity: Quantity, partition: Partition
    ) -> Tensor:
        with solver_mode(u := self.as_state(u)):
            system = self.bind_on(partition, u, given)
            value = quantity(system, u, system.time(t, u))
        return keep_backward_exact(value, [u, *system.tensors()])

    def _on_grid(self, function: Callable[[Tensor, Grid], Tensor], image: Tensor) -> Tensor:
        """`function(image, grid)`, whether or not `image` is split."""
        if inputs.is_split(image):
            return on_slabs(self._on_grid_of, image, function)
        return self._on_grid_of(image, function, WHOLE)

    def _on_grid_of(self, image: Tensor, function: Callable, partition: Partition) -> Tensor:
        return function(image, self._grid_for(image, partition))

    def as_state(self, u: Tensor) -> Tensor:
        return inputs.as_state(u, type(self).__name__, self.channels)

    def bind(self, u: Tensor, overrides: Mapping[str, Any]) -> System:
        return self._bound(u, overrides, WHOLE)

    def bind_on(self, partition: Partition, u: Tensor, overrides: Mapping[str, Any]) -> System:
        """`bind`, where `u` may be one slab of a volume."""
        if not partition.is_split:
            return self.bind(u, overrides)
        if type(self).bind is not Equation.bind:
            raise TypeError(f"{type(self).__name__} overrides bind, and so cannot be split.")
        system = self._bound(u, overrides, partition)
        locality_check.check_is_local(self, self._bound, u, overrides, partition)
        return system

    def bind_for_steps(
        self, partition: Partition, u: Tensor, t: float | Tensor, overrides: dict[str, Any]
    ) -> System:
        """`bind_on`, with the rates of `self(u, t)` where a user has changed what that does."""
        if not self._changes_forward():
            return self.bind_on(partition, u, overrides)
        if partition.is_split:
            raise TypeError(
                f"{type(self).__name__} has forward hooks or a forward of its own, so it cannot be "
                "stepped on a split volume. Put the change into rhs."
            )
        # A hook may renew a coefficient, as that of torch's pruning does.
        if hooks.has_forward_hooks(self):
            self(u, t, **overrides)
        system = self.bind(u, overrides)
        system.call = overrides
        return system

    def _changes_forward(self) -> bool:
        is_replaced = type(self).forward is not Equation.forward or "forward" in self.__dict__
        return is_replaced or hooks.has_forward_hooks(self)

    def _bound(self, u: Tensor, overrides: Mapping[str, Any], partition: Partition) -> System:
        given = {name: getattr(self, name) for name in self.coefficient_names}
        for name, value in overrides.items():
            if name not in given:
                raise TypeError(
                    f"{type(self).__name__} has no coefficient {name!r}. "
                    f"Choose from {', '.join(given)}."
                )
            given[name] = value
        for name, value in given.items():
            if not isinstance(value, Tensor) or name in self.laws:  # reading a tensor would sync
                self._check(name, value)
        grid = self._grid_for(u, partition)
        is_confined = given.get("mask") is not None and self._is_confined_on(u)
        if is_confined:
            grid = grid.within(as_psi(given["mask"], u))
        if "temperature" in given and not self._has_thermal_noise():
            self._check_temperature_on(u)
        system = self._system(u, grid, given)
        if is_confined and self.is_confined is None:
            system.traits = system.traits.with_unread_mask()
        unsigned = [name for name in system.traits.unsigned if name in given]
        system.unchecked = [name for name in unsigned if isinstance(given[name], Tensor)]
        system.is_thermal = self._is_thermal(given.get("temperature"))
        return system

    def _grid_for(self, u: Tensor, partition: Partition) -> Grid:
        grid = Grid.like(u, inputs.per_axis(self.spacing, u.ndim - 2), self.bc.walls(u), partition)
        grid.defers = partition.lends_planes
        grid.conserving = self.conserves_mass
        return grid

    def _is_confined_on(self, u: Tensor) -> bool:
        return self._try_mask(u) if self.is_confined is None else self.is_confined

    @hooks.fixed_in_graphs
    def _try_mask(self, u: Tensor) -> bool:
        trial = partial(keywords.mask_confines, self, u, self._system_on_trial)
        return remembered(self, "mask confines", trial)

    @hooks.fixed_in_graphs
    def _check_temperature_on(self, u: Tensor) -> bool:
        trial = partial(keywords.check_temperature, self, u, self._system_on_trial)
        remembered(self, "temperature", trial)
        return True

    def _system_on_trial(self, u: Tensor, given: dict[str, Any]) -> System:
        grid = self._grid_for(u, WHOLE)
        if "mask" in given:
            grid = grid.within(torch.ones_like(u[:1, :1]))
        return self._system(u, grid, given)

    def _system(self, u: Tensor, grid: Grid, given: dict[str, Any]) -> System:
        return System(self, grid, self.prepare(u, grid, given))

    def _has_components(self, name: str) -> bool:
        return name in self.vector_coefficients or name in self.matrix_coefficients

    def _check(self, name: str, value: Any) -> None:
        is_law = callable(value) and not isinstance(value, Schedule)
        if name in self.laws and not (value is None or is_law):
            raise TypeError(f"{name} must be a function of the state, such as an enn.laws law.")
        if is_law:
            check_law(name, value)
        if is_table(value) and self._has_components(name) and value.values.ndim == 2:
            raise ValueError(
                f"{name} has components, and the second axis of a table's values is the batch. "
                "Give them as (times, 1, components)."
            )
        if isinstance(value, (str, bool, dict)) or (value is None and name in self.signs):
            raise TypeError(f"{name} is {value!r}. Give a number, a tensor or a law.")
        has_components = self._has_components(name)
        if has_components and _holds_tensors(value):
            raise TypeError(
                f"{name} is a list with tensors in it, which would be neither saved nor learned. "
                "Stack them into one tensor."
            )
        inputs.check_range(name, value, None if has_components else self.signs.get(name))

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in (*self.coefficient_names, "spacing")}
        shown = {n: x for n, x in values.items() if x is not None and not isinstance(x, nn.Module)}
        return ", ".join(f"{name}={inputs.describe(value)}" for name, value in shown.items())


def _rate(system: System, u: Tensor, t: Tensor) -> Tensor:
    return system.rate_of_state(u, t)


def _holds_tensors(value: object) -> bool:
    entries = value if isinstance(value, (list, tuple)) else ()
    return any(isinstance(entry, Tensor) or _holds_tensors(entry) for entry in entries)
