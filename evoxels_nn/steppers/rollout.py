"""Many steps as one layer."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from evoxels_nn.backend import hooks
from evoxels_nn.backend.precision import cut_off
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import on_slabs, yield_on_slabs
from evoxels_nn.inputs import as_count, as_state, check_choice, is_split
from evoxels_nn.laws.signatures import has_room_for_time
from evoxels_nn.steppers import binding, failures
from evoxels_nn.steppers.base import BoundStepper, Stepper
from evoxels_nn.steppers.bdf2.bound import BoundBDF2
from evoxels_nn.steppers.binding import Bound, BoundModule, Held
from evoxels_nn.steppers.checkpointing import Checkpoints
from evoxels_nn.steppers.checks.monitor import Monitor, StateSampler, StateSummary

LONGEST_TRACED = 16  # an outer torch.compile unrolls the loop, and takes seconds per step
_SHOWN_IF_SET = ("at", "truncate", "on_failure")


class Rollout(nn.Module):
    """Applies a step many times: `layer(u, t=0.0, **coefficients)` is the state after `steps`.

    Args:
        step: a stepper, or any module called as `step(u, t, **coefficients)`. Time advances by its
            `dt` attribute, or by 1 if it has none. Another rollout counts for all its steps.
        steps: how many steps to take.
        every: return the states after `every`, 2·`every`, … steps, as
            `(batch, time, channels, *space)`.
        startup: split the first step into `startup + 1` steps of dt·(2⁻ᵏ, 2⁻ᵏ, …, ¼, ½), which a
            sharp image needs. 6 suits most.
        checkpoint: keep only some states for backpropagation, and compute the others again.
            "auto" does so once all states together pass 32 MiB. It keeps about √(2·steps), and
            stores as many of the last steps as fit in 192 MiB. `True` takes the least memory:
            beyond 200 steps it keeps about 2.4·∛steps, and runs the forward pass three times.
        check: raise `NonFiniteError` on NaN or infinity, and warn if the step was evidently too
            large or the stepper does not suit the problem. It costs one host synchronisation
            per call, or per frame of `frames`.
        progress: show a progress bar.
        at: in place of `every`, the rising numbers of the steps after which to return the state.
            0 is the input, and the run ends at the last.
        truncate: let gradients flow through only so many last steps. What comes before them,
            frames and the input included, counts as constant and is not stored.
        on_failure: "nan" gives NaN for a sample that blows up or cannot be stepped, and names it in
            a `SampleWarning`. The others have the values and gradients that they would have
            without it. A call in which one fails runs again.

    >>> layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), dt=1.0), steps=20, every=5)
    >>> layer(0.5 + 0.1 * torch.rand(2, 1, 16, 16)).shape
    torch.Size([2, 4, 1, 16, 16])
    """

    # Also for rollouts that an earlier release has pickled.
    at: tuple[int, ...] | None = None
    truncate: int | None = None
    on_failure = "raise"

    def __init__(
        self,
        step: nn.Module,
        steps: int,
        every: int | None = None,
        startup: int = 0,
        checkpoint: bool | Literal["auto"] = "auto",
        check: bool = True,
        progress: bool = False,
        at: Sequence[int] | None = None,
        truncate: int | None = None,
        on_failure: Literal["raise", "nan"] = "raise",
    ) -> None:
        super().__init__()
        if not isinstance(step, nn.Module) or hasattr(step, "symbol"):
            raise TypeError(
                f"Rollout repeats a stepper or another nn.Module, got {type(step).__name__}. "
                "Wrap an equation first: enn.Rollout(enn.IMEX(pde, dt), steps)."
            )
        self.step = step
        self.steps = as_count("steps", steps)
        self.every = None if every is None else as_count("every", every)
        if self.every and self.steps % self.every:
            raise ValueError(
                f"every={every} does not divide steps={steps}, so the last steps would be lost. "
                "Make steps a multiple of every."
            )
        self.startup = as_count("startup", startup, least=0)
        if not isinstance(checkpoint, bool) and checkpoint != "auto":
            raise ValueError(f'checkpoint must be True, False or "auto", got {checkpoint!r}.')
        self.checkpoint = checkpoint
        self.check = check
        self.progress = progress
        if at is not None and every is not None:
            raise ValueError("every and at both choose the frames. Give one of them.")
        self.at = None if at is None else _as_step_numbers(at, self.steps)
        self.truncate = None if truncate is None else as_count("truncate", truncate)
        check_choice("on_failure", on_failure, ("raise", "nan"))
        self.on_failure = on_failure
        self._passes_time = has_room_for_time(step)
        binding.check_time_passes(step, self._passes_time)
        if self.startup and not binding.takes_dt(step):
            raise ValueError(
                f"startup shortens the first step, but {type(step).__name__} has a fixed one. "
                "Use startup=0, or give it a dt attribute and a dt keyword."
            )

    def forward(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Any) -> Tensor:
        if is_split(u):
            return on_slabs(self._stack, u, t, coefficients)
        if torch.compiler.is_compiling() and self._must_leave_graphs(u):
            return self._outside_the_graph(u, t, coefficients)
        return self._stack(u, t, coefficients)

    def frames(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Any) -> Iterator[Tensor]:
        """Yield the states that `every` or `at` names, keeping none of them."""
        if self.on_failure == "nan":
            raise ValueError(
                'frames cannot take back what it has yielded, as on_failure="nan" must. Call the '
                "rollout itself."
            )
        if is_split(u):
            return yield_on_slabs(self._frames, u, t, coefficients)
        return self._frames(u, t, coefficients, WHOLE)

    def _must_leave_graphs(self, u: Tensor) -> bool:
        if self.steps + self.startup > LONGEST_TRACED or self.on_failure == "nan":
            return True
        return isinstance(self.step, Stepper) and self.step.must_leave_graphs(u)

    def _stack(
        self,
        u: Tensor,
        t: float | Tensor,
        coefficients: dict[str, Any],
        partition: Partition = WHOLE,
    ) -> Tensor:
        if self.on_failure == "nan":
            given = failures.Attempt(self._as_state(u), t, coefficients)
            run = partial(self._attempt, partition)
            return failures.with_nan_for_failures(run, self.step, given, partition)
        return self._joined(list(self._frames(u, t, coefficients, partition, check_each=False)))

    _outside_the_graph = hooks.outside_graphs(_stack)

    def _attempt(self, partition: Partition, given: failures.Attempt) -> Tensor:
        u, t, coefficients, held = given
        return self._joined(list(self._frames(u, t, coefficients, partition, False, held)))

    def _joined(self, frames: list[Tensor]) -> Tensor:
        return frames[0] if self.every is None and self.at is None else torch.stack(frames, 1)

    def _as_state(self, u: Tensor) -> Tensor:
        pde = getattr(self.step, "pde", None)
        return pde.as_state(u) if pde is not None else as_state(u, "Rollout", None)

    def _marks(self) -> Sequence[int]:
        """The numbers of the steps that give a frame."""
        if self.at is not None:
            return [number for number in self.at if number]
        interval = self.every or self.steps
        return range(interval, self.steps + 1, interval)

    def _last(self) -> int:
        return self.steps if self.at is None else self.at[-1]

    def _cut(self) -> int:
        """How many steps no gradient passes."""
        return 0 if self.truncate is None else max(self._last() - self.truncate, 0)

    def _frames(
        self,
        u: Tensor,
        t: float | Tensor,
        coefficients: dict[str, Any],
        partition: Partition,
        check_each: bool = True,
        held: Held | None = None,
    ) -> Iterator[Tensor]:
        u = self._as_state(u)
        dtype, marks, cut = u.dtype, self._marks(), self._cut()
        if self.at is not None and self.at[0] == 0:
            yield u.detach().clone() if cut else u.clone()
        if dtype == torch.float32 and self._needs_float64(coefficients):
            u = u.double()
        bind = partial(self._bind, t=t, coefficients=coefficients, partition=partition, held=held)
        is_controlled = isinstance(self.step, Stepper) and self.step._bound_type() is BoundBDF2
        with _recording(not cut or is_controlled):  # which makes its own cut
            bound = bind(u)
        monitor = Monitor(bound, u, marks[-1], self.startup) if self._checks(u) else None
        bar = tqdm(total=marks[-1], unit="step") if self.progress and not partition.place else None
        try:
            if isinstance(bound, BoundBDF2):
                states = self._controlled(bound, u, monitor, bar, check_each)
                yield from (state.to(dtype) for state in states)
                return
            done, stretch = 0, self._stretch(bound, u, range(cut or marks[-1]), not cut)
            for mark in marks:
                while done < mark:
                    if done == stretch.steps.stop:
                        bound = bind(u := cut_off(u))
                        stretch = self._stretch(bound, u, range(cut, marks[-1]), True)
                    with _recording(stretch.is_learned):
                        stop = min(stretch.plan(u, done), mark)
                        segment = partial(self._segment, bound, mark - 1 if stop == mark else None)
                        u, summaries = stretch.checkpoints.wrap(segment)(range(done, stop), u)
                    if bar is not None:
                        bar.update(stop - done)
                    if monitor is not None:
                        monitor.observe(summaries)
                    done = stop
                if monitor is not None and mark == marks[0]:
                    monitor.inspect_first_frame(u, mark)
                if monitor is not None and (check_each or mark == marks[-1]):
                    u = monitor.report(u, mark)
                u = u.detach() if mark <= cut else u  # no_grad leaves tangents
                yield u if bound.dt.dtype == dtype else u.to(dtype)
                if check_each and isinstance(bound, BoundStepper):
                    bound.forget()  # the caller's own code has run meanwhile
        finally:
            if bar is not None:
                bar.close()

    def _stretch(self, bound: Bound, u: Tensor, steps: range, is_learned: bool) -> "_Stretch":
        mode = self.checkpoint if is_learned else False
        return _Stretch(steps, is_learned, Checkpoints(mode, len(steps), u, bound, self.progress))

    def _controlled(
        self, bound: BoundBDF2, u: Tensor, monitor: Monitor | None, bar: Any, check_each: bool
    ) -> Iterator[Tensor]:
        """The frames of a scheme that cuts the run into steps and checkpoints of its own."""
        marks = self._marks()
        progress = None if bar is None else lambda done: bar.update(int(done) - bar.n)
        states = bound.states(u, marks, self.checkpoint, monitor, progress, self._cut())
        for done, state in zip(marks, states, strict=True):
            if monitor is not None and (check_each or done == marks[-1]):
                state = monitor.report(state, done)
            yield state

    def _segment(
        self, bound: Bound, frame: int | None, steps: range, u: Tensor
    ) -> tuple[Tensor, list[StateSummary]]:
        """The state after these steps, and what was seen on the way."""
        sampler = StateSampler(bound, self._last(), frame, self._checks(u))
        if steps[0] == 0 and self.startup:
            u = self._graded_step(bound, u)
            sampler.watch(0, u)
            steps = steps[1:]
        return bound.advance_through(u, steps, sampler.watch), sampler.summaries

    def _graded_step(self, bound: Bound, u: Tensor) -> Tensor:
        elapsed = 0.0
        for power in (self.startup, *range(self.startup, 0, -1)):
            u = bound.advance(u, bound.clock.after(elapsed), 0.5**power * bound.dt)
            elapsed += 0.5**power
        return u

    def _bind(
        self,
        u: Tensor,
        t: float | Tensor,
        coefficients: dict[str, Any],
        partition: Partition,
        held: Held | None,
    ) -> Bound:
        if binding.is_plain_stepper(self.step):
            return self.step.bind_on(partition, u, t, coefficients, self.steps + self.startup)  # type: ignore[operator]
        if partition.is_split:
            raise TypeError(
                f"Rollout cannot run {type(self.step).__name__} on a split volume. It takes a "
                "stepper of the library, with no forward hooks and no forward of its own."
            )
        bound = BoundModule(self.step, u, t, coefficients, self.steps, self._passes_time)
        bound.held = held
        return bound

    def _needs_float64(self, coefficients: dict[str, Any]) -> bool:
        step: Any = self.step
        if not binding.is_plain_stepper(step) or step.pde._changes_forward():
            return False
        return step.pde._needs_float64(coefficients.get("dt", step.dt), self.steps, coefficients)

    def _repeated(self) -> tuple[nn.Module, int]:
        return self.step, self.steps

    def _checks(self, u: Tensor) -> bool:
        return self.check and not hooks.is_exporting() and u.numel() > 0

    def extra_repr(self) -> str:
        names = ("steps", "every", "startup", "checkpoint")
        chosen = [n for n in _SHOWN_IF_SET if getattr(self, n) != getattr(Rollout, n)]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in (*names, *chosen))


class _Stretch(NamedTuple):
    """The steps on one side of a truncation, or all of them."""

    steps: range
    is_learned: bool
    checkpoints: Checkpoints

    def plan(self, u: Tensor, done: int) -> int:
        """Where the next segment may end."""
        first = self.steps.start
        return min(first + self.checkpoints.plan(u, done - first), self.steps.stop)


def _recording(is_on: bool) -> AbstractContextManager[Any]:
    return nullcontext() if is_on else torch.no_grad()


def _as_step_numbers(at: Any, steps: int) -> tuple[int, ...]:
    given = at.tolist() if hasattr(at, "tolist") else at
    if not isinstance(given, Iterable):
        raise TypeError(f"at lists the numbers of steps. Pass at=[{at!r}].")
    numbers = tuple(as_count("Each entry of at", number, least=0) for number in given)
    is_rising = all(a < b for a, b in pairwise(numbers))
    if not (numbers and is_rising and 1 <= numbers[-1] <= steps):
        raise ValueError(
            f"at must rise, and end between 1 and steps={steps}, got {list(numbers)}. It counts "
            "steps, not time."
        )
    return numbers
