"""Gives a rollout one way to call any step: a stepper of ours, or another module."""

import inspect
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.clock import Clock
from evoxels_nn.backend.compile.graph_calls import Watch
from evoxels_nn.backend.compile.replay import one_by_one
from evoxels_nn.backend.devices import can_read
from evoxels_nn.backend.memo import remembered
from evoxels_nn.backend.origins import is_library
from evoxels_nn.distributed.partition import WHOLE
from evoxels_nn.equations.definition import Diagnostic
from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.inputs import broadcastable
from evoxels_nn.laws.schedule import Schedule
from evoxels_nn.steppers import timing
from evoxels_nn.steppers.base import BoundStepper, Stepper
from evoxels_nn.steppers.checks.base import SchemeTraits


class Held(NamedTuple):
    """Samples that begin each step from one fixed state."""

    flags: Tensor  # with the axes of a state
    state: Tensor

    def applied(self, u: Tensor) -> Tensor:
        return torch.where(self.flags, self.state.to(u.dtype), u)


class BoundModule:
    """A module that is called anew at every step, with the keywords of one call."""

    system = None  # a stepper inside checks its own first step
    partition = WHOLE
    traits = SchemeTraits(())
    learning = True  # for all we know
    held: Held | None = None

    def __init__(
        self, step: nn.Module, u: Tensor, t: Any, keywords: dict[str, Any], steps: int, timed: bool
    ) -> None:
        self._step = step
        self._keywords = keywords
        self._timed = timed
        self.sources = step, keywords
        inner, strides = innermost(step)
        dt = keywords.get("dt", getattr(inner, "dt", 1.0))
        self.dt = broadcastable("dt", dt, u, fields=False)
        self.clock = Clock(u, t, dt, strides)
        if timed and self._takes_float64(u, steps):
            self.clock.dtype = torch.float64

    def _takes_float64(self, u: Tensor, steps: int) -> bool:
        if is_ours_throughout(self._step):
            return True
        if not (timing.is_late(self.clock, steps) and can_read(u)):
            return False
        evaluate = partial(self._step, u, **self._keywords)
        trial = partial(timing.takes_float64, evaluate, self.clock, *self.sources)
        return remembered(self._step, "takes float64", trial)

    def diagnose_start(self, u: Tensor, steps: int) -> list[Diagnostic]:
        return timing.diagnose(self.clock, steps) if self._timed else []

    def diagnose_result(self, u: Tensor, steps: int, span: Tensor) -> list[Diagnostic]:
        return []

    def evolving(self, u: Tensor) -> Tensor:
        return u

    def advance(self, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
        u = u if self.held is None else self.held.applied(u)
        keywords = self._keywords if dt is self.dt else {**self._keywords, "dt": dt}
        return self._step(u, t, **keywords) if self._timed else self._step(u, **keywords)

    def advance_through(self, u: Tensor, steps: range, watch: Watch) -> Tensor:
        return one_by_one(partial(self.advance, dt=self.dt), u, self.clock, steps, watch)


Bound = BoundStepper | BoundModule


def is_plain_stepper(step: nn.Module) -> bool:
    """Whether calling `step` does nothing but bind and advance, so that one binding can serve."""
    unchanged = isinstance(step, Stepper) and type(step).forward is Stepper.forward
    return unchanged and not hooks.has_forward_hooks(step)


def takes_dt(step: nn.Module) -> bool:
    arguments = inspect.signature(step.forward).parameters
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    return hasattr(step, "dt") and (takes_any or "dt" in arguments)


def innermost(step: nn.Module) -> tuple[nn.Module, int]:
    """The module whose `dt` counts, and how many of its steps make one of `step`.

    A layer that repeats or wraps another says so with `_repeated`.
    """
    strides = 1
    while hasattr(step, "_repeated"):
        step, count = step._repeated()  # type: ignore[operator]
        strides *= count
    return step, strides


def is_ours_throughout(step: nn.Module) -> bool:
    """Whether t and dt only pass through our own code, to a stepper that has its own clock."""
    step = hooks.uncompiled(step)
    if not hasattr(step, "_repeated"):
        return type(step).forward is Stepper.forward
    return _has_our_forward(step) and is_ours_throughout(step._repeated()[0])  # type: ignore[operator]


@hooks.fixed_in_graphs
def _has_our_forward(step: nn.Module) -> bool:
    return is_library(type(step).forward)


def check_time_passes(step: nn.Module, is_timed: bool) -> None:
    """Of a user's module around a stepper, a rollout cannot know how far it goes."""
    is_scheduled = any(isinstance(module, Schedule) for module in step.modules())
    if is_scheduled and not (is_timed and hasattr(innermost(step)[0], "dt")):
        warn_of_inaccuracy(
            f"{type(step).__name__} holds a Schedule, but does not say how time passes. Give it a "
            "dt attribute, the time of one call, and a forward(u, t) that hands t on."
        )
