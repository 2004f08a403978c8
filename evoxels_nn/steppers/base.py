"""What all steppers share.

Every step takes the same way. `Stepper.bind` makes a `BoundStepper` once per call, and its
`advance` runs the update that the stepper's `_scheme` gave it, such as `imex._imex`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import BufferPool
from evoxels_nn.backend.compilation import Compiled, Compiler, as_compiled, shape_but_batch
from evoxels_nn.equations.base import Equation, System
from evoxels_nn.equations.coefficients import Coefficient
from evoxels_nn.inputs import broadcastable, check_range, describe, is_number, solver_mode, store

_OPTIONS = ("order", "stages", "method", "rtol", "atol", "compiled")
Advance = Callable[[Tensor, Tensor, Tensor], Tensor]  # (u, t, dt) -> u


class Stepper(nn.Module):
    """Advances an equation by `dt`: `step(u, t=0.0, **coefficients)`.

    `dt` is a number, a parameter or a tensor with one value per sample. Like a coefficient, it can
    be overridden for one call.
    """

    dt: float | Tensor

    def __init__(self, pde: Equation, dt: float | Tensor, compiled: Compiled = "auto") -> None:
        super().__init__()
        if not isinstance(pde, Equation):
            raise TypeError(
                f"{type(self).__name__} steps an instance of enn.Equation, got {pde!r}. "
                "Pass one first, as in enn.IMEX(enn.CahnHilliard(), dt=1.0)."
            )
        if not (is_number(dt) or isinstance(dt, Tensor)):
            raise TypeError(f"dt must be a number, a tensor or a parameter, got {dt!r}.")
        check_range("dt", dt, "positive")
        self.pde = pde
        store(self, "dt", dt)
        self.compiled = as_compiled(compiled)

    def forward(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Coefficient) -> Tensor:
        u = self.pde.as_state(u)
        bound = self.bind(u, t, coefficients, steps=1)
        return bound.advance(u, broadcastable("t", t, u, fields=False), bound.dt)

    def bind(
        self, u: Tensor, t: float | Tensor, overrides: Mapping[str, Any], steps: int
    ) -> "BoundStepper":
        with solver_mode(u):
            return BoundStepper(self, u, t, dict(overrides), steps)

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        """The update for a call that starts at `u` and `t`, with steps of at most `dt`."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        options = [name for name in _OPTIONS if hasattr(self, name)]
        return ", ".join(f"{name}={describe(getattr(self, name))}" for name in ("dt", *options))


class BoundStepper:
    """A stepper made ready for one call, so that a rollout checks its arguments only once."""

    def __init__(
        self, stepper: Stepper, u: Tensor, t: float | Tensor, overrides: dict[str, Any], steps: int
    ) -> None:
        dt = overrides.pop("dt", stepper.dt)
        if not isinstance(dt, Tensor):
            check_range("dt", dt, "positive")
        self.system = stepper.pde.bind(u, overrides)
        self.dt = broadcastable("dt", dt, u, fields=False)
        inputs = (u, self.dt, *self.system.tensors())
        self.learning = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
        self._pool = BufferPool()
        # With gradients, eager code takes about six times as long, and compiling twice.
        passes = steps * stepper.pde._eager_cost * (3 if self.learning else 1)
        compiler = Compiler(stepper.compiled, u, _kind(self.system), passes)
        t = broadcastable("t", t, u, fields=False)
        self._update = stepper._scheme(self.system, u, t, self.dt, compiler)

    def advance(self, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
        with solver_mode(u):
            if torch.compiler.is_compiling():
                return self._update(u, t, dt)
            with self._pool.in_use():
                return self._update(self._like_later_states(u), t, dt)

    def _like_later_states(self, u: Tensor) -> Tensor:
        """Spare the first step of a rollout a compilation of its own."""
        if u.is_inference():
            u = u.clone()
        if self.learning and not u.requires_grad and not hooks.in_func_transform():
            return u + u.new_zeros((), requires_grad=True)
        return u


def _kind(system: System) -> tuple[Any, ...]:
    """What leads to different compiled code, other than the state."""
    if torch.compiler.is_compiling():
        return ()
    forms = tuple(
        shape_but_batch(value)
        if isinstance(value, Tensor)
        else getattr(value, "__code__", type(value))
        for value in system.values.values()
    )
    return type(system.pde), system.grid.bases, system.grid.spacing, forms


def rate_of(system: System, u: Tensor, t: Tensor) -> Tensor:
    """The right-hand side as a plain function, for schemes that compile it alone."""
    return system.rhs(u, t)
