"""What the class of an equation declares, and the hooks that it defines."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.equations.coefficients import TAKES_TIME, Coefficients
from evoxels_nn.grid import Boundaries, Grid
from evoxels_nn.inputs import is_number


class Diagnostic(NamedTuple):
    """A sign that a result is wrong."""

    applies: Tensor  # stays on the device
    message: str  # names the cause and the remedy; it may hold {dt:g} and {start}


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


class Definition(nn.Module):
    """The part of `Equation` that a subclass fills in."""

    bc: Boundaries
    coefficient_names: tuple[str, ...]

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
        return type(self).thermal_noise is not Definition.thermal_noise

    def _is_thermal(self, temperature: Any) -> bool:
        """Whether a step at this temperature may draw noise."""
        is_cold = temperature is None or (is_number(temperature) and temperature == 0)
        return self._has_thermal_noise() and not is_cold

    def _decay_beside_symbol(self, u: Tensor, grid: Grid, c: Coefficients) -> tuple[Tensor, Tensor]:
        """r and q, such that `reaction_rate` is r + q·k² for a mode."""
        zero = u.new_zeros(())
        rate = grid.peak(self.reaction_rate(u, grid, c) + zero)
        if self.conserves_mass and not self._has_thermal_noise():
            return zero, rate / grid.finest_mode().k2.clamp(min=torch.finfo(u.dtype).tiny)
        return rate, zero

    def _diagnose_noise(self, grid: Grid, c: Coefficients) -> list[Diagnostic]:
        return []

    def _storage(self, c: Coefficients) -> Tensor | None:
        """The state over that which diffuses, if they differ by a field."""
        return None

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
