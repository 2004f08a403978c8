"""Exponential Runge–Kutta steps."""

import math
from functools import partial

import torch
from torch import Tensor

from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.system import System
from evoxels_nn.inputs import check_choice
from evoxels_nn.steppers.base import Advance
from evoxels_nn.steppers.checks.base import SchemeTraits
from evoxels_nn.steppers.mass import filtered, leaks_mass, restore_mass
from evoxels_nn.steppers.spectral import Spectral, Stabiliser


class ETDRK(Spectral):
    """Integrates the symbol S exactly, and the rest of the right-hand side to `order` 1, 2 or 4.

    Order 1 is u ← u + T⁻¹[dt·φ₁(dt·S)·T[rhs]], with φ₁(z) = (eᶻ − 1)/z. Order 2 is the scheme of
    Cox and Matthews, order 4 that of Krogstad. All are exact for constant diffusion. A step costs
    `order` right-hand sides and twice as many transforms. The other arguments are those of `IMEX`.

    >>> step = enn.ETDRK(enn.CahnHilliard(), dt=0.5, order=4)
    >>> step(0.5 + 0.1 * torch.rand(1, 1, 16, 16)).shape
    torch.Size([1, 1, 16, 16])
    """

    def __init__(
        self,
        pde: Equation,
        dt: float | Tensor,
        order: int = 2,
        compiled: Compiled = "auto",
        stabiliser: Stabiliser = 1.0,
    ) -> None:
        super().__init__(pde, dt, compiled, stabiliser)
        check_choice("order", order, (1, 2, 4))
        self.order = order

    def _traits(self) -> SchemeTraits:
        return self._spectral_traits(self.order)

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        return partial(compiler.choose(_etdrk, self.order), system, self.order)


def phi_functions(z: Tensor, count: int) -> list[Tensor]:
    """φ₁ … φ_count, where φₖ(z) = Σ zʲ/(j + k)!.

    The closed forms cancel near zero, so there the last is summed as a series and the others follow
    from φₖ = 1/k! + z·φₖ₊₁.
    """
    near = (z.real**2 + z.imag**2 if z.is_complex() else z.abs()) < 1
    small, large = torch.where(near, z, 0.0), torch.where(near, -1.0, z)
    series = torch.zeros_like(z)
    from_series: list[Tensor] = []
    for k in range(count + (17 if z.dtype in (torch.float64, torch.complex128) else 9), 0, -1):
        series = 1 / math.factorial(k) + small * series
        if k <= count:
            from_series.insert(0, series)
    closed, values = large.exp(), []
    for k in range(count):
        closed = (closed - 1 / math.factorial(k)) / large
        values.append(torch.where(near, from_series[k], closed))
    return values


def _etdrk(system: System, order: int, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
    # Only changes of u are transformed: they obey homogeneous boundary conditions, and u need not.
    spectra, symbol = system.implicit_part(u, t)
    rate = system.rhs(u, t)
    phi = phi_functions(dt * symbol, min(order, 3))
    if order == 1:
        return filtered(system, rate, dt * phi[0], dt, u, spectra)
    initial = spectra.forward(rate)

    def stage(change: Tensor, fraction: float) -> tuple[Tensor, Tensor]:
        """The rate after `change`, and how far its spectrum departs from the linear prediction."""
        later = system.rhs(u + spectra.inverse(change), system.later(t, fraction * dt))
        return later, spectra.forward(later) - initial - symbol * change

    change = dt * phi[0] * initial
    if order == 2:
        rate2, defect2 = stage(change, 1.0)
        change, mean_rate = change + dt * phi[1] * defect2, (rate + rate2) / 2
    else:
        half = phi_functions(0.5 * dt * symbol, 2)
        midway = 0.5 * dt * half[0] * initial
        rate2, defect2 = stage(midway, 0.5)
        rate3, defect3 = stage(midway + dt * half[1] * defect2, 0.5)
        rate4, defect4 = stage(change + 2 * dt * phi[1] * defect3, 1.0)
        change = change + dt * (2 * phi[1] - 4 * phi[2]) * (defect2 + defect3)
        change = change + dt * (4 * phi[2] - phi[1]) * defect4
        mean_rate = (rate + 2 * (rate2 + rate3) + rate4) / 6
    change = spectra.inverse(change)
    if leaks_mass(system):
        change = restore_mass(system, spectra, change, dt * mean_rate, phi[0])
    return u + change
