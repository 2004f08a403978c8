"""The energy that the two-phase equations share."""

import warnings

import torch
from torch import Tensor

from evoxels_nn.backend.gradients import keep_backward_exact
from evoxels_nn.equations.base import Equation, Extremes
from evoxels_nn.equations.coefficients import Coefficient, Coefficients, is_uniform, peak
from evoxels_nn.errors import AccuracyWarning
from evoxels_nn.grid import Grid
from evoxels_nn.inputs import solver_mode


class PhaseField(Equation):
    """An equation that lowers an interfacial energy."""

    def energy(self, u: Tensor, **coefficients: Coefficient) -> Tensor:
        """The energy F of each sample, `(batch,)`, without the work of sources or bulk forces."""
        with solver_mode(u := self.as_state(u)):
            system = self.bind(u, coefficients)
            c = system.coefficients(u, u.new_zeros(()))
            if callable(system.values.get("epsilon")) or callable(system.values.get("gamma")):
                warnings.warn(
                    "The equation takes a law for epsilon or gamma as a field, without its "
                    "derivative, so this energy need not fall. Pass a field instead, or put the "
                    "dependence on the state into free_energy.",
                    AccuracyWarning,
                    stacklevel=2,
                )
            energy = system.grid.integrate(self._energy_density(u, system.grid, c))
        return keep_backward_exact(energy, [u, *system.tensors()])

    def _energy_density(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        raise NotImplementedError

    def _leaves_unit_range(self, start: Extremes, ever: Extremes, margin: float) -> Tensor:
        return ever.beyond(Extremes(start.low.clamp(max=0), start.high.clamp(min=1))) > margin


class TwoPhaseField(PhaseField):
    """F = γ ∫ (ε|∇φ|² + f(φ)) dV, by default with f = (9/ε) φ²(1−φ)²."""

    laws = ("free_energy",)

    def _energy_density(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        bulk = c.free_energy if "free_energy" in c else 9 / c.epsilon * (phi * (1 - phi)) ** 2
        return c.gamma * (c.epsilon * grid.squared_gradient(phi) + bulk)

    def _bend(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        """∇·(εγ∇φ)/εγ, which is ∇²φ unless ε or γ varies in space."""
        weight = c.epsilon * c.gamma
        if is_uniform(weight):
            return grid.laplacian(phi)
        return grid.divergence(grid.no_flux.to_faces(weight) * grid.gradient(phi)) / weight

    def _bulk_slope(self, phi: Tensor, c: Coefficients) -> Tensor:
        """g = f′(φ)"""
        if "free_energy" in c:
            return c.derivative.free_energy
        return 18 / c.epsilon * phi * (1 - phi) * (1 - 2 * phi)

    def _bulk_stiffness(self, phi: Tensor, c: Coefficients) -> Tensor:
        """The largest f″ that the state meets."""
        if "free_energy" not in c:
            return peak(18 / c.epsilon)
        step = torch.finfo(phi.dtype).eps ** (1 / 3)
        above, below = (c.at(phi + shift).derivative.free_energy for shift in (step, -step))
        return peak(((above - below) / (2 * step)).nan_to_num(0.0)).clamp(min=0)
