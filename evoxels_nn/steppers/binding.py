"""Gives a rollout one way to call any step: a stepper of ours, or another module."""

import inspect
from functools import partial
from typing import Any

from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.graph_calls import Watch
from evoxels_nn.backend.replay import one_by_one
from evoxels_nn.grid.partition import WHOLE
from evoxels_nn.inputs import broadcastable
from evoxels_nn.steppers.base import BoundStepper, Stepper


class BoundModule:
    """A module that is called anew at every step, with the keywords of one call."""

    system = inspector = None  # a stepper inside checks its own first step
    partition = WHOLE
    learning = True  # for all we know

    def __init__(self, step: nn.Module, u: Tensor, keywords: dict[str, Any], timed: bool) -> None:
        self._step, self._keywords, self._timed = step, keywords, timed
        self.sources = step, keywords
        self.dt = broadcastable("dt", keywords.get("dt", getattr(step, "dt", 1.0)), u, fields=False)

    def evolving(self, u: Tensor) -> Tensor:
        return u

    def advance(self, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
        keywords = self._keywords if dt is self.dt else {**self._keywords, "dt": dt}
        return self._step(u, t, **keywords) if self._timed else self._step(u, **keywords)

    def advance_through(self, u: Tensor, start: Tensor, steps: range, watch: Watch) -> Tensor:
        return one_by_one(partial(self.advance, dt=self.dt), u, start, self.dt, steps, watch)


Bound = BoundStepper | BoundModule


def is_plain_stepper(step: nn.Module) -> bool:
    """Whether calling `step` does nothing but bind and advance, so that one binding can serve."""
    unchanged = isinstance(step, Stepper) and type(step).forward is Stepper.forward
    return unchanged and not hooks.has_forward_hooks(step)


def takes_dt(step: nn.Module) -> bool:
    arguments = inspect.signature(step.forward).parameters
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values())
    return hasattr(step, "dt") and (takes_any or "dt" in arguments)
