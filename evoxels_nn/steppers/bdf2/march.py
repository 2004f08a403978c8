"""Takes controlled steps from stop to stop, and keeps the history in between."""

import dataclasses
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.compile.compilation import Compiler
from evoxels_nn.backend.compile.shortcut import Shortcut
from evoxels_nn.backend.devices import read
from evoxels_nn.equations.system import System
from evoxels_nn.errors import ConvergenceError, NonFiniteError, blamed
from evoxels_nn.grid.arithmetic import over_space
from evoxels_nn.steppers.bdf2 import scheme
from evoxels_nn.steppers.bdf2.control import Controller, Proposal, Tolerance
from evoxels_nn.steppers.timing import refuse_vmap

STEPS_PER_CHOICE = 64  # after which `compiled="auto"` weighs the work again
COST = 2.0  # of an eager step, against one of IMEX
_STEPS_PER_LOOK = 8  # samples are reviewed only at these, so that a batch shares the cost
_NO_READING = "Use a stepper with a fixed dt"


class Leg(NamedTuple):
    """From one stop to the next, in float64. Gradients by t and dt flow through these."""

    begin: Tensor
    duration: Tensor


class Taken(NamedTuple):
    """An accepted step. Samples that took none have the share 0."""

    leg: Leg
    proposal: Proposal


class Limits(NamedTuple):
    tolerance: Tolerance
    most_steps: int  # in a leg
    longest_step: Tensor | float


def stride_of(taken: Taken, system: System, like: Tensor, time: torch.dtype) -> scheme.Stride:
    """`time` is the dtype in which the equation gets it."""
    leg, proposal = taken
    length = _on_device(proposal.share, like, torch.float64) * leg.duration
    end = like.new_zeros(())
    if system.may_read_time:
        start = leg.begin + _on_device(proposal.start, like, torch.float64) * leg.duration
        end = system.later(start.to(time), length)
    lead, decay = (_on_device(x, like, like.dtype) for x in (proposal.lead, proposal.decay))
    return scheme.Stride(end, length.to(like.dtype), lead, decay)


def _on_device(values: np.ndarray, like: Tensor, dtype: torch.dtype) -> Tensor:
    """From `(batch,)` or `(batch, channels)`, with the axes of a state."""
    values = values.reshape(len(values), -1, *[1] * (like.ndim - 2))
    return torch.from_numpy(values).to(like.device, dtype)


def _on_host(values: Tensor) -> np.ndarray:
    refuse_vmap(values)
    return np.array(read(values.detach(), _NO_READING)).reshape(values.shape)


