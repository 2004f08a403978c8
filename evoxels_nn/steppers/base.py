"""What all steppers share.

Every step takes the same way. `Stepper.bind` makes a `BoundStepper` once per call, and its
`advance` runs the update that the stepper's `_scheme` gave it, such as `imex._imex`.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import BufferPool
from evoxels_nn.backend.clock import Clock
from evoxels_nn.backend.compile import replay
from evoxels_nn.backend.compile.compilation import Compiled, Compiler, as_compiled, shape_but_batch
from evoxels_nn.backend.compile.graph_calls import Watch
from evoxels_nn.backend.devices import can_read
from evoxels_nn.backend.gradients import new_seed
from evoxels_nn.backend.memo import remembered
from evoxels_nn.backend.precision import keep_backward_exact, solver_mode
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import on_slabs
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import Coefficient
from evoxels_nn.equations.definition import Diagnostic
from evoxels_nn.equations.system import System
from evoxels_nn.grid.faces import varies_in_space
from evoxels_nn.inputs import broadcastable, check_range, describe, is_number, is_split, store
from evoxels_nn.steppers import thermal, timing
from evoxels_nn.steppers.checks import diagnostics, monitor
from evoxels_nn.steppers.checks.base import Run, SchemeTraits, StepCheck
from evoxels_nn.steppers.checks.probe import EquationProbe, is_noisy

_OPTIONS = ("order", "stages", "method", "rtol", "atol", "compiled")
Advance = Callable[[Tensor, Tensor, Tensor], Tensor]  # (u, t, dt) -> u


class Stepper(nn.Module):
    """Advances an equation by `dt`: `step(u, t=0.0, **coefficients)`.

    `dt` is a number, a parameter or a tensor with one value per sample. Like a coefficient, it can
    be overridden for one call. This is the base class of `IMEX` and the others, for type hints and
    `isinstance`. The state is `(batch, channels, *space)`.

    >>> isinstance(enn.RKC(enn.AllenCahn(), dt=0.5), enn.Stepper)
    True
    """

    dt: float | Tensor
    _own_coefficients: tuple[str, ...] = ()  # of the scheme, beside those of its equation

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
        if is_split(u):
            return on_slabs(self._step, u, t, coefficients)
        if torch.compiler.is_compiling() and self.must_leave_graphs(u):
            return self._outside_the_graph(u, t, coefficients)
        return self._step(u, t, coefficients)

    def _step(
        self,
        u: Tensor,
        t: float | Tensor,
        coefficients: dict[str, Any],
        partition: Partition = WHOLE,
    ) -> Tensor:
        u = self.pde.as_state(u)
        bound = self.bind_on(partition, u, t, coefficients, 1)
        result = bound.advance(u, bound.clock.first(), bound.dt)
        if can_read(u) and u.numel():
            # Only a first step is checked, since reading from a GPU at every step would stall it.
            key = bound.kind, u.shape, bound.is_time_coarse
            remembered(self, key, partial(monitor.check_step, bound, u, result))
            has_new_field = any(map(varies_in_space, coefficients.values()))
            if u.is_cpu and has_new_field and bound.traits.is_spectral:
                monitor.announce(bound, bound.diagnose([diagnostics.uneven_coefficients], u))
        return result

    _outside_the_graph = hooks.outside_graphs(_step)

    def must_leave_graphs(self, u: Tensor) -> bool:
        """A user's `torch.compile` would drop tangents, and draw new noise at every stage."""
        if hooks.is_exporting():
            return False
        return hooks.in_forward_mode() or (self._traits().has_stages and self._is_noisy(u))

    @hooks.fixed_in_graphs
    def _is_noisy(self, u: Tensor) -> bool:
        return is_noisy(self.pde, u)

    def bind(
        self, u: Tensor, t: float | Tensor, overrides: Mapping[str, Any], steps: int
    ) -> "BoundStepper":
        with solver_mode(u):
            return self._bound_type()(self, u, t, dict(overrides), steps, WHOLE)

    def bind_on(
        self, partition: Partition, u: Tensor, t: float | Tensor, given: dict[str, Any], steps: int
    ) -> "BoundStepper":
        """`bind`, where `u` may be one slab of a volume."""
        if not partition.is_split:
            return self.bind(u, t, given, steps)
        with solver_mode(u):
            return self._bound_type()(self, u, t, dict(given), steps, partition)

    def _bound_type(self) -> type["BoundStepper"]:
        return BoundStepper

    def own_coefficients(self) -> list[str]:
        """Those of the scheme that a keyword reaches. The equation has first claim on a name."""
        return [name for name in self._own_coefficients if name not in self.pde.coefficient_names]

    def _bind_own(self, system: System, u: Tensor, given: dict[str, Any]) -> None:
        """Hand the scheme's coefficients to `system`."""

    def _tightened(self, factor: int) -> "Stepper":
        """The stepper whose inner steps are shorter by `factor`, if it chooses any."""
        return self

    def _scheme(
        self, system: System, u: Tensor, t: Tensor, dt: Tensor, compiler: Compiler
    ) -> Advance:
        """The update for a call that starts at `u` and `t`, with steps of at most `dt`."""
        raise NotImplementedError

    def _traits(self) -> SchemeTraits:
        return SchemeTraits(diagnostics.EXPLICIT)

    def extra_repr(self) -> str:
        options = [name for name in _OPTIONS if hasattr(self, name)]
        return ", ".join(f"{name}={describe(getattr(self, name))}" for name in ("dt", *options))


