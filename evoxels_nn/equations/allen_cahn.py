"""Interface motion without conservation."""

from typing import Any, ClassVar

from torch import Tensor

from evoxels_nn.equations.coefficients import Coefficient, Coefficients, Resolved, unless
from evoxels_nn.equations.definition import Extremes
from evoxels_nn.equations.phase_field import THERMAL_MARGIN, TwoPhaseField
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import safe_sqrt, total
from evoxels_nn.grid.boundaries import BoundarySpec
from evoxels_nn.inputs import Spacing

_FLAT = 1e-6  # a change per voxel below which φ has no normal


class AllenCahn(TwoPhaseField, built_in=True):
    """∂φ/∂t = M[γ(κ∇²φ + (1−κ)∂²φ/∂n² − f′(φ)/2ε) + Δf|∇φ|], for φ of shape `(batch, 1, *space)`.

    An interface moves at M(κγ × its curvature − Δf) into the phase φ = 1.

    Args:
        epsilon: ε, the interface width, in the unit of `spacing`.
        gamma: γ, the energy per area of a flat interface.
        mobility: M.
        curvature: κ. With 0 the equation only gives shapes a diffuse edge.
        driving_force: Δf, which makes the phase φ = 1 grow if positive.
        free_energy: f, by default (9/ε) φ²(1−φ)².
        spacing: the voxel size.
        bc: the conditions on φ.
        mask: ψ, a field `(batch or 1, 1, *space)` that confines φ: 0 in the solid, and up to 1.
            Step it with `RKC`.
        contact_angle: θ on the mask's surface, in degrees inside the phase φ = 1.
        temperature: kT, in the unit of γ × area. It adds thermal noise in a stepper.

    >>> soften = enn.Rollout(enn.IMEX(enn.AllenCahn(curvature=0.0), dt=0.5), steps=10)
    >>> soften(enn.synthetic.spheres((32, 32)).tensor()).shape
    torch.Size([1, 1, 32, 32])
    """

    signs: ClassVar = {
        "epsilon": "positive",
        "gamma": "positive",
        "mobility": "non-negative",
        "curvature": "non-negative",
        "temperature": "non-negative",
    }
    _in_symbol = ("gamma", "mobility")

    def __init__(
        self,
        epsilon: Coefficient = 3.0,
        gamma: Coefficient = 1.0,
        mobility: Coefficient = 1.0,
        curvature: Coefficient = 1.0,
        driving_force: Coefficient = 0.0,
        free_energy: Coefficient = None,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
        mask: Coefficient = None,
        contact_angle: Coefficient = 90.0,
        temperature: Coefficient = 0.0,
    ) -> None:
        super().__init__(
            epsilon=epsilon,
            gamma=gamma,
            mobility=mobility,
            curvature=curvature,
            driving_force=driving_force,
            free_energy=free_energy,
            spacing=spacing,
            bc=bc,
            **self._optional(mask=mask, contact_angle=contact_angle, temperature=temperature),
        )

    def prepare(self, u: Tensor, grid: Grid, given: dict[str, Any]) -> dict[str, Resolved | None]:
        return super().prepare(u, grid, unless(given, curvature=1, driving_force=0))

    def rhs(self, phi: Tensor, t: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        smoothing = self._bend(phi, grid, c)
        if "curvature" in c:
            smoothing = smoothing - (1 - c.curvature) * _tangential_laplacian(phi, grid)
        force = c.gamma * (smoothing - self._slope(phi, grid, c) * (0.5 / c.epsilon))
        if "driving_force" in c:
            force = force + c.driving_force * safe_sqrt(grid.squared_gradient(phi))
        return c.mobility * force

    def thermal_noise(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return grid.white_noise(phi, c.temperature * c.mobility / c.epsilon)

    def symbol(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        weight = c.peak.curvature.clamp(min=1) if "curvature" in c else 1
        return -c.peak.mobility * c.peak.gamma * weight * grid.k2

    def reaction_rate(self, phi: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return c.mobility * c.gamma * self._stiffness(phi, grid, c) / (2 * c.epsilon)

    def overshoots(
        self, start: Extremes, first: Extremes, ever: Extremes, grid: Grid, c: Coefficients
    ) -> Tensor | None:
        if "free_energy" in c or not grid.is_sealed:
            return None
        return self._leaves_unit_range(start, ever, THERMAL_MARGIN if "temperature" in c else 0.1)


def _tangential_laplacian(phi: Tensor, grid: Grid) -> Tensor:
    """∇²φ − ∂²φ/∂n², which fades to zero where φ is flat."""
    faces, h = grid.gradient(phi), grid.spacing
    slope = grid.to_cells(faces)
    # The compact second difference makes a sphere swell, and the wide one makes it shrink alike.
    bend = [
        ((faces.high[i] - faces.low[i]) / h[i] + grid.derivative(slope[i], i)) / 2
        for i in range(grid.ndim)
    ]
    g = [component * min(h) for component in slope]  # per voxel, so that units cannot overflow
    terms = [
        g[i] ** 2 * bend[j]
        + g[j] ** 2 * bend[i]
        - g[i] * g[j] * (grid.derivative(slope[i], j) + grid.derivative(slope[j], i))
        for i in range(grid.ndim)
        for j in range(i)
    ]
    return total([0 * phi, *terms]) / (total([component**2 for component in g]) + _FLAT**2)
