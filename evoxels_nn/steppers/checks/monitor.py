"""The `check` of a rollout: gathers signs of trouble on the device, and reads them at once."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from evoxels_nn.backend.clock import Clock
from evoxels_nn.backend.devices import HostCheck, read
from evoxels_nn.distributed.partition import Partition
from evoxels_nn.equations.definition import Diagnostic, Extremes
from evoxels_nn.equations.system import System
from evoxels_nn.errors import NonFiniteError, StepSizeWarning, blamed, warn, warn_of_inaccuracy
from evoxels_nn.steppers.checks.base import SchemeTraits

_USUAL_STARTUP = 6
_GLIMPSED = 4096  # voxels
_GLIMPSES = 3  # of the last states, which show a swing to and fro


class Monitored(Protocol):
    """A step that is bound to one call."""

    dt: Tensor
    clock: Clock
    partition: Partition
    traits: SchemeTraits

    @property
    def system(self) -> System | None: ...

    def evolving(self, u: Tensor) -> Tensor: ...

    def diagnose_start(self, u: Tensor, steps: int) -> list[Diagnostic]: ...

    def diagnose_result(self, u: Tensor, steps: int, span: Tensor) -> list[Diagnostic]: ...


def _extremes(bound: Monitored, state: Tensor) -> Extremes:
    low, high = torch.aminmax(bound.evolving(state).detach())
    return Extremes(bound.partition.min(low), bound.partition.max(high))


def non_finite_samples(u: Tensor, partition: Partition, remedy: str) -> list[int]:
    """`remedy` is as for `read`."""
    flags = read(partition.any(~u.isfinite().flatten(1).all(1)), remedy)
    return [sample for sample, has_failed in enumerate(flags) if has_failed]


class StateSummary(NamedTuple):
    range: Extremes | None
    glimpse: Tensor | None


class StateSampler:
    """Looks at some states of a segment, of which the step `frame` gives a frame.

    Trouble from a sharp image shows at once, and any other lasts; a look costs a pass.
    """

    def __init__(self, bound: Monitored, steps: int, frame: int | None, active: bool) -> None:
        self.summaries: list[StateSummary] = []
        self._bound = bound
        self._frame = frame
        self._active = active
        self._first_glimpse = steps if bound.system is None else steps - _GLIMPSES

    def watch(self, step: int, state: Tensor) -> None:
        looks = step < 4 or step % 8 == 0 or step == self._frame
        glimpses = step >= self._first_glimpse
        if self._active and (looks or glimpses):
            seen = _extremes(self._bound, state) if looks else None
            glimpse = _glimpse(self._bound.evolving(state)) if glimpses else None
            self.summaries.append(StateSummary(seen, glimpse))


def _glimpse(u: Tensor) -> Tensor:
    voxels = u.detach().flatten(2)
    stride = voxels.shape[2] // (2 * _GLIMPSED) * 2 + 1  # odd, to meet every column
    return voxels.unfold(2, 1, stride).clone()


class Monitor:
    """Follows the state through one call."""

    def __init__(self, bound: Monitored, u: Tensor, steps: int, startup: int) -> None:
        self._bound = bound
        self._startup = startup
        self._diagnostics = bound.diagnose_start(u, steps)
        self._start = self._ever = _extremes(bound, u)
        self._first: Extremes | None = None
        self._glimpses: list[Tensor] = []
        self._warned = torch.zeros((), dtype=torch.bool, device=u.device)

    def observe(self, summaries: list[StateSummary]) -> None:
        for seen in summaries:
            if seen.range is not None:
                self._first = seen.range if self._first is None else self._first
                self._ever = self._ever.union(seen.range)
            if seen.glimpse is not None:
                self._glimpses.append(seen.glimpse)

    def look_at(self, u: Tensor) -> None:
        self.observe([StateSummary(_extremes(self._bound, u), None)])

    def inspect_first_frame(self, u: Tensor, steps: int) -> None:
        """What a sharp start leaves is largest there."""
        # After a graded start, fine detail is mostly what a source keeps up.
        span = self._ever.span() * (4 if self._startup else 1)
        self._diagnostics = self._diagnostics + self._bound.diagnose_result(u, steps, span)

    def report(self, u: Tensor, steps: int) -> Tensor:
        """Raise or warn about what was seen so far, and hand on `u`."""
        first = self._start if self._first is None else self._first
        overshot = self._overshot(u, first)
        never = torch.zeros_like(self._warned)
        signs = [never, self._swings()] if overshot is None else [overshot, never]
        signs += [self._bound.partition.any(each.applies) for each in self._diagnostics]
        dt = self._bound.dt.detach()
        figures = [*self._start, *first, *self._ever, *torch.aminmax(dt), self._warned, *signs]
        summary = torch.stack([figure.to(dt.dtype) for figure in figures])
        self._warned = torch.stack([self._warned, *signs]).any()
        messages = [self._bound.traits.remedy, *[each.message for each in self._diagnostics]]
        try:
            return _REPORT.before(u, summary, steps, self._startup, note="\n".join(messages))
        except NonFiniteError as error:
            blamed(error, non_finite_samples(u, self._bound.partition, "Pass check=False"))
            raise

    def _overshot(self, u: Tensor, first: Extremes) -> Tensor | None:
        """None for an equation that does not know its range."""
        system = self._bound.system
        if system is None or system.call is not None:
            return None
        c = system.coefficients(system.evolving(u), self._bound.clock.first())
        return system.pde.overshoots(self._start, first, self._ever, system.grid, c)

    def _swings(self) -> Tensor:
        """Whether the last step undid the one before, as an unstable scheme's steps do."""
        if len(self._glimpses) < _GLIMPSES:
            return torch.zeros_like(self._warned)
        first, second, third = self._glimpses
        before = (second - first).div(self._ever.span()).flatten()
        last = (third - second).div(self._ever.span()).flatten()
        over_ranks = self._bound.partition
        sizes = over_ranks.sum(before.square().sum()) * over_ranks.sum(last.square().sum())
        is_undone = over_ranks.sum((before * last).sum()) < -0.9 * sizes.sqrt()
        return is_undone & (over_ranks.max(last.abs().amax()) > 0.1)


