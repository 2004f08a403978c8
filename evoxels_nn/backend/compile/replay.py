"""Repeats a compiled step without the fixed cost of calling it.

On a small grid, checking the compiler's guards and recording a step for autograd take several times
as long as the step. Yet between two steps of a rollout only the state and the time change. So two
steps are taken in the ordinary way, and recorded. If both were one call of the same graph, on
otherwise the same inputs, the remaining steps call that graph directly, as one node for autograd.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import pool_backward_of
from evoxels_nn.backend.captured import CapturedState, RandomState
from evoxels_nn.backend.clock import Clock
from evoxels_nn.backend.compile.graph_calls import Call, Graph, Watch

Step = Callable[[Tensor, Tensor], Tensor]  # from a state and its time to the next state
MOST_VALUES = 2**22  # in a state; a larger one would gain nothing, and hold more memory
_RECORDED = 2  # steps


class Recording(NamedTuple):
    graph: Graph
    inputs: Sequence[Any]
    outputs: Sequence[Any]


_recordings: ContextVar[list[Recording] | None] = ContextVar("recordings", default=None)


def recordable(run: Callable[..., Any], module: Any = None) -> Callable[..., Any]:
    """A backend returns its compiled graph through this, so that a `Replayer` can record it."""
    graph = Graph(run, module)

    def call(*inputs: Any) -> Any:
        outputs = run(*inputs)
        pass_on([Recording(graph, inputs, outputs)])
        return outputs

    return call


@contextmanager
def recording(is_passed_on: bool = True) -> Iterator[list[Recording]]:
    """Gives a list, which gains every call of a compiled graph in this block."""
    recordings: list[Recording] = []
    token = _recordings.set(recordings)
    try:
        yield recordings
    finally:
        _recordings.reset(token)
    if is_passed_on:
        pass_on(recordings)


def pass_on(calls: list[Recording]) -> None:
    """To the recording that is running, if any."""
    if (recordings := _recordings.get()) is not None:
        recordings += calls


def is_same_input(x: Any, y: Any) -> bool:
    return x is y or (type(x) is int and x == y)


class Replayer:
    """Takes the steps of one rollout, segment by segment."""

    def __init__(self) -> None:
        self._latest: Call | None = None
        self._at_start: dict[int, Call | None] = {}  # a checkpoint must run the same way again

    def forget(self) -> None:
        """Call this when something other than a step may have changed what steps read."""
        self._latest = None

    def take(self, step: Step, u: Tensor, clock: Clock, steps: range, watch: Watch) -> Tensor:
        """`one_by_one`, for a `step` that computes nothing beside the graph that it may call."""
        call = self._latest
        if hooks.may_be_repeated():
            call = self._at_start.setdefault(steps.start, call)
        if call is None and len(steps) >= _RECORDED:
            u, call = _record(step, u, clock, steps[:_RECORDED], watch)
            steps, self._latest = steps[_RECORDED:], call if call and call.is_pure else None
        if call is None or not steps:
            return one_by_one(step, u, clock, steps, watch)
        handed_on = [u]  # so that the first repeated step frees it
        del u
        return call.repeat(handed_on.pop(), clock.each(steps), steps, watch)


def one_by_one(step: Step, u: Tensor, clock: Clock, steps: range, watch: Watch) -> Tensor:
    """`u = step(u, t)` at the time of each of these steps."""
    for index in steps:
        u = step(u, clock.after(index))
        watch(index, u)
    return u


def _record(
    step: Step, u: Tensor, clock: Clock, steps: range, watch: Watch
) -> tuple[Tensor, Call | None]:
    """The later state, and the call if it can be repeated."""
    random = RandomState(CapturedState(u.device).generators)
    with recording() as recordings:
        u = step(u, clock.after(steps[0]))
        watch(steps[0], u)
        held = [x for call in recordings for x in call.inputs if isinstance(x, Tensor)]
        versions = list(map(hooks.version, held))
        result = step(u, t := clock.after(steps[1]))
        watch(steps[1], result)
    if (
        len(recordings) != _RECORDED
        or len(recordings[1].outputs) != 1
        or recordings[1].outputs[0] is not result
    ):
        return result, None
    if not _repeats(call := Call(recordings[1].graph, recordings[1].inputs, u, t), recordings[0]):
        return result, None
    pool_backward_of(u)
    pool_backward_of(result)
    call.is_pure = not random.has_moved() and versions == list(map(hooks.version, held))
    if call.is_pure:
        call.try_directly(u, t, result)
    return result, call


def _repeats(call: Call, earlier: Recording) -> bool:
    if earlier.graph is not call.graph or len(call.state) != 1 or len(call.time) > 1:
        return False
    pairs = zip(call.fixed, earlier.inputs, strict=True)
    return all(x is None or is_same_input(x, y) for x, y in pairs)
