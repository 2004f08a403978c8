"""Conserved phase separation."""

from typing import ClassVar

import torch
from torch import Tensor

from evoxels_nn.equations.coefficients import Coefficient, Coefficients
from evoxels_nn.equations.definition import Extremes
from evoxels_nn.equations.phase_field import THERMAL_MARGIN, TwoPhaseField
from evoxels_nn.grid import Faces, Grid
from evoxels_nn.grid.boundaries import BoundarySpec
from evoxels_nn.inputs import Spacing, check_range

_FINEST_IN_FLOAT32 = 1e-10


class CahnHilliard(TwoPhaseField, built_in=True):
    """∂φ/∂t = ∇·(D m(φ) ∇μ) + s, with μ = γ(f′(φ) − 2ε∇²φ), for φ of shape `(batch, 1, *space)`.

    Args:
        epsilon: ε, the interface width, in the unit of `spacing`.
        gamma: γ, the energy per area of a flat interface.
        diffusivity: D.
        mobility: m, by default max(φ(1−φ), 0).
        free_energy: f, by default (9/ε) φ²(1−φ)².
        source: s(φ, t).
        spacing: the voxel size.
        bc: the conditions on φ. At a wall μ has no flux, whatever they are.
        mask: ψ, a field `(batch or 1, 1, *space)` that confines φ: 0 in the solid, and up to 1.
            Step it with `RKC`.
        contact_angle: θ on the mask's surface, in degrees inside the phase φ = 1.
        temperature: kT, in the unit of γ × area. It adds thermal noise in a stepper.

    >>> pde = enn.CahnHilliard(epsilon=3.0, bc="neumann")
    >>> phi = 0.5 + 0.1 * torch.rand(1, 1, 32, 32)
    >>> bool(pde.energy(enn.IMEX(pde, dt=1.0)(phi)) < pde.energy(phi))
    True
    """

    signs: ClassVar = {
        "epsilon": "positive",
        "gamma": "positive",
        "diffusivity": "non-negative",
        "temperature": "non-negative",
    }
    conserves_mass = True
    _in_symbol = ("epsilon", "gamma", "diffusivity", "mobility")

    def __init__(
        self,
        epsilon: Coefficient = 3.0,
        gamma: Coefficient = 1.0,
        diffusivity: Coefficient = 1.0,
        mobility: Coefficient = None,
        free_energy: Coefficient = None,
        source: Coefficient = None,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
        mask: Coefficient = None,
        contact_angle: Coefficient = 90.0,
        temperature: Coefficient = 0.0,
    ) -> None:
        check_range("mobility", mobility, "non-negative")
        super().__init__(
            epsilon=epsilon,
            gamma=gamma,
            diffusivity=diffusivity,
            mobility=mobility,
            free_energy=free_energy,
            source=source,
            spacing=spacing,
            bc=bc,
            **self._optional(mask=mask, contact_angle=contact_angle, temperature=temperature),
        )

    def rhs(self, phi: Tensor, t: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        mu = c.gamma * (self._slope(phi, grid, c) - 2 * c.epsilon * self._bend(phi, grid, c))
        flux = c.faces.diffusivity * (self._mobility(phi, grid, c) * grid.no_flux.gradient(mu))
        return grid.divergence(flux) + c.source if "source" in c else grid.divergence(flux)

    def thermal_noise(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        conductance = c.faces.diffusivity * self._mobility(phi, grid, c)
        return grid.conserved_noise(phi, 2 * c.faces.temperature * conductance)

    def symbol(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        if phi.dtype == torch.float32 and min(grid.spacing) < _FINEST_IN_FLOAT32:
            raise ValueError(
                f"A spacing of {min(grid.spacing):g} takes a fourth derivative out of the range of "
                "float32. Count lengths in voxels or nanometres, or pass float64."
            )
        k2 = grid.k2
        return -2 * c.peak.epsilon * self._peak_conductance(c) * k2 * k2  # k⁴ overflows in metres

    def reaction_rate(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return self._peak_conductance(c) * self._stiffness(phi, grid, c) * grid.finest_mode().k2

    def _decay_beside_symbol(
        self, phi: Tensor, grid: Grid, c: Coefficients
    ) -> tuple[Tensor, Tensor]:
        mobility = c.mobility if "mobility" in c else (phi * (1 - phi)).relu()
        local = c.gamma * c.diffusivity * mobility * self._bulk_curvature(phi, c)
        return phi.new_zeros(()), grid.peak(local).relu()

    def overshoots(
        self, start: Extremes, first: Extremes, ever: Extremes, grid: Grid, c: Coefficients
    ) -> Tensor | None:
        if "source" in c or not grid.is_sealed:
            return None
        if "temperature" in c:
            return (
                None if "free_energy" in c else self._leaves_unit_range(start, ever, THERMAL_MARGIN)
            )
        if "free_energy" in c:  # the wells are unknown, but no resolved step doubles the range
            return first.beyond(start) > 0.5 * (start.high - start.low) + 1e-3
        return self._leaves_unit_range(start, ever, 0.25 if "mobility" in c else 0.05)

    def _mobility(self, phi: Tensor, grid: Grid, c: Coefficients) -> Faces | Tensor:
        if "mobility" in c:
            return c.faces.mobility
        return grid.to_faces(phi).map_pure(lambda face: (1 - face).mul_(face).relu_())

    def _peak_conductance(self, c: Coefficients) -> Tensor:
        return c.peak.gamma * c.peak.diffusivity * (c.peak.mobility if "mobility" in c else 0.25)
