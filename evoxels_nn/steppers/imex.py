"""The semi-implicit spectral step."""

from functools import partial

from torch import Tensor

from evoxels_nn.backend.compile.compilation import Compiler
from evoxels_nn.equations.system import System
from evoxels_nn.steppers.base import Advance
from evoxels_nn.steppers.checks.base import SchemeTraits
from evoxels_nn.steppers.checks.diagnostics import fast_growth
from evoxels_nn.steppers.mass import filtered
from evoxels_nn.steppers.spectral import Spectral


class IMEX(Spectral):
    """u ← u + T⁻¹[dt / (1 − dt·σS) · T[rhs(u, t)]]: first order, and stable at large steps.

    T diagonalises the Laplacian and S is the equation's symbol. A step costs one right-hand side
    and two transforms. Input and output are `(batch, channels, *space)`.

    Args:
        pde: the equation.
        dt: the time step: a number, a parameter, or a tensor with one value per sample.
        compiled: `True` compiles or raises, `False` runs eagerly, and "auto" compiles once the work
            has become large enough to pay for it.
        stabiliser: σ. A larger one is more stable, and lags more. Like a coefficient, it may be a
            parameter, have a value per sample or channel, and be overridden for one call.

    >>> step = enn.IMEX(enn.CahnHilliard(), dt=1.0)
    >>> step(torch.rand(2, 1, 16, 16), diffusivity=torch.tensor([0.5, 2.0])).shape
    torch.Size([2, 1, 16, 16])
    """

    def _traits(self) -> SchemeTraits:
        return self._spectral_traits(1, fast_growth)

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        return partial(compiler.choose(_imex), system)


def _imex(system: System, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
    rate = system.rhs(u, t)
    spectra, symbol = system.implicit_part(u, t)
    factor = dt / (1 - dt * symbol)
    del symbol  # a volume less while the transforms run
    return filtered(system, rate, factor, dt, u, spectra)
