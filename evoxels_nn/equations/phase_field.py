"""The energy that the two-phase equations share."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import (
    Coefficient,
    Coefficients,
    Resolved,
    is_uniform,
    unless,
)
from evoxels_nn.equations.definition import Diagnostic, Extremes
from evoxels_nn.equations.system import System
from evoxels_nn.errors import warn_of_assumption, warn_of_inaccuracy
from evoxels_nn.grid import Grid
from evoxels_nn.inputs import check_range, is_number

THERMAL_MARGIN = 0.5  # by which noise may take φ beyond [0, 1]
_NEUTRAL = {"mask": None, "contact_angle": 90.0, "temperature": 0.0}


class PhaseField(Equation, built_in=True):
    """An equation that lowers an interfacial energy."""

    def energy(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Coefficient) -> Tensor:
        """The energy F of each sample, `(batch,)`, without the work of sources or bulk forces."""
        return self._evaluate(self._energy, u, t, coefficients)

    def _energy(self, system: System, u: Tensor, t: Tensor) -> Tensor:
        phi = system.evolving(u)
        grid = system.grid.at(t, phi)
        c = system.coefficients(phi, t)
        if c._is_law("epsilon") or c._is_law("gamma"):
            warn_of_inaccuracy(
                "The equation takes a law for epsilon or gamma as a field, without its "
                "derivative, so this energy need not fall. Pass a field instead, or put the "
                "dependence on the state into free_energy."
            )
        return grid.integrate(self._energy_density(phi, grid, c))

    def _energy_density(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        raise NotImplementedError

    def _leaves_unit_range(self, start: Extremes, ever: Extremes, margin: float) -> Tensor:
        return ever.beyond(Extremes(start.low.clamp(max=0), start.high.clamp(min=1))) > margin


class TwoPhaseField(PhaseField, built_in=True):
    """F = γ ∫ (ε|∇φ|² + f(φ)) dV, by default with f = (9/ε) φ²(1−φ)².

    A mask weights that integral, and its surface adds −γ cos θ·(3φ² − 2φ³) per area.
    """

    laws = ("free_energy",)
    is_confined = True

    def _optional(self, **given: Any) -> dict[str, Any]:
        """A user's subclass may have attributes of these names, so it gets only those in use."""
        for angle in (given["contact_angle"], _supplement(given["contact_angle"])):
            check_range("contact_angle and 180 − contact_angle (degrees)", angle, "non-negative")
        if is_number(angle := given["contact_angle"]) and 0 < angle <= math.pi and angle % 1:
            warn_of_assumption(
                f"contact_angle={angle:g} is taken in degrees. Convert radians with math.degrees."
            )
        if self._is_built_in:
            return given
        used = {n: v for n, v in given.items() if isinstance(v, Tensor) or not _is_neutral(n, v)}
        return used | ({"contact_angle": given["contact_angle"]} if "mask" in used else {})

    def prepare(self, u: Tensor, grid: Grid, given: dict[str, Any]) -> dict[str, Resolved | None]:
        given = unless({**_NEUTRAL, **given}, contact_angle=90, temperature=0)
        if given["contact_angle"] is not None and grid.confinement is None:
            raise ValueError(
                "contact_angle is the angle on the surface of a mask, and there is none. Give "
                "mask=. For a wall of the box, give the mask a layer of zeros there."
            )
        return super().prepare(u, grid, given)

    def _energy_density(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        bulk = c.free_energy if "free_energy" in c else 9 / c.epsilon * (phi * (1 - phi)) ** 2
        if "contact_angle" in c:
            wet = phi.clamp(0, 1)
            bulk = bulk - _wetting(grid, c) * wet * wet * (3 - 2 * wet)
        return c.gamma * (c.epsilon * grid.squared_gradient(phi) + bulk)

    def _diagnose_noise(self, grid: Grid, c: Coefficients) -> list[Diagnostic]:
        if "free_energy" in c:
            return []
        barrier = c.gamma * 9 / (16 * c.epsilon) * math.prod(grid.spacing)
        text = (
            "The temperature exceeds the barrier between the phases in one voxel. It is kT in the "
            "unit of gamma × area, and not in kelvin: try 0.001 of that unit."
        )
        return [Diagnostic((c.temperature > barrier).any(), text)]

    def _bend(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        """∇·(εγ∇φ)/εγ, which is ∇²φ unless ε or γ varies in space."""
        weight = c.epsilon * c.gamma
        if is_uniform(weight):
            return grid.laplacian(phi)
        return grid.divergence(grid.no_flux.to_faces(weight) * grid.gradient(phi)) / weight

    def _slope(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        """f′(φ), and beside the mask's surface the slope of its energy."""
        if "contact_angle" not in c:
            return self._bulk_slope(phi, c)
        return self._bulk_slope(phi, c) - 6 * _wetting(grid, c) * (phi * (1 - phi)).relu()

    def _bulk_slope(self, phi: Tensor, c: Coefficients) -> Tensor:
        if "free_energy" in c:
            return c.derivative.free_energy
        return 18 / c.epsilon * phi * (1 - phi) * (1 - 2 * phi)

    def _stiffness(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        """The largest derivative of `_slope` that the state meets."""
        if "free_energy" in c:
            bulk = grid.peak(grid.inside(self._bulk_curvature(phi, c))).clamp(min=0)
        else:
            bulk = grid.peak(18 / c.epsilon)
        return bulk + 6 * grid.peak(_wetting(grid, c).abs()) if "contact_angle" in c else bulk

    def _bulk_curvature(self, phi: Tensor, c: Coefficients) -> Tensor:
        if "free_energy" not in c and self._is_built_in and not c._is_law("epsilon"):
            return 18 / c.epsilon * (1 - 6 * phi * (1 - phi))
        return slope_of(lambda v: self._bulk_slope(v, c.at(v)), phi)


def slope_of(function: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
    """By central differences, for bounds: a law need not have a second derivative."""
    step = torch.finfo(u.dtype).eps ** (1 / 3)
    return ((function(u + step) - function(u - step)) / (2 * step)).nan_to_num(0.0)


def _wetting(grid: Grid, c: Coefficients) -> Tensor:
    return grid.surface * torch.cos(c.contact_angle * (math.pi / 180))


def _supplement(angle: Any) -> Any:
    return 180 - angle if is_number(angle) or isinstance(angle, Tensor) else None


def _is_neutral(name: str, value: Any) -> bool:
    return value is None or (is_number(value) and value == _NEUTRAL[name])
