"""Classical explicit steps."""

from functools import partial

from torch import Tensor

from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.system import System
from evoxels_nn.inputs import check_choice
from evoxels_nn.steppers.base import Advance, Stepper
from evoxels_nn.steppers.checks.base import SchemeTraits
from evoxels_nn.steppers.checks.diagnostics import EXPLICIT
from evoxels_nn.steppers.checks.stability import REACH, check_stable


class RungeKutta(Stepper):
    """Euler's step u ← u + dt·rhs (`order` 1), Heun's (2) or the classical Runge–Kutta step (4).

    A `dt` past the stability limit raises an error that names the limit; finding it costs one host
    synchronisation per call. The other arguments are those of `IMEX`.

    >>> enn.RungeKutta(enn.ReactionDiffusion(), dt=1.0, order=1)(torch.rand(1, 1, 8, 8))
    Traceback (most recent call last):
    ValueError: dt=1 is past the stability limit of RungeKutta(order=1) for this ReactionDiffusion \
and grid, which is dt=0.25. Lower dt, or use RKC or IMEX.
    """

    def __init__(
        self, pde: Equation, dt: float | Tensor, order: int = 4, compiled: Compiled = "auto"
    ) -> None:
        super().__init__(pde, dt, compiled)
        check_choice("order", order, REACH)
        self.order = order

    def _traits(self) -> SchemeTraits:
        has_stages = self.order > 1
        return SchemeTraits(
            EXPLICIT, REACH[self.order], has_stages, is_one_call=True, takes_waves=self.order == 4
        )

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        name = f"RungeKutta(order={self.order})"
        check_stable(name, REACH[self.order], system, u, t, dt, "use RKC or IMEX")
        return partial(compiler.choose(_runge_kutta, self.order), system, self.order)


def _runge_kutta(system: System, order: int, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
    k1 = system.rhs(u, t)
    if order == 1:
        return u + dt * k1
    if order == 2:
        return u + dt / 2 * (k1 + system.rhs(u + dt * k1, system.later(t, dt)))
    k2 = system.rhs(u + dt / 2 * k1, system.later(t, dt / 2))
    k3 = system.rhs(u + dt / 2 * k2, system.later(t, dt / 2))
    k4 = system.rhs(u + dt * k3, system.later(t, dt))
    return u + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
