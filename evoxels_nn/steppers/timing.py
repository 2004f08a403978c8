"""What a run hands to a user's code as the time, and where steps must stop for that code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from evoxels_nn.backend import hooks
from evoxels_nn.backend.captured import CapturedState, Snapshot
from evoxels_nn.backend.clock import Clock, rounding_of
from evoxels_nn.backend.devices import read
from evoxels_nn.equations.definition import Diagnostic
from evoxels_nn.equations.system import System

LATE = 1e-3  # of a step; once float32 would round the time by more, it is handed on in float64
COARSE = 0.02  # of a step; a time that has to be rounded by more is worth a warning
IDLE_DT = 1e-28  # of a sample that only keeps its place in the batch; 0 would be divided by
_FEWEST_STEPS = 100  # through a function of time; stages then lie at most 1% of dt apart
_TOO_LATE = (
    "The time is so large against dt that float32 rounds it by a good part of a step. Pass t and "
    "dt as numbers, and let laws take a t in float64, for instance with t.to(u.dtype) where it "
    "enters a network. Or count the time from a later origin, or pass the state in float64."
)


def is_late(clock: Clock, steps: int, allowed: float = LATE) -> bool:
    return clock.dtype == torch.float32 and (clock.known_error(steps) or 0.0) > allowed


def diagnose(clock: Clock, steps: int) -> list[Diagnostic]:
    known = clock.known_error(steps)
    if clock.dtype != torch.float32 or (known is not None and known <= COARSE):
        return []
    return [Diagnostic(clock.error(steps) > COARSE, _TOO_LATE)]


def takes_float64(evaluate: Callable[[Tensor], Any], clock: Clock, *sources: Any) -> bool:
    """A float32 network that is fed the time does not."""
    with torch.no_grad(), Snapshot(CapturedState(clock.start.device, *sources)).restored():
        try:
            evaluate(clock.start)
        except (RuntimeError, TypeError):  # the run itself raises an error that is real
            return False
    return True


def stops(system: System, t: Tensor, dt: Tensor) -> list[Tensor]:
    """0, the delays until the times of the tables, and dt. A sample with fewer waits at its end."""
    dt = dt.double()
    if not (tables := system.tables()):
        return [torch.zeros_like(dt), dt]
    times = torch.cat([table.times.to(t.device) for table in tables]).unique()
    t, dt = torch.broadcast_tensors(t, dt)
    start, margin = t.detach().double(), rounding_of(t + dt.to(t.dtype))
    first = torch.searchsorted(times, start + rounding_of(t), right=True)
    counts = torch.searchsorted(times, start + dt.detach() - margin) - first
    found = [torch.zeros_like(dt)]
    for index in range(int(max(read(counts, "Use another stepper")))):
        time = times[(first + index).clamp(max=len(times) - 1)]
        found.append(torch.where(index < counts, time - t.double(), dt))
    return [*found, dt]


def longest_step(
    given: float | None, system: System, u: Tensor, t: Tensor, dt: Tensor
) -> Tensor | float | None:
    """Of those that `Adaptive` takes. A function of time does not tell where it acts."""
    if given is None and system.runs_users_code and _reads_time(partial(system.rhs, u), t):
        return dt / _FEWEST_STEPS
    return given


def refuse_vmap(values: Tensor) -> None:
    """For the `values` from which `Adaptive` chooses its steps."""
    if hooks.in_func_transform() and hooks.is_mapped(values):
        raise RuntimeError(
            "Adaptive chooses its steps from the values, which vmap cannot follow. Put the "
            "cases into the batch, where each gets its own steps, or use another stepper."
        )


def _reads_time(evaluate: Callable[[Tensor], Any], t: Tensor) -> bool:
    with torch.no_grad(), _Watching(t := t.clone()) as watch:
        evaluate(t)
    return watch.is_read


class _Watching(TorchFunctionMode):
    """Notes whether any operation takes the value of a certain tensor."""

    def __init__(self, watched: Tensor) -> None:
        super().__init__()
        self._watched, self.is_read = watched, False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if not isinstance(result, (torch.dtype, torch.device, torch.Size)):
            self.is_read = self.is_read or self._is_among([args, list((kwargs or {}).values())])
        return result

    def _is_among(self, value: Any) -> bool:
        if isinstance(value, (list, tuple)):
            return any(self._is_among(entry) for entry in value)
        return value is self._watched
