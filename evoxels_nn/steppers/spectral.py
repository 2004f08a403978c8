"""What the steppers share that filter with the equation's symbol."""

from typing import Any

from torch import Tensor

from evoxels_nn.backend.compile.compilation import Compiled
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import is_uniform, resolve
from evoxels_nn.equations.system import System
from evoxels_nn.inputs import check_range, describe, is_number, store
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.steppers.checks.base import SchemeTraits, StepCheck
from evoxels_nn.steppers.checks.diagnostics import SPECTRAL
from evoxels_nn.steppers.checks.stability import REACH

Stabiliser = float | list[float] | Tensor


class Spectral(Stepper):
    """Takes `stabiliser` times the symbol implicitly, and the rest of the rate explicitly."""

    stabiliser: Stabiliser
    _own_coefficients = ("stabiliser",)

    def __init__(
        self,
        pde: Equation,
        dt: float | Tensor,
        compiled: Compiled = "auto",
        stabiliser: Stabiliser = 1.0,
    ) -> None:
        super().__init__(pde, dt, compiled)
        _check(stabiliser)
        store(self, "stabiliser", stabiliser)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "stabiliser"):  # an earlier release has pickled it
            self.stabiliser = 1.0

    def _spectral_traits(self, order: int, *own_checks: StepCheck) -> SchemeTraits:
        checks = (*SPECTRAL, *own_checks)
        return SchemeTraits(
            checks, REACH[order], order > 1, is_spectral=True, is_one_call=True, takes_waves=True
        )

    def _bind_own(self, system: System, u: Tensor, given: dict[str, Any]) -> None:
        value = given.get("stabiliser", self.stabiliser)
        if not isinstance(value, Tensor):  # reading a tensor would synchronise
            _check(value)
        if is_number(value) and value == 1:
            return
        system.stabiliser = resolve("stabiliser", value, u)  # type: ignore[assignment]
        if not is_uniform(system.stabiliser):  # type: ignore[arg-type]
            raise ValueError(
                "stabiliser multiplies a spectrum, so it cannot be a field. Give one value, or one "
                "per sample or channel."
            )

    def extra_repr(self) -> str:
        is_usual = is_number(self.stabiliser) and self.stabiliser == 1
        own = "" if is_usual else f", stabiliser={describe(self.stabiliser)}"
        return super().extra_repr() + own


def _check(stabiliser: Any) -> None:
    if not (is_number(stabiliser) or isinstance(stabiliser, (Tensor, list, tuple))):
        raise TypeError(
            f"stabiliser must be a number, a tensor or a parameter, got {stabiliser!r}."
        )
    check_range("stabiliser", stabiliser, "non-negative")
