"""Repeats a compiled step without the fixed cost of calling it.

On a small grid, checking the compiler's guards and recording a step for autograd take several times
as long as the step. Yet between two steps of a rollout only the state and the time change. So two
steps are taken in the ordinary way, and overheard. If both were one call of the same graph, on
otherwise the same inputs, the remaining steps call that graph directly, as one node for autograd.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.backend import hooks, native
from evoxels_nn.backend.buffers import pool_backward_of, weakly_held_pool
from evoxels_nn.backend.gradients import announce_first_order_only
from evoxels_nn.backend.inductor import Boxed, unwrapped
from evoxels_nn.backend.surroundings import RandomState, Surroundings
from evoxels_nn.inputs import solver_mode

Step = Callable[[Tensor, Tensor], Tensor]  # from a state and its time to the next state
Watch = Callable[[int, Tensor], None]  # sees the number of each step, and the state after it
_OVERHEARD = 2  # steps


class _Graph:
    """A compiled graph, and its passes for direct calls, once they have been seen to work."""

    def __init__(self, run: Callable[..., Any]) -> None:
        self.run, self.is_tried = run, False
        self.halves: Any = None
        self.forward: Boxed | None = None
        self.backward: Boxed | None = None


class _Heard(NamedTuple):
    graph: _Graph
    inputs: Sequence[Any]
    outputs: Sequence[Any]


_heard: ContextVar[list[_Heard] | None] = ContextVar("heard", default=None)


def audible(run: Callable[..., Any]) -> Callable[..., Any]:
    """A backend returns its compiled graph through this, so that a `Replayer` can overhear it."""
    graph = _Graph(run)

    def call(*inputs: Any) -> Any:
        outputs = run(*inputs)
        if (heard := _heard.get()) is not None:
            heard.append(_Heard(graph, inputs, outputs))
        return outputs

    return call


class _Call:
    """One call of a graph, with the places of the state and the time left open."""

    def __init__(self, heard: _Heard, u: Tensor, t: Tensor) -> None:
        self.graph = heard.graph
        self.is_pure = False  # whether it leaves its inputs and the random generators as they are
        self.state, self.time = ([i for i, x in enumerate(heard.inputs) if x is y] for y in (u, t))
        self.fixed = [None if x is u or x is t else x for x in heard.inputs]

    def inputs(self, u: Any, t: Any) -> list[Any]:
        inputs = self.fixed.copy()
        inputs[self.state[0]] = u
        if self.time:
            inputs[self.time[0]] = t
        return inputs

    def repeats(self, earlier: _Heard) -> bool:
        if earlier.graph is not self.graph or len(self.state) != 1 or len(self.time) > 1:
            return False
        pairs = zip(self.fixed, earlier.inputs, strict=True)
        return all(x is None or x is y or (type(x) is int and x == y) for x, y in pairs)


class Replayer:
    """Takes the steps of one rollout, segment by segment."""

    def __init__(self) -> None:
        self._latest: _Call | None = None
        self._at_start: dict[int, _Call | None] = {}  # a checkpoint must run the same way again

    def forget(self) -> None:
        """Call this when something other than a step may have changed what steps read."""
        self._latest = None

    def take(
        self, step: Step, u: Tensor, start: Tensor, dt: Tensor, steps: range, watch: Watch
    ) -> Tensor:
        """`one_by_one`, for a `step` that computes nothing beside the graph that it may call."""
        call = self._latest
        if hooks.may_be_repeated():
            call = self._at_start.setdefault(steps.start, call)
        if call is None and len(steps) >= _OVERHEARD:
            u, call = _overhear(step, u, start, dt, steps[:_OVERHEARD], watch)
            steps, self._latest = steps[_OVERHEARD:], call if call and call.is_pure else None
        if call is None or not steps:
            return one_by_one(step, u, start, dt, steps, watch)
        indices = torch.arange(steps.start, steps.stop, device=u.device).to(u.dtype)
        times = start + indices.view(-1, *[1] * max(start.ndim, dt.ndim)) * dt
        return _replay(call, u, times, steps, watch)


def one_by_one(
    step: Step, u: Tensor, start: Tensor, dt: Tensor, steps: range, watch: Watch
) -> Tensor:
    """`u = step(u, start + index·dt)` for each index in `steps`."""
    for index in steps:
        u = step(u, start + index * dt)
        watch(index, u)
    return u


def _overhear(
    step: Step, u: Tensor, start: Tensor, dt: Tensor, steps: range, watch: Watch
) -> tuple[Tensor, _Call | None]:
    """The later state, and the call if it can be repeated."""
    heard: list[_Heard] = []
    random, token = RandomState(Surroundings(u.device).generators), _heard.set(heard)
    try:
        u = step(u, start + steps[0] * dt)
        watch(steps[0], u)
        held = [x for call in heard for x in call.inputs if isinstance(x, Tensor)]
        versions = list(map(hooks.version, held))
        result = step(u, t := start + steps[1] * dt)
        watch(steps[1], result)
    finally:
        _heard.reset(token)
    if len(heard) != _OVERHEARD or len(heard[1].outputs) != 1 or heard[1].outputs[0] is not result:
        return result, None
    if not (call := _Call(heard[1], u, t)).repeats(heard[0]):
        return result, None
    pool_backward_of(u)
    pool_backward_of(result)
    call.is_pure = not random.has_moved() and versions == list(map(hooks.version, held))
    if call.is_pure and not call.graph.is_tried:
        call.graph.halves = hooks.halves_of(result)
        call.graph.forward, call.graph.is_tried = _checked_forward(call, u, t, result), True
    return result, call


def _replay(call: _Call, u: Tensor, times: Tensor, steps: range, watch: Watch) -> Tensor:
    forward = call.graph.forward if call.is_pure else None
    if forward is not None and u.requires_grad:
        u = _CompiledSteps.apply(call, steps, watch, u, times, *call.fixed)
        announce_first_order_only(u)
        return u
    for index, t in zip(steps, times.unbind() if call.time else steps, strict=True):
        (u,) = forward(call.inputs(u, t)) if forward else call.graph.run(*call.inputs(u, t))
        watch(index, u)
    return u


class _CompiledSteps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, call: _Call, steps: range, watch: Watch, u: Tensor, times: Tensor, *fixed: Any
    ) -> Tensor:
        forward: Any = call.graph.forward
        start, kept = u, []
        for index, t in zip(steps, times.unbind() if call.time else steps, strict=True):
            u, *saved = forward(call.inputs(u, t))
            kept.append(saved)
            watch(index, u)
        # A coefficient is saved once, and what differs between the steps is saved for each.
        fixed_ids = set(map(id, fixed))
        ctx.varying = [i for i, x in enumerate(_tensors(saved)) if id(x) not in fixed_ids]
        ctx.call, ctx.sizes, ctx.pool = call, _sizes(saved), weakly_held_pool()
        kept = [_tensors(saved) for saved in kept] if ctx.sizes else kept
        ctx.last = len(kept[-1])
        ctx.save_for_backward(
            start, times, *kept.pop(), *[own[i] for own in kept for i in ctx.varying]
        )
        return u

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        call, (u, times, *saved) = ctx.call, ctx.saved_tensors
        is_plain = hooks.is_untracked() and type(gradient) is Tensor and native.can_read(gradient)
        if is_plain and call.graph.backward is None:
            with ctx.pool().in_use():
                call.graph.backward = _checked_backward(call, u, times)
        if not is_plain or (backward := call.graph.backward) is None:
            return None, None, None, *_gradients_by_autograd(call, u, times, gradient)
        learned = [i for i, needed in enumerate(ctx.needs_input_grad[5:]) if needed]
        totals: list[Any] = [None] * len(call.fixed)
        by_time = []
        with torch.no_grad(), ctx.pool().in_use():
            for own in _saved_by_step(
                saved[: ctx.last], saved[ctx.last :], ctx.varying, len(times)
            ):
                gradients = backward([*ctx.sizes, *own, gradient.contiguous()])
                gradient = gradients[call.state[0]]
                by_time += [gradients[place] for place in call.time]
                for i in learned:
                    totals[i] = gradients[i] if totals[i] is None else totals[i] + gradients[i]
        has_times = by_time and by_time[0] is not None
        return (
            None,
            None,
            None,
            gradient,
            torch.stack(by_time[::-1]) if has_times else None,
            *totals,
        )


def _saved_by_step(
    last: list[Tensor], earlier: list[Tensor], varying: list[int], steps: int
) -> Iterator[list[Tensor]]:
    """From the last step to the first."""
    yield last
    for _ in range(steps - 1):
        for place in reversed(varying):
            last[place] = earlier.pop()
        yield last


def _tensors(saved: Sequence[Any]) -> list[Tensor]:
    return [x for x in saved if isinstance(x, Tensor)]


def _sizes(saved: Sequence[Any]) -> list[Any]:
    return [x for x in saved if not isinstance(x, Tensor)]


def _gradients_by_autograd(call: _Call, u: Tensor, times: Tensor, gradient: Tensor) -> list[Any]:
    """Those of `u`, `times` and the fixed inputs, from taking the steps again one by one."""
    given = [u, times, *call.fixed]
    leaves: list[Any] = [
        x.detach().requires_grad_(x.requires_grad) if isinstance(x, Tensor) else x for x in given
    ]
    learned = [x for x in leaves if isinstance(x, Tensor) and x.requires_grad]
    (u, times, *fixed), own = leaves, copy.copy(call)
    own.fixed = fixed
    with torch.enable_grad(), solver_mode(u):
        for t in times.unbind():
            (u,) = own.graph.run(*own.inputs(u, t))
    found = dict(
        zip(
            map(id, learned),
            torch.autograd.grad(u, learned, gradient, allow_unused=True),
            strict=True,
        )
    )
    return [found.get(id(x)) for x in leaves]


# Torch does not promise how the halves take their arguments. Each is checked against the whole.


@torch.no_grad()
def _checked_forward(call: _Call, u: Tensor, t: Tensor, result: Tensor) -> Boxed | None:
    graph = call.graph
    with suppress(Exception):
        whole = graph.halves.compiled_fw if result.requires_grad else lambda x: graph.run(*x)
        forward = unwrapped(whole, call.inputs(u, t))
        return forward if _agree(forward(call.inputs(u, t))[0], result) else None
    return None


@torch.no_grad()
def _checked_backward(call: _Call, u: Tensor, times: Tensor) -> Boxed | None:
    gradient = torch.arange(u.numel(), device=u.device).to(u.dtype).square().cos().view(u.shape)
    t, times = times[0], times[:1].detach().requires_grad_(times.requires_grad)
    by_u, by_time, *expected = _gradients_by_autograd(call, u, times, gradient)  # also compiles
    expected[call.state[0]] = by_u
    for place in call.time:
        expected[place] = None if by_time is None else by_time[0]
    with suppress(Exception):
        _, *saved = call.graph.halves.compiled_fw(call.inputs(u, t))
        inputs = [*_sizes(saved), *_tensors(saved), gradient]
        # This is a second call, which also shows that the first has left its inputs as they were.
        found = (backward := unwrapped(call.graph.halves.compiled_bw, inputs))(inputs)
        return backward if all(_agree(x, y) for x, y in zip(found, expected, strict=True)) else None
    return None


def _agree(x: Tensor | None, y: Tensor | None) -> bool:
    if x is None or y is None:
        return x is y
    return x.shape == y.shape and bool(((x - y).abs() <= 1e-5 * y.abs().max()).all())
