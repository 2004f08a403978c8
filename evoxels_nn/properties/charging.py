"""Ions that enter the pores through the separator, at the low end of the first axis.

A u = f, with A = −∇·(D∇) + s·c and u = 0 on the separator. The true u maximises 2⟨fu⟩ − ⟨uAu⟩,
and the maximum is ⟨fu⟩. The shared solver minimises its reciprocal.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import BufferPool, temporary
from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.backend.kernels import conduction
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import over_space, safe_divide, space_mean
from evoxels_nn.grid.boundaries import CLOSED, Wall
from evoxels_nn.properties.conduction import Conduction, NativeConduction
from evoxels_nn.solvers.base import Outcome
from evoxels_nn.solvers.cg import TYPICAL_WORK, flatness_of, iterate
from evoxels_nn.solvers.potential import PotentialSolver
from evoxels_nn.solvers.stopping import Medium

_SEPARATOR = Wall("face"), Wall("neumann")
_CAUTION = 0.2  # a dead end counts, and one behind a narrow neck has a far smaller eigenvalue


def electrode_grid(like: Tensor, spacing: tuple[float, ...]) -> Grid:
    return Grid.like(like, spacing, (_SEPARATOR, *[CLOSED] * (len(spacing) - 1)))


class Charging:
    """The operator for one D. `aim` sets the source, and the shift s·c."""

    source: Tensor

    def __init__(self, diffusivity: Tensor, spacing: tuple[float, ...], compiled: Compiled) -> None:
        self.grid, self.diffusivity = electrode_grid(diffusivity, spacing), diffusivity
        self.is_native = compiled is not True and conduction.supports(diffusivity)
        kind = NativeConduction if self.is_native else Conduction
        self._closed, self._compiled = kind(self.grid.no_flux, diffusivity), compiled
        self._to_separator = 2 * diffusivity[:, :, :1] / spacing[0] ** 2
        self._shift: Tensor | None = None
        self._solver = PotentialSolver(replace(self._closed.lattice(), held=(True, False)), True)

    def tensors(self) -> list[Tensor]:
        return [self.diffusivity, self.source, *([] if self._shift is None else [self._shift])]

    def respond(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """−Ap, and ⟨pAp⟩."""
        change, curvature = self._closed.respond(direction)
        outflow = self._to_separator * direction[:, :, :1]
        change[:, :, :1] -= outflow
        curvature = curvature + space_mean(outflow * direction[:, :, :1]) / self.grid.shape[0]
        if self._shift is None:
            return change, curvature
        stored = torch.mul(self._shift, direction, out=temporary(direction, direction.shape))
        return change.sub_(stored), curvature + space_mean(stored.mul_(direction))

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        smoothed = self.grid.spectra.filter(residual, self._inverse)
        return smoothed, _mean_product(residual, smoothed)

    def imbalance(self, w: Tensor) -> tuple[Tensor, Tensor]:
        change, curvature = self.respond(w)
        gain = 2 * _mean_product(self.source, w) - curvature
        return change.add_(self.source), safe_divide(gain.sign(), gain)

    def aim(self, source: Tensor, shift: Tensor | None) -> None:
        self._given = source
        self._shift = shift
        self._solver.set_sink(shift)
        k2 = self.grid.spectra.fit(self.grid.k2)
        if shift is not None:
            k2 = k2 + over_space(space_mean(shift) / space_mean(self.diffusivity), source)
        self._inverse = k2.reciprocal_()
        # With ⟨f M⁻¹f⟩ = 1, the reciprocal of the gain is an effective diffusivity.
        self._smoothed, self._size = self.precondition(source)
        self.source = safe_divide(source, over_space(self._size.sqrt(), source))

    def in_float64(self) -> "Charging":
        precise = Charging(self.diffusivity.double(), self.grid.spacing, self._compiled)
        precise.aim(self._given.double(), self._shift)
        return precise

    def improve(self, u: Tensor, rtol: float, max_iterations: int) -> Outcome:
        """The energy of the outcome is ⟨fu⟩. A guess that gains nothing is dropped."""
        is_useful = u.any() and self.imbalance(self._stretch(u))[1].gt(0).eq(self._size > 0).all()
        if not is_useful:
            self._stretch(u.copy_(self._smoothed))
        del self._smoothed
        mode = False if self.is_native else self._compiled
        kind = self.grid.bases, self.grid.spacing, self._shift is None
        advance = Compiler(mode, u, kind, TYPICAL_WORK).choose(iterate)
        flatness = flatness_of(self.grid.spacing, u)
        media = [Medium(*each, flatness, _CAUTION) for each in self._closed.weakest()]
        steps = self.imbalance, partial(advance, self)
        # A shifted solve only adds to a basis, whose result is judged on its own.
        proves = self._shift is None
        with BufferPool().in_use():
            outcome = self._solver.minimise(u, rtol, max_iterations, *steps, media, proves)
        if proves:  # then ⟨fu⟩ is the gain, with its quadratic error
            self._stretch(u)
        u.mul_(over_space(self._size.sqrt(), u))
        return outcome._replace(energy=safe_divide(self._size, outcome.energy))

    def _stretch(self, u: Tensor) -> Tensor:
        """In place, by the factor that gains the most."""
        best = safe_divide(space_mean(self.source * u), self.respond(u)[1])
        return u.mul_(over_space(best, u))


def _mean_product(a: Tensor, b: Tensor) -> Tensor:
    return space_mean(torch.mul(a, b, out=temporary(a, a.shape)))


def conduction_slope(grid: Grid, diffusivity: Tensor, u: Tensor) -> Tensor:
    """The derivative of Σ D|∇u|² with respect to D, and 0 where nothing conducts."""
    slope, result = grid.gradient(u), torch.zeros_like(u)
    for axis in range(grid.ndim):
        for side, jump in enumerate(slope.along(axis)):
            other = grid.no_flux.neighbour(diffusivity, axis, side)
            result += 2 * (safe_divide(other, diffusivity + other) * jump) ** 2
    return result * (diffusivity > 0)
