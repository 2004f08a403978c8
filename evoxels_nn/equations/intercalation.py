"""A phase-separating electrode material under a set current."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.backend.devices import can_read, largest_on_host
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import Coefficient, Coefficients, is_uniform
from evoxels_nn.equations.definition import Extremes
from evoxels_nn.equations.phase_field import slope_of
from evoxels_nn.equations.system import System
from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import BoundarySpec
from evoxels_nn.inputs import Spacing, check_choice
from evoxels_nn.laws.base import is_pointwise
from evoxels_nn.laws.schedule import is_table

_ROUNDING = 1e-4
_EMPTY = 1e-6  # a law is evaluated no nearer to 0 and 1
_LEAST_GAIN = 1e-5  # of filling in a step, which float32 adds up to about 0.3%
_LEAST_CHANGE = 1e-6  # of filling in a rollout, which its float32 result still shows
_OFF_CENTRE = 1.0  # f′(½), in kT


class _Potential(NamedTuple):
    """m = `level` + `excess` is the chemical potential beyond that of an ideal solution."""

    excess: Tensor
    level: Tensor  # per sample; without it, the exponential of some volts would overflow
    reference: Tensor | None  # the excess at which j₀ is k₀√(c(1−c)); None stands for 0


class Intercalation(Equation, built_in=True):
    """∂c/∂t = ∇·(D c(1−c) ∇μ), with μ = f′(c) − κ∇²c, for the filling c of a solid.

    The state is `(batch, 1, *space)`, and energies count in kT. On the solid's surface the inflow
    is 2j₀·sinh(−(V + μ)/2). That is Butler–Volmer kinetics with α = ½, at the one voltage V which
    gives the current. Step it with `RKC`.

    Args:
        mask: the solid, a field `(batch or 1, 1, *space)` from 0 to 1. Around it is electrolyte.
        current: d⟨c⟩/dt over the solid, or a `Schedule` or a function of c and t that gives it. A
            discharge is positive.
        interaction: Ω in f = c ln c + (1−c) ln(1−c) + Ω c(1−c). Above 2 the solid separates.
        gradient_penalty: κ.
        rate_constant: k₀.
        diffusivity: D.
        free_energy: a law in place of all of f, logarithms included.
        spacing: the voxel size.
        bc: "periodic" or "neumann".
        kinetics: "concentration" has j₀ = k₀√(c(1−c)), as cell models have. "activity", the
            default, multiplies that by e^((m − m½)/2). Here m = μ − ln(c/(1−c)), and m½ = f′(½).

    >>> solid = enn.synthetic.spheres((24, 24), radius=4).tensor()
    >>> pde = enn.Intercalation(solid, current=0.001)
    >>> c = enn.Rollout(enn.RKC(pde, dt=1.0), steps=10)(0.01 * solid)
    >>> round(float(c.sum() / solid.sum()), 4), pde.voltage(c).shape
    (0.02, torch.Size([1]))
    """

    signs: ClassVar = {
        "gradient_penalty": "non-negative",
        "rate_constant": "non-negative",
        "diffusivity": "non-negative",
    }
    laws = ("free_energy",)
    is_confined = True
    _in_symbol = ("gradient_penalty", "diffusivity")
    _takes_time = ("current",)
    _supply = "current"
    _stiffness_varies = True
    _if_not_finite = (
        "The solid's surface may be full or empty, so that it cannot carry the current: lower "
        "that, or stop earlier. Otherwise lower dt, and smooth a sharp start."
    )
    _eager_cost = 3.0
    kinetics: str | None = None  # also for equations that an earlier release has pickled

    def __init__(
        self,
        mask: Coefficient,
        current: Coefficient,
        interaction: Coefficient = 4.5,
        gradient_penalty: Coefficient = 4.0,
        rate_constant: Coefficient = 0.01,
        diffusivity: Coefficient = 1.0,
        free_energy: Coefficient = None,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
        kinetics: str | None = None,
    ) -> None:
        check_choice("kinetics", kinetics, ("activity", "concentration", None))
        if mask is None:
            raise TypeError("Intercalation needs a mask, whose surface takes up the current.")
        super().__init__(
            mask=mask,
            current=current,
            interaction=interaction,
            gradient_penalty=gradient_penalty,
            rate_constant=rate_constant,
            diffusivity=diffusivity,
            free_energy=free_energy,
            spacing=spacing,
            bc=bc,
        )
        self.kinetics = kinetics

    def rhs(self, u: Tensor, t: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        potential = self._potential(u, grid, c)
        half = (potential.excess / 2).exp()
        # This form of c(1−c)∇μ stops at an empty or a full cell, and vanishes where μ is uniform.
        full, empty, closed = u * half, (1 - u) / half, grid.no_flux
        flux = closed.to_faces(empty) * closed.gradient(full)
        flux = flux - closed.to_faces(full) * closed.gradient(empty)
        inward, outward = _one_way_rates(u, potential, grid, c)
        drive = _drive(inward, outward, grid, c)
        return grid.divergence(c.faces.diffusivity * flux) + inward * drive - outward / drive

    def voltage(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Coefficient) -> Tensor:
        """V of each sample, `(batch,)`, in kT/e against μ = 0: 25.7 mV at 25 °C."""
        return self._evaluate(self._voltage, u, t, coefficients)

    def _voltage(self, system: System, u: Tensor, t: Tensor) -> Tensor:
        grid = system.grid
        c = system.coefficients(u, t)
        if can_read(u):
            self._check_run(u, grid, c, u.new_zeros(()))
        potential = self._potential(u, grid, c)
        drive = _drive(*_one_way_rates(u, potential, grid, c), grid, c)
        return (-2 * drive.log() - potential.level).flatten()

    def _potential(self, u: Tensor, grid: Grid, c: Coefficients) -> _Potential:
        if is_uniform(c.gradient_penalty):
            bend = c.gradient_penalty * grid.laplacian(u)
        else:
            bend = grid.divergence(c.faces.gradient_penalty * grid.gradient(u))
        excess, level, reference = _bulk_excess(u, c) - bend, u.new_zeros(()), None
        if "free_energy" in c:
            halfway = _halfway_excess(u, c)
            level = grid.peak(halfway.detach())
            excess, reference = excess - level, grid.inside(halfway - level)
        excess = grid.inside(excess)
        return _Potential(excess, level, excess if self.kinetics == "concentration" else reference)

    def symbol(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return -c.peak.diffusivity * grid.k2 * (1 + c.peak.gradient_penalty / 4 * grid.k2)

    def reaction_rate(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        potential, k2 = self._potential(u, grid, c), grid.finest_mode().k2
        drive = _drive(*_one_way_rates(u, potential, grid, c), grid, c)
        steep = slope_of(lambda v: _bulk_excess(v, c), u).relu()
        stiffness = c.gradient_penalty * k2 + steep
        entering, leaving = drive, potential.excess.exp() * (1 + u * stiffness) / drive
        if self.kinetics == "concentration":  # where the way in depends on μ too
            entering = drive * (1 + (1 - u) * stiffness / 2)
        kinetics = _sites(potential, grid, c) * (entering + leaving)
        rough = _mobility_beyond_symbol(u, potential, grid) * grid.peak(stiffness)
        return kinetics + (c.diffusivity * u * (1 - u) * steep + c.peak.diffusivity * rough) * k2

    def overshoots(
        self, start: Extremes, first: Extremes, ever: Extremes, grid: Grid, c: Coefficients
    ) -> Tensor:
        return ever.beyond(Extremes(start.low.clamp(max=0), start.high.clamp(min=1))) > _ROUNDING

    def _needs_float64(self, dt: Any, steps: int, overrides: Mapping[str, Any]) -> bool:
        given = {name: getattr(self, name) for name in self.coefficient_names} | dict(overrides)
        laws = [value for value in given.values() if callable(value)]
        if not (self._is_built_in and all(is_pointwise(law) or is_table(law) for law in laws)):
            return False  # a user's code may take float32 alone
        current = given["current"].values if is_table(given["current"]) else given["current"]
        gain = (largest_on_host(current) or 0.0) * (largest_on_host(dt) or 0.0)
        return gain < _LEAST_GAIN and steps * gain > _LEAST_CHANGE

    def _check_run(self, u: Tensor, grid: Grid, c: Coefficients, duration: Tensor) -> None:
        if not grid.is_sealed:
            raise ValueError(
                'Intercalation is fed through its mask. Use bc="neumann" or "periodic".'
            )
        if _any(grid.integrate(c.rate_constant * grid.surface) <= 0):
            raise ValueError(
                "The mask has no surface with a rate_constant above 0, so no current can flow. "
                "Give a mask that is 1 in the solid and 0 in the electrolyte."
            )
        if _any((grid.inside(u) - 0.5).abs() > 0.5 + _ROUNDING):
            raise ValueError(
                "The state is a filling, from 0 to 1. Start from one such as 0.01·mask."
            )
        is_unstated = self.kinetics is None and "free_energy" in c
        if is_unstated and _any(grid.peak(_halfway_excess(u, c).abs()) > _OFF_CENTRE):
            warn_of_assumption(
                "free_energy has a slope at half filling, as one from a measured open-circuit "
                "curve has. Say which exchange current goes with it: a rate constant from a cell "
                'model needs kinetics="concentration". "activity" is assumed.'
            )
        if not c._is_constant("current"):
            return
        filling = grid.integrate(u) / grid.integrate(torch.ones_like(u))
        current = c.current.flatten()
        left = torch.where(current > 0, 1 - filling, filling) / current.abs()
        if _any(left <= duration.flatten()):
            soonest = torch.func.debug_unwrap(left.nan_to_num(math.inf)).min().item()
            raise ValueError(
                f"At this current the solid is full or empty after a time of {soonest:.4g}, before "
                "the last step. Take fewer steps, or lower the current."
            )


def _any(flags: Tensor) -> bool:
    return bool(torch.func.debug_unwrap(flags).any())


def _bulk_excess(u: Tensor, c: Coefficients) -> Tensor:
    if "free_energy" not in c:
        return c.interaction * (1 - 2 * u)
    u = u.clamp(_EMPTY, 1 - _EMPTY)
    return c.at(u).derivative.free_energy - u.logit()


def _halfway_excess(u: Tensor, c: Coefficients) -> Tensor:
    shape = [1] * u.ndim if c._is_pointwise("free_energy") else u.shape
    return c.at(u.new_full(shape, 0.5)).derivative.free_energy


def _mobility_beyond_symbol(u: Tensor, potential: _Potential, grid: Grid) -> Tensor:
    """A face's mobility is at most ¼ where μ is smooth, and grows exponentially with its jump."""
    half, closed = (potential.excess / 2).exp(), grid.no_flux
    full, empty = u * half, (1 - u) / half
    means = 2 * closed.to_faces(full) * closed.to_faces(empty) - closed.to_faces(full * empty)
    return (grid.peak(grid.inside(reduce(torch.maximum, means.high))) - 0.25).relu()


