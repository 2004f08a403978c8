"""BDF2 made ready for one call: the states after several of its steps `dt`, with gradients.

A gradient takes the inner steps as constants. They are found first, without a graph. Then the
accepted ones run again as steps of known length, which can be checkpointed like any others.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.precision import keep_backward_exact, solver_mode
from evoxels_nn.inputs import check_range, has_data
from evoxels_nn.steppers import timing
from evoxels_nn.steppers.base import BoundStepper
from evoxels_nn.steppers.bdf2 import scheme
from evoxels_nn.steppers.bdf2.control import Controller, Tolerance
from evoxels_nn.steppers.bdf2.march import (
    COST,
    Leg,
    Limits,
    March,
    Taken,
    first_controller,
    stride_of,
)
from evoxels_nn.steppers.bdf2.scheme import History
from evoxels_nn.steppers.checkpointing import Checkpoints, Mode
from evoxels_nn.steppers.checks.monitor import Monitor

Progress = Callable[[float], None]  # gets how many steps `dt` lie behind the slowest sample


class BoundBDF2(BoundStepper):
    def _prepare(self, stepper: Any, u: Tensor, t: Tensor, steps: int) -> None:
        self._refuse_masks_and_noise()
        self._chooser = self._compiler(stepper, u, steps)
        with self._probe.trial():
            longest = timing.longest_step(stepper.longest_step, self.system, u, t, self.dt)
        tolerance = Tolerance(stepper.rtol, stepper.atol, torch.finfo(u.dtype).eps)
        self._limits = Limits(
            tolerance, stepper.max_steps, math.inf if longest is None else longest
        )

    def _refuse_masks_and_noise(self) -> None:
        pde = self.system.pde
        if self.system.grid.confinement is not None or "mask" in pde._in_symbol:
            raise ValueError(
                f'method="bdf2" cannot step {type(pde).__name__} in a mask, since its filter would '
                "move the state into the solid. Use RKC."
            )
        if self._probe.has_noisy_stages:
            raise ValueError(
                'method="bdf2" cannot control the error of noise, and a law draws random numbers. '
                "Use IMEX, or call eval() if that is dropout."
            )

    def advance(self, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
        """A step on its own is a whole run, and is checked like one."""
        monitor = Monitor(self, u, 1, 0) if has_data(u) and u.numel() else None
        (result,) = self.states(u, [1], "auto", monitor)
        return result if monitor is None else monitor.report(result, 1)

    def states(
        self,
        u: Tensor,
        marks: Sequence[int],
        checkpoint: Mode,
        monitor: Monitor | None,
        progress: Progress | None = None,
        cut: int = 0,
    ) -> Iterator[Tensor]:
        """The states after these numbers of steps `dt`. No gradient passes the first `cut`."""
        if not (has_data(u) and u.numel()):
            yield from (u + 0 * self.dt for _ in marks)
            return
        start = self._first_history(u)
        is_learning = torch.is_grad_enabled() and any(
            map(hooks.is_recorded, (*start, self.clock.start, self.clock.tick))
        )
        march = self._march(start)
        spans = [range(*span) for span in pairwise([0, *marks])]
        if cut:
            march.history = History(*[x.detach() for x in start])
            while spans[0].stop <= cut:
                with torch.no_grad():
                    self._go(march, spans.pop(0), monitor, progress)
                yield march.u.detach().clone()
                march.forget()
            with torch.no_grad():
                self._go(march, range(spans[0].start, cut), monitor, progress)
            spans[0] = range(cut, spans[0].stop)
            start = march.history = History(*[x.detach() for x in march.history])
        if not is_learning:
            del start
            for steps in spans:
                self._go(march, steps, monitor, progress)
                yield march.u.clone()  # the caller may change it
                march.forget()
            return
        taken: list[Taken] = []
        ends = []
        march.taken = taken
        march.history = History(*[x.detach() for x in start])
        with torch.no_grad():
            for steps in spans:
                self._go(march, steps, monitor, progress)
                ends.append(len(taken))
        del march
        yield from self._replayed(start, taken, ends, checkpoint)

    def go_on(
        self, u: Tensor, earlier: tuple[Tensor, Controller] | None, progress: Progress
    ) -> March:
        """One checked step `dt`, from the rate and the controller of an `earlier` march."""
        monitor = Monitor(self, u, 1, 0)
        if earlier is None:
            march = self._march(self._first_history(u))
        else:
            march = self._march(History(u, earlier[0]), earlier[1])
        self._go(march, range(1), monitor, progress)
        monitor.report(march.u, 1)
        return march

    def _first_history(self, u: Tensor) -> History:
        with self._stepping(u):
            rate = self.system.rhs(u, self.clock.first()).contiguous()
        return History(u.contiguous(), keep_backward_exact(rate, [u, *self._inputs]))

    def _march(self, history: History, controller: Controller | None = None) -> March:
        if controller is None:
            with solver_mode(history.u):
                controller = first_controller(self.system, history, self.clock.first())
        return March(
            self.system, self._chooser, self._limits, self.clock.dtype, history, controller
        )

    def _cover(
        self, march: March, leg: Leg, monitor: Monitor | None, progress: Progress | None
    ) -> None:
        def look(u: Tensor, share: float) -> None:
            if monitor is not None:
                monitor.look_at(u)
            if progress is not None:
                progress(share)

        march.on_look = look
        with self._stepping(march.u):
            march.cover(leg)
        look(march.u, 1.0)

    @contextmanager
    def _stepping(self, u: Tensor) -> Iterator[None]:
        with solver_mode(u), self._pool.in_use():
            yield

    def _go(
        self, march: March, steps: range, monitor: Monitor | None, progress: Progress | None
    ) -> None:
        for index in steps:
            legs = self._legs(index)
            for number, leg in enumerate(legs):
                shown = progress and partial(_show, progress, index, number, len(legs))
                self._cover(march, leg, monitor, shown)

    def _legs(self, index: int) -> list[Leg]:
        """Those of one step `dt`. Their times keep a graph, even while the steps are sought."""
        clock = self.clock
        if index == 0:
            check_range("dt", torch.func.debug_unwrap(clock.tick).detach(), "positive")
        with torch.enable_grad():
            begin = torch.add(clock.start, clock.tick, alpha=index)
            stops = timing.stops(self.system, begin.to(clock.dtype), clock.tick)
            return [Leg(begin + first, last - first) for first, last in pairwise(stops)]

    def _replayed(
        self, start: History, taken: list[Taken], ends: list[int], checkpoint: Mode
    ) -> Iterator[Tensor]:
        self.learning = True
        compiler = dataclasses.replace(self._chooser, passes=3 * COST * self.system.pde._eager_cost)
        segment = partial(self._segment, compiler.choose(scheme.change_of_rate, len(taken)), taken)
        both = torch.stack(start)  # a checkpoint holds one tensor
        checkpoints = Checkpoints(checkpoint, len(taken), both, self)
        done = 0
        for end in ends:
            while done < end:
                stop = min(checkpoints.plan(both, done), end)
                both, _ = checkpoints.wrap(segment)(range(done, stop), both)
                done = stop
            yield both[0].clone()

    def _segment(
        self, change_of_rate: Callable[..., Tensor], taken: list[Taken], steps: range, both: Tensor
    ) -> tuple[Tensor, list[Any]]:
        history = History(*map(Tensor.clone, self._like_later_states(both)))
        for index in steps:
            with self._stepping(both):
                stride = stride_of(taken[index], self.system, history.u, self.clock.dtype)
                inputs = history.predicted(stride), history.rate
                change = change_of_rate(self.system, *inputs, *stride)
            change = keep_backward_exact(change, [*inputs, *stride, *self._inputs])
            history = scheme.corrected(*inputs, change, stride)
        return torch.stack(history), []


def _show(progress: Progress, step: int, leg: int, legs: int, share: float) -> None:
    progress(step + (leg + share) / legs)
