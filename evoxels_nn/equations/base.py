"""The base class of all equations."""

import difflib
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.precision import keep_backward_exact, solver_mode
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import on_slabs
from evoxels_nn.equations import components
from evoxels_nn.equations.coefficients import (
    TAKES_TIME,
    Coefficient,
    Coefficients,
    Resolved,
    check_law,
    resolve,
)
from evoxels_nn.equations.system import System
from evoxels_nn.equations.trials import keywords, locality_check
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import Boundaries, BoundarySpec
from evoxels_nn.grid.masks import as_psi
from evoxels_nn.inputs import (
    Spacing,
    as_count,
    as_spacing,
    as_state,
    check_range,
    describe,
    is_number,
    is_split,
    per_axis,
    store,
)
from evoxels_nn.laws.schedule import Schedule, is_table

_RESERVED = ("u", "t", "dt", "at", "faces", "peak", "derivative")


class Extremes(NamedTuple):
    """The smallest and largest value of a state, as 0-d tensors."""

    low: Tensor
    high: Tensor

    def span(self) -> Tensor:
        """The width of the range, and for a uniform state that of its rounding."""
        return self.high - self.low + 1e-4 * (self.low.abs() + self.high.abs())

    def union(self, other: "Extremes") -> "Extremes":
        return Extremes(torch.minimum(self.low, other.low), torch.maximum(self.high, other.high))

    def beyond(self, other: "Extremes") -> Tensor:
        """How far this range reaches outside the other."""
        return torch.maximum(other.low - self.low, self.high - other.high)