class BoundStepper:
    """A stepper made ready for one call, so that a rollout checks its arguments only once."""

    def __init__(
        self,
        stepper: Stepper,
        u: Tensor,
        t: float | Tensor,
        overrides: dict[str, Any],
        steps: int,
        partition: Partition,
    ) -> None:
        dt = overrides.pop("dt", stepper.dt)
        if not isinstance(dt, Tensor):
            check_range("dt", dt, "positive")
        own = {
            name: overrides.pop(name) for name in stepper.own_coefficients() if name in overrides
        }
        self.system = stepper.pde.bind_for_steps(partition, u, t, overrides)
        stepper._bind_own(self.system, u, own)
        self.partition = partition
        self.dt = broadcastable("dt", dt, u, fields=False)
        self.sources = stepper, overrides  # from which all that a step reads can be reached
        self.kind = _kind(self.system)
        self.traits = _traits(stepper, self.system)
        self.system.takes_waves = self.traits.takes_waves
        self._inputs = [self.dt, *self.system.tensors()]
        self.learning = torch.is_grad_enabled() and any(x.requires_grad for x in (u, *self._inputs))
        self._pool = BufferPool()
        self._replayer = replay.Replayer()
        self.clock = Clock(u, t, dt, 1)
        evolving = self.system.evolving(u)
        self._widen_clock(evolving, steps)
        t = self.clock.first()
        self._probe = EquationProbe(self.system, evolving, t, self.kind, self.traits.has_stages)
        self.diagnose([diagnostics.impossible_run], u, min(steps, 1))
        if torch.compiler.is_compiling() and any(callable(law) for law in overrides.values()):
            # A law that is made within a user's graph can only be tried there.
            self.dt = monitor.announce(self, self.diagnose([diagnostics.fresh_noise], u))
        self._prepare(stepper, evolving, t, steps)

    def _prepare(self, stepper: Stepper, u: Tensor, t: Tensor, steps: int) -> None:
        compiler = self._compiler(stepper, u, steps)
        scheme = stepper._scheme
        if self.system.is_thermal:
            scheme = partial(thermal.scheme, self.traits.is_spectral)
        with self._probe.trial() if self.traits.has_stages else nullcontext():
            self._update = scheme(self.system, u, t, self.dt, compiler)
        is_one_call = self.traits.is_one_call and not self.partition.is_split
        self._replays = compiler.has_compiled and is_one_call
        self._shortcuts = compiler.shortcuts

    def forget(self) -> None:
        """Call this when something other than a step may have changed what steps read."""
        self._replayer.forget()
        for shortcut in self._shortcuts:
            shortcut.forget()

    def _compiler(self, stepper: Stepper, u: Tensor, steps: int) -> Compiler:
        # With gradients, eager code takes about six times as long, and compiling twice.
        passes = steps * stepper.pde._eager_cost * (3 if self.learning else 1)
        # Compiled stages would each draw their own noise, and compiled code misses new hooks.
        is_eager = self._probe.has_noisy_stages or hooks.has_forward_hooks(stepper.pde)
        mode = False if is_eager else stepper.compiled
        return self.system.for_scheme(self.system.grid.compiler(mode, u, self.kind, passes))

    def _widen_clock(self, u: Tensor, steps: int) -> None:
        system = self.system
        self.is_time_coarse = False
        allowed = timing.LATE**2 if self.traits.controls_error else timing.LATE  # for inner steps
        if not (system.may_read_time and timing.is_late(self.clock, steps, allowed)):
            return
        is_taken = not system.runs_users_code
        if system.runs_users_code and system.call is None and can_read(u):
            trial = partial(timing.takes_float64, partial(system.rhs, u), self.clock, *self.sources)
            is_taken = remembered(system.pde, ("takes float64", self.kind), trial)
        if is_taken:
            self.clock.dtype = torch.float64
        self.is_time_coarse = timing.is_late(self.clock, steps, timing.COARSE)

    def diagnose(
        self, checks: Sequence[StepCheck], state: Tensor, steps: int = 1, span: Tensor | None = None
    ) -> list[Diagnostic]:
        """Of the state before `steps`, or with a `span` of the one after them."""
        state = state.detach()
        t = self.clock.first() if span is None else self.clock.after(steps)
        setting = self.system, self.traits, self._probe, self.clock, self.dt, steps
        run = Run(*setting, state, self.evolving(state), t, span)
        with torch.no_grad(), solver_mode(state), self._probe.trial():
            return [diagnostic for check in checks for diagnostic in check(run)]

    def diagnose_start(self, u: Tensor, steps: int) -> list[Diagnostic]:
        return self.diagnose(self.traits.start_checks, u, steps)

    def diagnose_result(self, u: Tensor, steps: int, span: Tensor) -> list[Diagnostic]:
        checks = [diagnostics.equation_at_result, *self.traits.result_checks]
        return self.diagnose(checks, u, steps, span)

    def evolving(self, u: Tensor) -> Tensor:
        return self.system.evolving(u)

    def advance_through(self, u: Tensor, steps: range, watch: Watch) -> Tensor:
        if self._replays and steps and can_read(u) and u.numel() <= replay.MOST_VALUES:
            step = partial(self.advance, dt=self.dt)
            with solver_mode(u), self._pool.in_use():
                result = self._replayer.take(step, u, self.clock, steps, watch)
            inputs = [u, self.clock.start, self.clock.tick, *self._inputs]
            return keep_backward_exact(result, inputs)
        for index in steps:
            u = self.advance(u, self.clock.after(index), self.dt)
            watch(index, u)
        return u

    def advance(self, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
        system = self.system
        if torch.compiler.is_compiling():
            with solver_mode(u):
                return system.end_step(self._update(system.begin_step(u), t, dt))
        with solver_mode(u), self._pool.in_use():
            system.noise = self._probe.noise()
            result = self._update(system.begin_step(self._like_later_states(u)), t, dt)
            result = system.end_step(result)
            system.noise = None
        return keep_backward_exact(result, [u, t, dt, *self._inputs])

    def _like_later_states(self, u: Tensor) -> Tensor:
        """Spare the first step of a rollout a compilation of its own."""
        if u.is_inference():
            u = u.clone()
        if self.learning and not u.requires_grad and not hooks.in_func_transform():
            return u + new_seed(u)
        return u


def _traits(stepper: Stepper, system: System) -> SchemeTraits:
    traits = stepper._traits()
    name = type(stepper).__name__
    if traits.is_spectral and not system.has_spectrum:
        raise ValueError(
            f"{name} filters each channel as one field, which those of "
            f"{type(system.pde).__name__} are not. Use RKC."
        )
    if traits.controls_error and not traits.is_spectral and system.grid.partition.is_split:
        raise TypeError(
            f'{name} cannot work on a split volume with an explicit method. Use method="bdf2", or '
            "a stepper with a fixed dt."
        )
    if system.stabiliser is not None:
        traits = traits._replace(remedy=f"{traits.remedy} Or raise the stabiliser.")
    if not system.is_thermal:
        return traits
    if traits.controls_error:
        raise ValueError(f"{name} cannot control the error of thermal noise. Use IMEX or RKC.")
    return SchemeTraits(traits.start_checks, is_spectral=traits.is_spectral, has_stages=False)


def _kind(system: System) -> tuple[Any, ...]:
    """What leads to different compiled code, other than the state."""
    if torch.compiler.is_compiling():
        return ()
    given = (*system.values.values(), *system.grid.wall_laws(), system.stabiliser)
    shapes = [shape_but_batch(x) if isinstance(x, Tensor) else None for x in given]
    forms = *shapes, *(getattr(x, "__code__", type(x)) for x in given if not isinstance(x, Tensor))
    grid = system.grid
    return type(system.pde), system.call is None, grid.bases, grid.spacing, forms, grid.is_split


def rate_of(system: System, u: Tensor, t: Tensor) -> Tensor:
    """The right-hand side as a plain function, for schemes that compile it alone."""
    return system.rhs(u, t)
