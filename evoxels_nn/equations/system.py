"""An equation bound to one call's input."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.backend.captured import RandomState
from evoxels_nn.backend.clock import just_before
from evoxels_nn.backend.compile.compilation import Compiler
from evoxels_nn.backend.transforms.fourier import Fourier
from evoxels_nn.backend.transforms.spectra import Spectra
from evoxels_nn.equations.coefficients import Coefficients, Resolved, Traits, takes_time
from evoxels_nn.equations.definition import Definition, Diagnostic
from evoxels_nn.grid import Grid, waves
from evoxels_nn.grid.deferred import ChangedInPlaceError
from evoxels_nn.grid.derived import DerivedFields
from evoxels_nn.inputs import broadcastable
from evoxels_nn.laws.base import is_pointwise
from evoxels_nn.laws.schedule import Schedule, is_table

_LEAST_IN_FLOAT32 = 1e-16


class System:
    """An equation with its grid and coefficients fixed for one call: what steppers integrate."""

    has_spectrum = True

    def __init__(self, pde: Definition, grid: Grid, values: dict[str, Resolved | None]) -> None:
        self.pde = pde
        self.grid = grid
        self.values = values
        vectors = tuple(pde.vector_coefficients)
        matrices = tuple(pde.matrix_coefficients)
        sources = (*pde._takes_time, *vectors)
        unsigned = [*pde.signs, *[name for name in pde._in_symbol if name not in pde.signs]]
        unsigned = [name for name in unsigned if name not in (*vectors, *matrices)]
        timed = tuple(name for name, law in values.items() if takes_time(law, name in sources))
        self.traits = Traits(tuple(unsigned), timed, vectors, matrices)
        self.is_thermal = False
        self.stabiliser: Tensor | None = None  # a spectral stepper's factor on the symbol
        self.takes_waves = False  # whether the stepper takes a complex symbol
        self.unchecked: list[str] = []  # unsigned coefficients that were given as tensors
        self.noise: RandomState | None = None  # from which every stage of a step draws
        self.call: dict[str, Any] | None = None  # its keywords, if rates must come from `pde(...)`

    def laws(self) -> list[Any]:
        return [value for value in self.values.values() if callable(value)] + self.grid.wall_laws()

    def tables(self) -> list[Schedule]:
        return [law for law in self.laws() if is_table(law)]

    @property
    def runs_users_code(self) -> bool:
        is_ours = self.pde._is_built_in and self.call is None
        return not (is_ours and all(is_pointwise(law) or is_table(law) for law in self.laws()))

    @property
    def may_read_time(self) -> bool:
        return self.runs_users_code or len(self.tables()) > 0

    @property
    def stiffens_with_time(self) -> bool:
        scheduled = [name for name, value in self.values.items() if isinstance(value, Schedule)]
        return any(name not in self.pde._takes_time for name in (*scheduled, *self.traits.timed))

    def time(self, t: float | Tensor, u: Tensor) -> Tensor:
        """`t` for a single evaluation. A table reads it as exactly as it was given."""
        dtype = u.dtype
        if self.tables() and not self.runs_users_code:
            dtype = t.dtype if isinstance(t, Tensor) and t.is_floating_point() else torch.float64
        return broadcastable("t", t, u, fields=False, dtype=dtype)

    def later(self, t: Tensor, delay: Tensor) -> Tensor:
        """The time of a stage. A step that ends at a jump in a table does not see beyond that."""
        if any(table.interpolation == "previous" for table in self.tables()):
            return just_before(t, delay)
        return t + delay.to(t.dtype)

    def coefficients(self, u: Tensor, t: Tensor) -> Coefficients:
        return Coefficients(self.values, u, t, self.grid.at(t, u), self.traits)

    # A state may hold more than what evolves. See `GrainGrowth`.

    def evolving(self, state: Tensor) -> Tensor:
        return state

    def for_scheme(self, compiler: Compiler) -> Compiler:
        """A system that compiles its own parts leaves the scheme none."""
        return compiler

    def begin_step(self, state: Tensor) -> Tensor:
        return state

    def end_step(self, u: Tensor) -> Tensor:
        return u

    def rate_of_state(self, state: Tensor, t: Tensor) -> Tensor:
        return self.rhs(state, t)

    def diagnose_start(self, u: Tensor, t: Tensor, dt: Tensor) -> list[Diagnostic]:
        if not self.is_thermal:
            return []
        return self.pde._diagnose_noise(self.grid, self.coefficients(u, t))

    def diagnose_result(self, state: Tensor) -> list[Diagnostic]:
        return []

    def thermal_noise(self, u: Tensor, t: Tensor) -> Tensor:
        grid, values = self.grid.at(t, u), self.values
        c = Coefficients(values, u, t, grid, self.traits)
        if math.prod(grid.spacing) * min(grid.spacing) ** 2 < _LEAST_IN_FLOAT32:
            # The variance is about volume·h²/dt. A factor in float64 carries the whole product.
            temperature = c.temperature.double()[(None,) * (u.ndim - c.temperature.ndim)]
            c = Coefficients(values | {"temperature": temperature}, u, t, grid, self.traits)
            grid.defers = False
        return grid.inside(self.pde.thermal_noise(u, grid, c)).to(u.dtype)

    def rhs(self, u: Tensor, t: Tensor) -> Tensor:
        self._rewind_noise()
        if self.call is not None:
            return self.evolving(self.pde(self.end_step(u), t, **self.call))
        try:
            rate = self._rate(u, t)
        except ChangedInPlaceError:
            self.grid.defers = False
            self._rewind_noise()
            rate = self._rate(u, t)
        if rate.shape != u.shape:
            raise ValueError(
                f"{type(self.pde).__name__}.rhs returned the shape {tuple(rate.shape)} for a state "
                f"of shape {tuple(u.shape)}. They must be equal."
            )
        return self.grid.inside(rate if t.dtype == u.dtype else rate.to(u.dtype))

    def _rate(self, u: Tensor, t: Tensor) -> Tensor:
        grid = self.grid.at(t, u)
        if not (self.pde._is_built_in or grid.is_sealed):
            grid = grid.asking(DerivedFields(partial(self._rate_at_wall, t), u, grid))
        return self.pde.rhs(u, t, grid, Coefficients(self.values, u, t, grid, self.traits))

    def _rate_at_wall(self, t: Tensor, u: Tensor, grid: Grid) -> Tensor:
        return self.pde.rhs(u, t, grid, Coefficients(self.values, u, t, grid, self.traits))

    def _rewind_noise(self) -> None:
        if not torch.compiler.is_compiling() and self.noise is not None:
            self.noise.rewind()

    def symbol(self, u: Tensor, t: Tensor) -> Tensor:
        return self.symbol_on(self.grid, u, self.coefficients(u, t))

    def smooth_symbol(self, u: Tensor, t: Tensor, grid: Grid | None = None) -> Tensor:
        """The symbol that a spectral step filters with. No limit of stability may rest on it."""
        c = Coefficients(self.values, u, t, self.grid.at(t, u), self.traits, smooths=True)
        return self.symbol_on(self.grid if grid is None else grid, u, c)

    def stabilised(self, symbol: Tensor) -> Tensor:
        return symbol if self.stabiliser is None else self.stabiliser * symbol

    def implicit_part(self, u: Tensor, t: Tensor) -> tuple[Spectra | Fourier, Tensor]:
        """The transforms in which the symbol is diagonal, and its stabilised values there."""
        spectra, symbol = self._diagonalised(u, t)
        return spectra, self.stabilised(spectra.fit(symbol))

    def _diagonalised(self, u: Tensor, t: Tensor) -> tuple[Spectra | Fourier, Tensor]:
        grid = self.grid if self.pde._is_built_in else self.grid.as_given
        symbol = self.smooth_symbol(u, t, grid)
        if not (symbol.is_complex() or grid.has_given_waves):
            return grid.spectra, symbol
        return waves.transforms_for_symbol(grid), waves.in_precision_of(u, symbol)

    def check_symbol_keeps_real(self, u: Tensor, t: Tensor) -> None:
        spectra, symbol = self._diagonalised(u, t)
        if isinstance(spectra, Fourier):
            waves.check_keeps_real(spectra, symbol, f"{type(self.pde).__name__}.symbol")

    def symbol_on(self, grid: Grid, u: Tensor, c: Coefficients) -> Tensor:
        symbol, name = self.pde.symbol(u, grid, c), f"{type(self.pde).__name__}.symbol"
        if isinstance(symbol, (int, float)):
            return u.new_full((), symbol)
        if not isinstance(symbol, Tensor):
            raise TypeError(f"{name} must return a tensor, such as -c.peak.diffusivity * grid.k2.")
        if symbol.is_complex():
            waves.check_has_waves(grid, f"The complex result of {name}")
        if symbol.is_complex() and not self.takes_waves:
            raise TypeError(
                f"{name} is complex, and this solver needs a real one. Use ETDRK, IMEX, or a "
                "Runge–Kutta method of order 4 or more, without thermal noise."
            )
        sizes = zip(symbol.shape[::-1], (*u.shape[:2], *grid.spectra.shape)[::-1], strict=False)
        if symbol.ndim > u.ndim or not all(m == 1 or m == n for m, n in sizes):
            raise ValueError(
                f"{name} returned the shape {tuple(symbol.shape)}, which does not broadcast to a "
                f"state of shape {tuple(u.shape)}. For one symbol per channel, join them with "
                "torch.cat(symbols, dim=1)."
            )
        return symbol

    def spectral_radius(self, u: Tensor, t: Tensor) -> Tensor:
        """An estimate from above of the fastest decay rate of each sample, `(batch,)`."""
        c = self.coefficients(u, t)
        stiff = self.symbol_on(self.grid.finest_mode(), u, c).abs()
        rate = self.grid.inside(stiff + self.pde.reaction_rate(u, self.grid.at(t, u), c))
        each = rate + u.new_zeros(u.shape[:1] + (1,) * (u.ndim - 1))
        return self.grid.peak(each).flatten(1).amax(1)

    def tensors(self) -> list[Tensor]:
        """Every tensor known to enter the right-hand side, other than the state."""
        found: list[Any] = [*self.grid.wall_values(), self.stabiliser]
        found += self.grid.confinement.tensors() if self.grid.confinement else []
        for value in (*self.values.values(), *self.grid.wall_laws()):
            found += [*value.parameters()] if isinstance(value, nn.Module) else [value]
        return [value for value in found if isinstance(value, Tensor)]