class Equation(nn.Module):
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

    signs: ClassVar[Mapping[str, str]] = {}
    """Coefficients that must be "positive" or "non-negative"."""

    laws: ClassVar[tuple[str, ...]] = ()
    """Coefficients that mean something only as a function of the state."""

    conserves_mass: ClassVar[bool] = False
    """True if nothing crosses even a Dirichlet wall. Spectral steppers then see to that."""

    vector_coefficients: ClassVar[tuple[str, ...]] = ()
    """Coefficients with one component per axis."""

    matrix_coefficients: ClassVar[tuple[str, ...]] = ()
    """Coefficients with one entry per pair of channels."""

    is_confined: ClassVar[bool | None] = None
    """Whether `mask` confines the grid. By default it does, unless the hooks read it themselves."""

    self_contained: ClassVar[bool] = False
    """True if the hooks read no variable or generator outside the equation's attributes."""

    _takes_time: ClassVar[tuple[str, ...]] = TAKES_TIME
    _supply: ClassVar[str] = "source"  # the coefficient that is a rate of the state itself
    _stiffness_varies: ClassVar[bool] = False  # with the state, even if no coefficient is a law
    _if_not_finite: ClassVar[str] = "Check it, or lower dt."
    _eager_cost: ClassVar[float] = 1.0  # per value, against Cahn–Hilliard; guides compiled="auto"
    _in_symbol: ClassVar[tuple[str, ...]] = ()  # never negative; the symbol takes their peak
    _is_built_in: ClassVar[bool] = True

    def __init_subclass__(cls, built_in: bool = False, **options: Any) -> None:
        """The hooks of the library's own equations need no trials. A subclass's do again."""
        super().__init_subclass__(**options)
        cls._is_built_in = built_in

    def __init__(
        self,
        *,
        channels: int = 1,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
        **coefficients: Coefficient,
    ) -> None:
        super().__init__()
        self.channels = as_count("channels", channels)
        self.spacing = as_spacing(spacing)
        self.bc = Boundaries(bc)
        self.coefficient_names = tuple(coefficients)
        for name, value in coefficients.items():
            if name in _RESERVED or hasattr(self, name):
                raise ValueError(f"The coefficient name {name!r} is taken. Choose another.")
            if meant := difflib.get_close_matches(name, ("spacing", "channels", "bc"), 1, 0.8):
                raise TypeError(f"Unknown keyword {name!r}. Did you mean {meant[0]!r}?")
            store(self, name, value)
            self._check(name, getattr(self, name))
            if is_table(value) and not self._has_components(name):
                check_range(name, getattr(self, name).values, self.signs.get(name))
        keywords.check_declared(self)

    def rhs(self, u: Tensor, t: Tensor, grid: Grid, c: Coefficients, /) -> Tensor:
        """∂u/∂t, shaped like `u`. `t` broadcasts against `u`."""
        raise NotImplementedError(f"{type(self).__name__} must define rhs(self, u, t, grid, c).")

    def symbol(self, u: Tensor, grid: Grid, c: Coefficients, /) -> Tensor:
        """The stiff linear part as a function of `grid.k2`: −D·k² for diffusion."""
        raise NotImplementedError(f"{type(self).__name__} must define symbol(self, u, grid, c).")

    def reaction_rate(self, u: Tensor, grid: Grid, c: Coefficients, /) -> Tensor | float:
        """The fastest decay that `symbol` leaves out. Explicit steppers add it to their bound."""
        return 0.0

    def thermal_noise(self, u: Tensor, grid: Grid, c: Coefficients, /) -> Tensor:
        """The random part of ∂u/∂t, from `grid.white_noise` or `grid.conserved_noise`.

        Steppers add it unless the coefficient `temperature` is 0.
        """
        raise NotImplementedError

    def _has_thermal_noise(self) -> bool:
        return type(self).thermal_noise is not Equation.thermal_noise

    def _decay_beside_symbol(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        """`reaction_rate`, for each mode if that is known."""
        return grid.peak(self.reaction_rate(u, grid, c) + u.new_zeros(()))

    def _thermal_doubts(self, grid: Grid, c: Coefficients) -> list[tuple[Tensor, str]]:
        return []

    def _needs_float64(self, dt: Any, steps: int, overrides: Mapping[str, Any]) -> bool:
        """Whether a rollout of a float32 state must add up its steps in float64."""
        return False

    def _check_run(self, u: Tensor, grid: Grid, c: Coefficients, duration: Tensor) -> None:
        """Refuse a run that cannot end well. It may read from the device."""

    def overshoots(
        self, start: Extremes, first: Extremes, ever: Extremes, grid: Grid, c: Coefficients, /
    ) -> Tensor | None:
        """Whether the ranges at the start, after one step and overall show too large a step."""
        return None

    def _explicit_decay(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor | None:
        """`reaction_rate`, if it limits the spectral steppers too and `overshoots` cannot tell."""
        return None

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
        if is_split(u):
            return on_slabs(self._rate_at, u, t, coefficients)
        return self._rate_at(u, t, coefficients, WHOLE)

    def _rate_at(
        self, u: Tensor, t: float | Tensor, given: dict[str, Any], partition: Partition
    ) -> Tensor:
        with solver_mode(u := self.as_state(u)):
            system = self.bind_on(partition, u, given)
            rate = system.rate_of_state(u, system.time(t, u))
        return keep_backward_exact(rate, [u, *system.tensors()])

    def as_state(self, u: Tensor) -> Tensor:
        return as_state(u, type(self).__name__, self.channels)

    def bind(self, u: Tensor, overrides: Mapping[str, Any]) -> System:
        return self._bound(u, overrides, WHOLE)

    def bind_on(self, partition: Partition, u: Tensor, overrides: Mapping[str, Any]) -> System:
        """`bind`, where `u` may be one slab of a volume."""
        if not partition.is_split:
            return self.bind(u, overrides)
        if type(self).bind is not Equation.bind:
            raise TypeError(f"{type(self).__name__} overrides bind, and so cannot be split.")
        system = self._bound(u, overrides, partition)
        locality_check.check_is_local(self, u, overrides, partition)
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
        temperature = given.get("temperature")
        is_cold = temperature is None or (is_number(temperature) and temperature == 0)
        system.is_thermal = self._has_thermal_noise() and not is_cold
        return system

    def _grid_for(self, u: Tensor, partition: Partition) -> Grid:
        grid = Grid.like(u, per_axis(self.spacing, u.ndim - 2), self.bc.walls(u), partition)
        grid.defers = partition.lends_planes
        grid.conserving = self.conserves_mass
        return grid

    def _is_confined_on(self, u: Tensor) -> bool:
        return self._try_mask(u) if self.is_confined is None else self.is_confined

    @hooks.fixed_in_graphs
    def _try_mask(self, u: Tensor) -> bool:
        return keywords.mask_confines(self, u)

    @hooks.fixed_in_graphs
    def _check_temperature_on(self, u: Tensor) -> bool:
        keywords.check_temperature(self, u)
        return True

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
        check_range(name, value, None if has_components else self.signs.get(name))

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in (*self.coefficient_names, "spacing")}
        return ", ".join(
            f"{name}={describe(value)}"
            for name, value in values.items()
            if value is not None and not isinstance(value, nn.Module)
        )


def _holds_tensors(value: object) -> bool:
    entries = value if isinstance(value, (list, tuple)) else ()
    return any(isinstance(entry, Tensor) or _holds_tensors(entry) for entry in entries)
