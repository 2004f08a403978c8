"""What all steppers share."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.equations.base import Equation, System
from evoxels_nn.equations.coefficients import Coefficient
from evoxels_nn.grid.allocation import BufferPool
from evoxels_nn.grid.inputs import (
    broadcastable,
    check_range,
    describe,
    is_number,
    solver_mode,
    store,
)
from evoxels_nn.steppers.compilation import Compiled, as_compiled, maybe_compile

_OPTIONS = ("order", "stages", "method", "rtol", "atol", "compiled")
Advance = Callable[[Tensor, Tensor, Tensor], Tensor]  # (u, t, dt) -> u
Compiler = Callable[[Callable[..., Any], float], Callable[..., Any]]  # (function, calls per step)


class Bound(NamedTuple):
    """A stepper made ready for one call, so that a rollout checks its arguments only once."""

    advance: Advance
    dt: Tensor
    system: System | None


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

    def bind(self, u: Tensor, t: float | Tensor, overrides: Mapping[str, Any], steps: int) -> Bound:
        overrides = dict(overrides)
        given_dt = overrides.pop("dt", self.dt)
        if not isinstance(given_dt, Tensor):
            check_range("dt", given_dt, "positive")
        with solver_mode(u):
            system = self.pde.bind(u, overrides)
            dt = broadcastable("dt", given_dt, u, fields=False)
            learning = any(value.requires_grad for value in (u, dt, *system.tensors()))
            learning = learning and torch.is_grad_enabled()

            def compiler(function: Callable[..., Any], calls: float) -> Callable[..., Any]:
                if torch.compiler.is_compiling():
                    return function
                work = calls * steps * (3 if learning else 1)
                return maybe_compile(function, self.compiled, u, _kind(system), work)

            scheme = self._scheme(system, u, broadcastable("t", t, u, fields=False), dt, compiler)

        pool = BufferPool()

        def advance(u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
            with solver_mode(u):
                if torch.compiler.is_compiling():
                    return scheme(u, t, dt)
                with pool.in_use():
                    return scheme(_like_later_states(u, learning), t, dt)

        return Bound(advance, dt, system)

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        """The update for a call that starts at `u` and `t`, with steps of at most `dt`."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        options = [name for name in _OPTIONS if hasattr(self, name)]
        return ", ".join(f"{name}={describe(getattr(self, name))}" for name in ("dt", *options))


def _like_later_states(u: Tensor, learning: bool) -> Tensor:
    """Spare the first step of a rollout a compilation of its own."""
    if u.is_inference():
        u = u.clone()
    if learning and not u.requires_grad and not torch._C._are_functorch_transforms_active():
        return u + u.new_zeros((), requires_grad=True)
    return u


def _kind(system: System) -> tuple[Any, ...]:
    forms = tuple(
        value.shape if isinstance(value, Tensor) else getattr(value, "__code__", type(value))
        for value in system.values.values()
    )
    return type(system.pde), system.grid.bases, system.grid.spacing, forms


def rate_of(system: System, u: Tensor, t: Tensor) -> Tensor:
    """The right-hand side as a plain function, for schemes that compile it alone."""
    return system.rhs(u, t)
