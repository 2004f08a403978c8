"""Many steps as one layer."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from evoxels_nn.backend import hooks
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import on_slabs, yield_on_slabs
from evoxels_nn.inputs import as_count, as_state, is_split
from evoxels_nn.laws.signatures import has_room_for_time
from evoxels_nn.steppers import binding
from evoxels_nn.steppers.base import BoundStepper, Stepper
from evoxels_nn.steppers.bdf2.bound import BoundBDF2
from evoxels_nn.steppers.binding import Bound, BoundModule
from evoxels_nn.steppers.checkpointing import Checkpoints
from evoxels_nn.steppers.checks.monitor import Monitor, StateSampler, StateSummary

LONGEST_TRACED = 16  # an outer torch.compile unrolls the loop, and takes seconds per step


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

    >>> layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), dt=1.0), steps=20, every=5)
    >>> layer(0.5 + 0.1 * torch.rand(2, 1, 16, 16)).shape
    torch.Size([2, 4, 1, 16, 16])
    """

    def __init__(
        self,
        step: nn.Module,
        steps: int,
        every: int | None = None,
        startup: int = 0,
        checkpoint: bool | Literal["auto"] = "auto",
        check: bool = True,
        progress: bool = False,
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
        """Yield the states after `every`, 2·`every`, … steps, keeping none of them."""
        if is_split(u):
            return yield_on_slabs(self._frames, u, t, coefficients)
        return self._frames(u, t, coefficients, WHOLE)

    def _must_leave_graphs(self, u: Tensor) -> bool:
        if self.steps + self.startup > LONGEST_TRACED:
            return True
        return isinstance(self.step, Stepper) and self.step.must_leave_graphs(u)

    def _stack(
        self,
        u: Tensor,
        t: float | Tensor,
        coefficients: dict[str, Any],
        partition: Partition = WHOLE,
    ) -> Tensor:
        frames = list(self._frames(u, t, coefficients, partition, check_each=False))
        return frames[0] if self.every is None else torch.stack(frames, 1)

    _outside_the_graph = hooks.outside_graphs(_stack)

    def _frames(
        self,
        u: Tensor,
        t: float | Tensor,
        coefficients: dict[str, Any],
        partition: Partition,
        check_each: bool = True,
    ) -> Iterator[Tensor]:
        pde = getattr(self.step, "pde", None)
        u = pde.as_state(u) if pde is not None else as_state(u, "Rollout", None)
        dtype = u.dtype
        if dtype == torch.float32 and self._needs_float64(coefficients):
            u = u.double()
        bound = self._bind(u, t, coefficients, partition)
        monitor = Monitor(bound, u, self.steps, self.startup) if self._checks(u) else None
        interval = self.every or self.steps
        bar = tqdm(total=self.steps, unit="step") if self.progress and not partition.place else None
        try:
            if isinstance(bound, BoundBDF2):
                states = self._controlled(bound, u, monitor, bar, check_each)
                yield from (state.to(dtype) for state in states)
                return
            checkpoints = Checkpoints(self.checkpoint, self.steps, u, bound, self.progress)
            done = 0
            while done < self.steps:
                stop = min(checkpoints.plan(u, done), (done // interval + 1) * interval)
                at_frame = stop % interval == 0
                segment = partial(self._segment, bound, stop - 1 if at_frame else None)
                u, summaries = checkpoints.wrap(segment)(range(done, stop), u)
                if bar is not None:
                    bar.update(stop - done)
                done = stop
                if monitor is not None:
                    monitor.observe(summaries)
                    if done == interval:
                        monitor.inspect_first_frame(u, done)
                    if at_frame and (check_each or done == self.steps):
                        u = monitor.report(u, done)
                if at_frame:
                    yield u if bound.dt.dtype == dtype else u.to(dtype)
                if at_frame and check_each and isinstance(bound, BoundStepper):
                    bound.forget()  # the caller's own code has run meanwhile
        finally:
            if bar is not None:
                bar.close()

    def _controlled(
        self, bound: BoundBDF2, u: Tensor, monitor: Monitor | None, bar: Any, check_each: bool
    ) -> Iterator[Tensor]:
        """The frames of a scheme that cuts the run into steps and checkpoints of its own."""
        interval = self.every or self.steps
        marks = range(interval, self.steps + 1, interval)
        progress = None if bar is None else lambda done: bar.update(int(done) - bar.n)
        states = bound.states(u, marks, self.checkpoint, monitor, progress)
        for done, state in zip(marks, states, strict=True):
            if monitor is not None and (check_each or done == self.steps):
                state = monitor.report(state, done)
            yield state

    def _segment(
        self, bound: Bound, frame: int | None, steps: range, u: Tensor
    ) -> tuple[Tensor, list[StateSummary]]:
        """The state after these steps, and what was seen on the way."""
        sampler = StateSampler(bound, self.steps, frame, self._checks(u))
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
        self, u: Tensor, t: float | Tensor, coefficients: dict[str, Any], partition: Partition
    ) -> Bound:
        if binding.is_plain_stepper(self.step):
            return self.step.bind_on(partition, u, t, coefficients, self.steps + self.startup)  # type: ignore[operator]
        if partition.is_split:
            raise TypeError(
                f"Rollout cannot run {type(self.step).__name__} on a split volume. It takes a "
                "stepper of the library, with no forward hooks and no forward of its own."
            )
        return BoundModule(self.step, u, t, coefficients, self.steps, self._passes_time)

    def _needs_float64(self, coefficients: dict[str, Any]) -> bool:
        step: Any = self.step
        if not binding.is_plain_stepper(step) or step.pde._changes_forward():
            return False
        return step.pde._needs_float64(coefficients.get("dt", step.dt), self.steps, coefficients)

    def _repeated(self) -> tuple[nn.Module, int]:
        return self.step, self.steps

    def _checks(self, u: Tensor) -> bool:
        return self.check and u.numel() > 0

    def extra_repr(self) -> str:
        names = ("steps", "every", "startup", "checkpoint")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
