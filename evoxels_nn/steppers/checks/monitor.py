"""The `check` of a rollout: gathers signs of trouble on the device, and reads them at once."""

import math
import warnings
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.backend.devices import HostCheck
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.equations.base import Extremes
from evoxels_nn.errors import AccuracyWarning, NonFiniteError, StepSizeWarning
from evoxels_nn.steppers.checks.diagnostics import Diagnostic

if TYPE_CHECKING:
    from evoxels_nn.steppers.binding import Bound

_USUAL_STARTUP = 6
_GLIMPSED = 4096  # voxels
_GLIMPSES = 3  # of the last states, which show a swing to and fro


def extremes(u: Tensor, partition: Partition = WHOLE) -> Extremes:
    low, high = torch.aminmax(u.detach())
    return Extremes(partition.min(low), partition.max(high))


class StateSummary(NamedTuple):
    """What is kept of one state."""

    range: Extremes | None
    glimpse: Tensor | None


class StateSampler:
    """Looks at some states of a segment, of which the step `frame` gives a frame.

    Trouble from a sharp image shows at once, and any other lasts; a look costs a pass.
    """

    def __init__(self, bound: "Bound", steps: int, frame: int | None, active: bool) -> None:
        self.sightings: list[StateSummary] = []
        self._bound, self._frame, self._active = bound, frame, active
        self._first_glimpse = steps if bound.system is None else steps - _GLIMPSES

    def watch(self, step: int, state: Tensor) -> None:
        looks = step < 4 or step % 8 == 0 or step == self._frame
        glimpses = step >= self._first_glimpse
        if self._active and (looks or glimpses):
            u = self._bound.evolving(state)
            seen = extremes(u, self._bound.partition) if looks else None
            self.sightings.append(StateSummary(seen, _glimpse(u) if glimpses else None))


def _glimpse(u: Tensor) -> Tensor:
    voxels = u.detach().flatten(2)
    stride = voxels.shape[2] // (2 * _GLIMPSED) * 2 + 1  # odd, to meet every column
    return voxels.unfold(2, 1, stride).clone()


class Monitor:
    """Follows the state through one call."""

    def __init__(
        self, u: Tensor, dt: Tensor, startup: int, doubts: list[Diagnostic], partition: Partition
    ) -> None:
        self.dt, self.startup, self.doubts = extremes(dt), startup, doubts
        self.start = self.first = self.ever = extremes(u, partition)
        self._partition = partition
        self._glimpses: list[Tensor] = []
        self._has_first = False
        self._warned = torch.zeros((), dtype=torch.bool, device=u.device)

    def observe(self, sightings: list[StateSummary]) -> None:
        for seen in sightings:
            if seen.range is not None:
                self.first = self.first if self._has_first else seen.range
                self.ever, self._has_first = self.ever.union(seen.range), True
            self._glimpses += [] if seen.glimpse is None else [seen.glimpse]

    def report(self, u: Tensor, steps: int, overshot: Tensor | None = None) -> Tensor:
        """Raise or warn about what was seen so far, and hand on `u`.

        `overshot` is None for an equation that does not know its range.
        """
        never = torch.zeros_like(self._warned)
        signs = [never, self._swings()] if overshot is None else [overshot, never]
        signs += [self._partition.any(doubt.applies) for doubt in self.doubts]
        figures = [*self.start, *self.first, *self.ever, *self.dt, self._warned, *signs]
        summary = torch.stack([figure.to(self.dt.high.dtype) for figure in figures])
        self._warned = torch.stack([self._warned, *signs]).any()
        texts = "\n".join([doubt.text for doubt in self.doubts])
        return _REPORT.before(u, summary, steps, self.startup, note=texts)

    def _swings(self) -> Tensor:
        """Whether the last step undid the one before, as an unstable scheme's steps do."""
        if len(self._glimpses) < _GLIMPSES:
            return torch.zeros_like(self._warned)
        (first, second, third), span = self._glimpses, self.ever.span()
        before, last = ((b - a).div(span).flatten() for a, b in ((first, second), (second, third)))
        over_ranks = self._partition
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
    causes = _causes(note, applying, dt, start)
    remedy = causes or f"Lower dt (now {dt:g}){start}."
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
        warnings.warn(
            f"{verdict}: the state started in [{start_low:.3g}, {start_high:.3g}] and {course} "
            f"[{low:.3g}, {high:.3g}]. {remedy}",
            StepSizeWarning,
            stacklevel=2,
        )
    elif causes:
        warnings.warn(causes, AccuracyWarning, stacklevel=2)


def _startup_advice(startup: int, first_step_overshot: bool) -> str:
    if startup >= _USUAL_STARTUP and not first_step_overshot:
        return ""
    better = _USUAL_STARTUP if startup < _USUAL_STARTUP else startup + 4
    return f", or for a sharp image raise the rollout's startup (now {startup}; try {better})"


def announce(doubts: list[Diagnostic], dt: Tensor, partition: Partition = WHOLE) -> Tensor:
    """Warn of the doubts that apply to a single step, and hand on `dt`."""
    if not doubts:
        return dt
    signs = [partition.any(doubt.applies).to(dt.dtype) for doubt in doubts]
    texts = "\n".join([doubt.text for doubt in doubts])
    return _ANNOUNCE.before(dt, torch.stack([dt.amax(), *signs]), note=texts)


def _announce(summary: list[float], note: str) -> None:
    start = f", or begin with enn.Rollout(step, steps, startup={_USUAL_STARTUP})"
    if causes := _causes(note, summary[1:], summary[0], start):
        warnings.warn(causes, AccuracyWarning, stacklevel=2)


def _causes(note: str, applying: list[float], dt: float, start: str) -> str:
    texts = [text for text, applies in zip(note.splitlines(), applying, strict=True) if applies]
    return " ".join(texts).format(dt=dt, start=start)


_REPORT = HostCheck("report", _report)
_ANNOUNCE = HostCheck("announce", _announce)
