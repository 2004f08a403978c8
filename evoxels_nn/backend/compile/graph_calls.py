"""Calls the forward and backward pass of a compiled graph directly, many steps to one node.

Torch does not promise how those passes take their arguments. So each is first checked against an
ordinary call, and ordinary calls serve if it differs.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.buffers import weakly_held_pool
from evoxels_nn.backend.compile.seeds import allow_batched_seeds
from evoxels_nn.backend.kernels import native
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.backend.second_order import gradients_by, kept_apart

Boxed = Callable[[list[Any]], Sequence[Any]]  # a graph that takes its inputs as a list
Watch = Callable[[int, Tensor], None]  # sees the number of each step, and the state after it


class Graph:
    """A compiled graph, and its passes for direct calls, once they have been seen to work."""

    def __init__(self, run: Callable[..., Any], module: Any = None) -> None:
        self.run, self.is_tried = run, False
        self.module = module  # that Inductor has generated, until it has been stored
        self.halves: Any = None
        self.forward: Boxed | None = None
        self.backward: Boxed | None = None


class Call:
    """One call of a graph, with the places of the state and the time left open."""

    def __init__(self, graph: Graph, inputs: Sequence[Any], u: Tensor, t: Tensor) -> None:
        self.graph = graph
        self.is_pure = False  # whether it leaves its inputs and the random generators as they are
        self.state = [place for place, x in enumerate(inputs) if x is u]
        self.time = [place for place, x in enumerate(inputs) if x is t]
        self.fixed = [None if x is u or x is t else x for x in inputs]

    def inputs(self, u: Any, t: Any) -> list[Any]:
        inputs = self.fixed.copy()
        inputs[self.state[0]] = u
        if self.time:
            inputs[self.time[0]] = t
        return inputs

    def try_directly(self, u: Tensor, t: Tensor, result: Tensor) -> None:
        """Find the forward pass, from an ordinary call that gave `result`."""
        if not self.graph.is_tried:
            self.graph.halves = hooks.halves_of(result)
            self.graph.forward = _checked_forward(self, u, t, result)
            self.graph.is_tried = True

    def repeat(self, u: Tensor, times: Tensor, steps: range, watch: Watch) -> Tensor:
        forward = self.graph.forward if self.is_pure else None
        if forward is not None and u.requires_grad:
            return _CompiledSteps.apply((self, steps, watch), u, times, *self.fixed)
        for index, t in zip(steps, times.unbind() if self.time else steps, strict=True):
            (u,) = forward(self.inputs(u, t)) if forward else self.graph.run(*self.inputs(u, t))
            allow_batched_seeds(u)
            watch(index, u)
        return u


class _CompiledSteps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Any, u: Tensor, times: Tensor, *fixed: Any) -> Tensor:
        call, steps, watch = job
        start, kept = u, []
        for index, t in zip(steps, times.unbind() if call.time else steps, strict=True):
            u, *saved = call.graph.forward(call.inputs(u, t))
            kept.append(saved)
            watch(index, u)
        ctx.call, ctx.sizes, ctx.pool = call, _sizes(saved), weakly_held_pool()
        *earlier, last = map(_tensors, kept) if ctx.sizes else kept
        # A coefficient is saved once, and what differs between the steps is saved for each.
        fixed_ids = set(map(id, fixed))
        ctx.each, ctx.varying = len(last), [i for i, x in enumerate(last) if id(x) not in fixed_ids]
        of_earlier = [own[i] for own in earlier for i in ctx.varying]
        ctx.save_for_backward(start, times, *last, *of_earlier)
        return u

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        call, (u, times, *saved) = ctx.call, ctx.saved_tensors
        is_plain = hooks.is_untracked() and type(gradient) is Tensor and native.can_read(gradient)
        is_plain = is_plain and not torch.is_grad_enabled()
        if is_plain and call.graph.backward is None:
            with ctx.pool().in_use():
                call.graph.backward = _checked_backward(call, u, times)
        if not is_plain or (backward := call.graph.backward) is None:
            return None, *_gradients_by_autograd(call, u, times, gradient)
        learned = [i for i, is_needed in enumerate(ctx.needs_input_grad[3:]) if is_needed]
        totals: list[Any] = [None] * len(call.fixed)
        by_time, last, earlier = [], saved[: ctx.each], saved[ctx.each :]
        with torch.no_grad(), ctx.pool().in_use():
            for own in _saved_by_step(last, earlier, ctx.varying, len(times)):
                gradients = backward([*ctx.sizes, *own, gradient.contiguous()])
                gradient = gradients[call.state[0]]
                by_time += [gradients[place] for place in call.time]
                for i in learned:
                    totals[i] = gradients[i] if totals[i] is None else totals[i] + gradients[i]
        has_times = by_time and by_time[0] is not None
        return None, gradient, torch.stack(by_time[::-1]) if has_times else None, *totals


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


def _gradients_by_autograd(call: Call, u: Tensor, times: Tensor, gradient: Tensor) -> list[Any]:
    """Those of `u`, `times` and the fixed inputs, from taking the steps again one by one."""
    recording = torch.is_grad_enabled()
    run: Any = call.graph.run
    run = run.uncompiled if recording else run
    inputs = kept_apart([u, times, *call.fixed])
    (u, times, *fixed), own = inputs, copy.copy(call)
    own.fixed = fixed
    with torch.enable_grad(), solver_mode(u):
        for t in times.unbind():
            (u,) = run(*own.inputs(u, t))
            if not recording:
                allow_batched_seeds(u)
    return gradients_by([u], inputs, [gradient])


@torch.no_grad()
def _checked_forward(call: Call, u: Tensor, t: Tensor, result: Tensor) -> Boxed | None:
    graph = call.graph
    with suppress(Exception):
        forward = graph.halves.compiled_fw if result.requires_grad else lambda x: graph.run(*x)
        return forward if _agree(forward(call.inputs(u, t))[0], result) else None
    return None


@torch.no_grad()
def _checked_backward(call: Call, u: Tensor, times: Tensor) -> Boxed | None:
    gradient = torch.arange(u.numel(), device=u.device).to(u.dtype).square().cos().view(u.shape)
    t, times = times[0], times[:1].detach().requires_grad_(times.requires_grad)
    by_u, by_time, *expected = _gradients_by_autograd(call, u, times, gradient)  # also compiles
    expected[call.state[0]] = by_u
    for place in call.time:
        expected[place] = None if by_time is None else by_time[0]
    with suppress(Exception):
        _, *saved = call.graph.halves.compiled_fw(call.inputs(u, t))
        inputs = [*_sizes(saved), *_tensors(saved), gradient]
        backward = call.graph.halves.compiled_bw
        backward(list(inputs))
        found = backward(inputs)  # a second call shows that the first left its inputs as they were
        return backward if all(_agree(x, y) for x, y in zip(found, expected, strict=True)) else None
    return None


def _agree(x: Tensor | None, y: Tensor | None) -> bool:
    if x is None or y is None:
        return x is y
    return x.shape == y.shape and bool(((x - y).abs() <= 1e-5 * y.abs().max()).all())