def _sites(potential: _Potential, grid: Grid, c: Coefficients) -> Tensor:
    sites = c.rate_constant * grid.surface
    return sites if potential.reference is None else sites * (-potential.reference / 2).exp()


def _one_way_rates(
    u: Tensor, potential: _Potential, grid: Grid, c: Coefficients
) -> tuple[Tensor, Tensor]:
    """Into and out of each cell at V = −level."""
    sites, half = _sites(potential, grid, c), (potential.excess / 2).exp()
    return sites * (1 - u), sites * u * half * half


def _drive(inward: Tensor, outward: Tensor, grid: Grid, c: Coefficients) -> Tensor:
    """x = e^(−V/2), the root of current = Px − R/x, for the means P and R of the two rates."""
    if not is_uniform(current := c.current):
        raise ValueError(
            "current is that of the whole solid, one number per sample. A function for it is "
            "called as current(c, t)."
        )
    each, volume = [-1] + [1] * (inward.ndim - 1), grid.integrate(torch.ones_like(inward))
    p, r = ((grid.integrate(rate) / volume).view(each) for rate in (inward, outward))
    scale = (current.abs() + 2 * p.sqrt() * r.sqrt()).detach()  # squares underflow in SI units
    root = scale * ((current / scale) ** 2 + 4 * (p / scale) * (r / scale)).sqrt()
    # Two forms of one root, so that nothing cancels.
    is_filling = current >= 0
    numerator = torch.where(is_filling, root + current, 2 * r)
    return numerator / torch.where(is_filling, 2 * p, root - current)