class March:
    """The history and its controller. Call its methods in `solver_mode`."""

    def __init__(
        self,
        system: System,
        compiler: Compiler,
        limits: Limits,
        time: torch.dtype,
        history: scheme.History,
        controller: Controller,
    ) -> None:
        self.history = history
        self.controller = controller
        self.taken: list[Taken] | None = None  # give it a list, to have the steps recorded
        self.on_look: Callable[[Tensor, float], None] | None = None  # gets u, and the leg's share
        self.attempts = 0
        self._system = system
        self._compiler = dataclasses.replace(compiler, passes=COST * system.pde._eager_cost)
        self._limits = limits
        self._time = time
        self._voxels = int(np.prod(system.grid.shape))
        self._attempt = Shortcut(scheme.attempt, system)

    @property
    def u(self) -> Tensor:
        return self.history.u

    @np.errstate(all="ignore")  # a quotient by 0 means "no limit" throughout
    def cover(self, leg: Leg) -> None:
        """Take each sample to the end of `leg`."""
        duration = self._per_sample(leg.duration)
        longest = self._per_sample(self._limits.longest_step)
        done = np.where(duration > 0, 0.0, 1.0)
        for index in count():
            if (done == 1).all():
                return
            if index % _STEPS_PER_LOOK == 0:
                self._look(leg, done)
            proposal = self.controller.propose(done, duration, longest)
            self._check_progress(proposal, index, leg)
            share = np.where(self._try(Taken(leg, proposal), duration), proposal.share, 0.0)
            if self.taken is not None and share.any():
                self.taken.append(Taken(leg, proposal._replace(share=share)))
            done = np.where(share == 1 - done, 1.0, done + share)

    def forget(self) -> None:
        """Call this when something other than a step may have changed what steps read."""
        self._attempt.forget()

    def _per_sample(self, value: Tensor | float) -> np.ndarray:
        values = _on_host(value).ravel() if isinstance(value, Tensor) else value
        return values + np.zeros(len(self.u))

    def _look(self, leg: Leg, done: np.ndarray) -> None:
        if self.on_look is not None:
            self.on_look(self.u, float(done.min()))
        is_due = self.controller.is_due() & (done < 1)
        if is_due.any():
            t = leg.begin + _on_device(done, self.u, torch.float64) * leg.duration
            with torch.no_grad():
                found = scheme.stiffness_of_motion(self._system, self.history, t.to(self._time))
            self.controller.review(is_due, _on_host(found), self._limits.tolerance)

    def _try(self, tried: Taken, duration: np.ndarray) -> np.ndarray:
        """Which samples have taken the step."""
        if self.attempts % STEPS_PER_CHOICE == 0:
            self._attempt.function = self._compiler.choose(scheme.attempt, STEPS_PER_CHOICE)
        self.attempts += 1
        before = self.history
        stride = stride_of(tried, self._system, self.u, self._time)
        centre = _on_device(self.controller.mean, self.u, self.u.dtype)
        *after, figures = self._attempt(before.predicted(stride), before.rate, centre, *stride)
        by_rank = _on_host(self._system.grid.partition.gathered(figures))
        moments = np.concatenate([by_rank[:, :4].sum(0) / self._voxels, by_rank[:, 4:].max(0)])
        length = tried.proposal.share * duration
        is_accepted = self.controller.judge(length, moments, self._limits.tolerance)
        is_rejected = (length > 0) & ~is_accepted
        if not is_rejected.any():
            self.history = scheme.History(*after)
        elif is_accepted.any():
            stays = _on_device(is_rejected, self.u, torch.bool)
            chosen = [old.where(stays, new) for old, new in zip(before, after, strict=True)]
            self.history = scheme.History(*chosen)
        return is_accepted

    def _check_progress(self, proposal: Proposal, steps: int, leg: Leg) -> None:
        done = proposal.start
        is_stuck = (done < 1) & ~(proposal.share > 1e-15 * done + 1e-40)
        if not (is_stuck.any() or steps >= self._limits.most_steps):
            return
        sample = int(np.argmax(is_stuck if is_stuck.any() else done < 1))
        begin, duration = (self._per_sample(x)[sample] for x in leg)
        place = f"Sample {sample} has come to t={begin + done[sample] * duration:.6g}"
        text = (
            f"{place} in max_steps={steps} steps, which are now "
            f"{proposal.share[sample] * duration:.3g} long. Raise max_steps or rtol. If a stiff "
            "term is missing from the equation's symbol, add it there."
        )
        if is_stuck.any():
            text = (
                f"{place}, where no step is short enough. Its solution blows up there, or leaves "
                "the range in which a law is finite. Check the equation and its coefficients."
            )
        raise blamed(ConvergenceError(text), [sample])


@torch.no_grad()
@np.errstate(divide="ignore")
def first_controller(system: System, history: scheme.History, t: Tensor) -> Controller:
    """It starts with a step that an explicit scheme could take."""
    u, rate = history
    grid = system.grid
    centre = grid.exact_mean(u)
    deviation = grid.exact_mean((u - over_space(centre, u)).square()).sqrt()
    mean, spread, mean_rate = _on_host(torch.stack([centre, deviation, grid.exact_mean(rate)]))
    _refuse_non_finite(mean, "The input holds NaN or infinity. Check what produced it.")
    _refuse_non_finite(
        mean_rate,
        "The right-hand side is not finite at the start. Check the coefficients, and that the "
        "state lies where the laws are defined.",
    )
    first = 1 / _on_host(system.spectral_radius(u, t))
    return Controller.starting(np.nan_to_num(first, nan=1e300, posinf=1e300), mean, spread)


def _refuse_non_finite(means: np.ndarray, text: str) -> None:
    if lost := np.flatnonzero(~np.isfinite(means).all(1)).tolist():
        raise blamed(NonFiniteError(text), lost)