def _report(summary: list[float], steps: int, startup: int, note: str) -> None:
    start_low, start_high, first_low, first_high, low, high, least_dt, dt = summary[:8]
    warned, overshot, swings, *applying = summary[8:]
    if not math.isfinite(start_low + start_high):
        raise NonFiniteError("The input holds NaN or infinity. Check what produced it.")
    if least_dt <= 0:
        raise ValueError(
            f"dt must be positive, got {least_dt:g}. Learn its logarithm to keep it so."
        )
    at_once = max(start_low - first_low, first_high - start_high) > 0.05 * (high - low)
    start = _startup_advice(startup, at_once)
    usual_remedy, _, messages = note.partition("\n")
    causes = _causes(messages, applying, dt, start)
    remedy = causes or usual_remedy.format(dt=dt, start=start)
    if not math.isfinite(low + high):
        raise NonFiniteError(
            f"The state became non-finite within {steps} steps. {remedy} "
            "Check too that the coefficients are finite and of the right sign."
        )
    if warned:
        return
    if overshot or swings:
        verdict = "The result is wrong" if causes else "The time step is too large for this input"
        course = "overshot to" if overshot else "swings from step to step within"
        warn(
            f"{verdict}: the state started in [{start_low:.3g}, {start_high:.3g}] and {course} "
            f"[{low:.3g}, {high:.3g}]. {remedy}",
            StepSizeWarning,
        )
    elif causes:
        warn_of_inaccuracy(causes)


def _startup_advice(startup: int, first_step_overshot: bool) -> str:
    if startup >= _USUAL_STARTUP and not first_step_overshot:
        return ""
    better = _USUAL_STARTUP if startup < _USUAL_STARTUP else startup + 4
    return f", or for a sharp image raise the rollout's startup (now {startup}; try {better})"


@torch.no_grad()  # within a checkpoint, it must not add to what a first run saves
def check_step(bound: Monitored, u: Tensor, result: Tensor) -> None:
    """For a step outside a rollout, which leaves ranges and NaN to its caller."""
    span = _extremes(bound, u).union(_extremes(bound, result)).span()
    announce(bound, bound.diagnose_start(u, 1) + bound.diagnose_result(result, 1, span))


def announce(bound: Monitored, diagnostics: list[Diagnostic]) -> Tensor:
    """Warn of those that apply to a single step, and hand on `dt`."""
    dt = bound.dt
    if not diagnostics:
        return dt
    signs = [bound.partition.any(each.applies).to(dt.dtype) for each in diagnostics]
    messages = "\n".join([each.message for each in diagnostics])
    return _ANNOUNCE.before(dt, torch.stack([dt.detach().amax(), *signs]), note=messages)


def _announce(summary: list[float], note: str) -> None:
    start = f", or begin with enn.Rollout(step, steps, startup={_USUAL_STARTUP})"
    if causes := _causes(note, summary[1:], summary[0], start):
        warn_of_inaccuracy(causes)


def _causes(note: str, applying: list[float], dt: float, start: str) -> str:
    texts = [text for text, applies in zip(note.splitlines(), applying, strict=True) if applies]
    return " ".join(texts).format(dt=dt, start=start)


_REPORT = HostCheck("report", _report)
_ANNOUNCE = HostCheck("announce", _announce)
