"""The semi-implicit spectral step."""

from functools import partial

from torch import Tensor

from evoxels_nn.backend.compile.compilation import Compiler
from evoxels_nn.equations.system import System
from evoxels_nn.steppers.base import Advance, Stepper
from evoxels_nn.steppers.checks.base import SchemeTraits
from evoxels_nn.steppers.checks.diagnostics import SPECTRAL
from evoxels_nn.steppers.checks.stability import REACH
from evoxels_nn.steppers.mass import filtered


class IMEX(Stepper):
    """u ← u + T⁻¹[dt / (1 − dt·S) · T[rhs(u, t)]]: first order, and stable at large steps.

    T diagonalises the Laplacian and S is the equation's symbol. A step costs one right-hand side
    and two transforms. Input and output are `(batch, channels, *space)`.

    Args:
        pde: the equation.
        dt: the time step: a number, a parameter, or a tensor with one value per sample.
        compiled: `True` compiles or raises, `False` runs eagerly and has higher derivatives, and
            "auto" compiles once the work has become large enough to pay for it.

    >>> step = enn.IMEX(enn.CahnHilliard(), dt=1.0)
    >>> step(torch.rand(2, 1, 16, 16), diffusivity=torch.tensor([0.5, 2.0])).shape
    torch.Size([2, 1, 16, 16])
    """

    def _traits(self) -> SchemeTraits:
        reach = REACH[1]
        return SchemeTraits(SPECTRAL, reach, has_stages=False, is_spectral=True, is_one_call=True)

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        return partial(compiler.choose(_imex), system)


def _imex(system: System, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
    rate = system.rhs(u, t)
    factor = dt / (1 - dt * system.grid.spectra.fit(system.smooth_symbol(u, t)))
    return filtered(system, rate, factor, dt, onto=u)
