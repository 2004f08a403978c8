"""The base class of all equations, and an equation bound to one call's input."""

import difflib
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.backend.gradients import keep_backward_exact
from evoxels_nn.backend.surroundings import RandomState, is_library
from evoxels_nn.equations.coefficients import (
    TAKES_TIME,
    Coefficient,
    Coefficients,
    Resolved,
    Traits,
    resolve,
    takes_time,
)
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import Boundaries, BoundarySpec
from evoxels_nn.grid.deferred import ChangedInPlaceError
from evoxels_nn.grid.derived import DerivedFields
from evoxels_nn.inputs import (
    Spacing,
    as_count,
    as_spacing,
    as_state,
    broadcastable,
    check_range,
    describe,
    per_axis,
    solver_mode,
    store,
)
from evoxels_nn.laws.base import is_pointwise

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
    receive a `Grid` with the operators, and the `Coefficients` `c`.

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

    _eager_cost: ClassVar[float] = 1.0  # per value, against Cahn–Hilliard; guides compiled="auto"
    _in_symbol: ClassVar[tuple[str, ...]] = ()  # never negative; the symbol takes their peak
    _is_built_in: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._is_built_in = is_library(cls)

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

    def rhs(self, u: Tensor, t: Tensor, grid: Grid, c: Coefficients, /) -> Tensor:
        """∂u/∂t, shaped like `u`. `t` broadcasts against `u`."""
        raise NotImplementedError(f"{type(self).__name__} must define rhs(self, u, t, grid, c).")

    def symbol(self, u: Tensor, grid: Grid, c: Coefficients, /) -> Tensor:
        """The stiff linear part as a function of `grid.k2`: −D·k² for diffusion."""
        raise NotImplementedError(f"{type(self).__name__} must define symbol(self, u, grid, c).")

    def reaction_rate(self, u: Tensor, grid: Grid, c: Coefficients, /) -> Tensor | float:
        """The fastest decay that `symbol` leaves out. Explicit steppers add it to their bound."""
        return 0.0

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
        return {name: None if v is None else resolve(name, v, u) for name, v in given.items()}

    def forward(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Coefficient) -> Tensor:
        with solver_mode(u := self.as_state(u)):
            system = self.bind(u, coefficients)
            rate = system.rhs(u, broadcastable("t", t, u, fields=False))
        return keep_backward_exact(rate, [u, *system.tensors()])

    def as_state(self, u: Tensor) -> Tensor:
        return as_state(u, type(self).__name__, self.channels)

    def bind(self, u: Tensor, overrides: Mapping[str, Any]) -> "System":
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
        grid = Grid.like(u, per_axis(self.spacing, u.ndim - 2), self.bc.walls(u))
        grid.conserving = self.conserves_mass
        system = System(self, grid, self.prepare(u, grid, given))
        unsigned = [name for name in system.traits.unsigned if name in given]
        system.unchecked = [name for name in unsigned if isinstance(given[name], Tensor)]
        return system

    def _check(self, name: str, value: object) -> None:
        if name in self.laws and not (value is None or callable(value)):
            raise TypeError(f"{name} must be a function of the state, such as an enn.laws law.")
        if isinstance(value, (str, bool, dict)) or (value is None and name in self.signs):
            raise TypeError(f"{name} is {value!r}. Give a number, a tensor or a law.")
        check_range(name, value, self.signs.get(name))

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in (*self.coefficient_names, "spacing")}
        return ", ".join(
            f"{name}={describe(value)}"
            for name, value in values.items()
            if value is not None and not isinstance(value, nn.Module)
        )


class System:
    """An equation with its grid and coefficients fixed for one call: what steppers integrate."""

    def __init__(self, pde: Equation, grid: Grid, values: dict[str, Resolved | None]) -> None:
        self.pde, self.grid, self.values = pde, grid, values
        laws = [name for name in TAKES_TIME if callable(values.get(name))]
        unsigned = [*pde.signs, *[name for name in pde._in_symbol if name not in pde.signs]]
        self.traits = Traits(tuple(unsigned), tuple(n for n in laws if takes_time(values[n])))
        self.unchecked: list[str] = []  # unsigned coefficients that were given as tensors
        self.noise: RandomState | None = None  # from which every stage of a step draws

    @property
    def runs_users_code(self) -> bool:
        laws = [value for value in self.values.values() if callable(value)]
        return not (self.pde._is_built_in and all(is_pointwise(law) for law in laws))

    def coefficients(self, u: Tensor, t: Tensor) -> Coefficients:
        return Coefficients(self.values, u, t, self.grid, self.traits)

    def _rate(self, t: Tensor, u: Tensor, grid: Grid) -> Tensor:
        return self.pde.rhs(u, t, grid, Coefficients(self.values, u, t, grid, self.traits))

    def _rate_on_fitting_grid(self, u: Tensor, t: Tensor) -> Tensor:
        if not torch.compiler.is_compiling() and self.noise is not None:
            self.noise.rewind()
        grid = self.grid
        if not (self.pde._is_built_in or grid.is_sealed):
            grid = grid.asking(DerivedFields(partial(self._rate, t), u, grid))
        return self._rate(t, u, grid)

    def rhs(self, u: Tensor, t: Tensor) -> Tensor:
        try:
            rate = self._rate_on_fitting_grid(u, t)
        except ChangedInPlaceError:
            self.grid.defers = False
            rate = self._rate_on_fitting_grid(u, t)
        if rate.shape != u.shape:
            raise ValueError(
                f"{type(self.pde).__name__}.rhs returned the shape {tuple(rate.shape)} for a state "
                f"of shape {tuple(u.shape)}. They must be equal."
            )
        return rate

    def symbol(self, u: Tensor, t: Tensor) -> Tensor:
        return self.symbol_on(self.grid, u, self.coefficients(u, t))

    def symbol_on(self, grid: Grid, u: Tensor, c: Coefficients) -> Tensor:
        symbol, name = self.pde.symbol(u, grid, c), f"{type(self.pde).__name__}.symbol"
        if isinstance(symbol, (int, float)):
            return u.new_full((), symbol)
        if not isinstance(symbol, Tensor) or symbol.is_complex():
            raise TypeError(
                f"{name} must return a real tensor, since the spectral bases are real. Give the "
                "damping alone, such as -c.peak.diffusivity * grid.k2. Advection and dispersion "
                "belong in rhs only, and limit dt."
            )
        sizes = zip(symbol.shape[::-1], u.shape[::-1], strict=False)
        if symbol.ndim > u.ndim or not all(m == 1 or m == n for m, n in sizes):
            raise ValueError(
                f"{name} returned the shape {tuple(symbol.shape)}, which does not broadcast to a "
                f"state of shape {tuple(u.shape)}. For one symbol per channel, join them with "
                "torch.cat(symbols, dim=1)."
            )
        return symbol

    def spectral_radius(self, u: Tensor, t: Tensor) -> Tensor:
        """A bound on the fastest decay rate of each sample, `(batch,)`."""
        c = self.coefficients(u, t)
        stiff = self.symbol_on(self.grid.finest_mode(), u, c).abs()
        rate = stiff + self.pde.reaction_rate(u, self.grid, c)
        return (rate + u.new_zeros(u.shape[:1] + (1,) * (u.ndim - 1))).flatten(1).amax(1)

    def tensors(self) -> list[Tensor]:
        """Every tensor known to enter the right-hand side, other than the state."""
        found: list[Any] = self.grid.wall_values()
        for value in self.values.values():
            found += [*value.parameters()] if isinstance(value, nn.Module) else [value]
        return [value for value in found if isinstance(value, Tensor)]
