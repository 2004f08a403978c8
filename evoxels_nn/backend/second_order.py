"""Second derivatives through compiled code, whose backward pass cannot be differentiated.

A traced graph is a function of its inputs alone. So a backward pass with `create_graph=True` runs
that graph again, uncompiled, and differentiates it. Ordinary backward passes stay compiled.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule

from evoxels_nn.backend import hooks
from evoxels_nn.backend.captured import CapturedState, RandomState
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.errors import warn_of_inaccuracy

Run = Callable[..., Sequence[Any]]


class TwiceDifferentiable:
    """Calls `compiled`, the code for the graph `traced`."""

    def __init__(self, traced: GraphModule, compiled: Run) -> None:
        self._traced = traced
        self._compiled = compiled
        # The backward pass of a custom autograd function is traced for first derivatives only.
        self._is_opaque = any(isinstance(part, GraphModule) for part in traced.children())
        # What a call does beside giving its result, as dropout and batch normalisation do.
        self._draws = True
        self._changed: list[int] | None = None  # the places of inputs; unknown before a first call

    def __call__(self, *inputs: Any) -> Sequence[Any]:
        if not (torch.is_grad_enabled() and any(map(_is_learned, inputs))):
            return self._compiled(*inputs)
        if self._is_opaque:
            return _with_prehook(self._compiled(*inputs), _warn_if_recording)
        tensors = {place: x for place, x in enumerate(inputs) if isinstance(x, Tensor)}
        device = next(x.device for x in inputs if _is_learned(x))
        random = RandomState(CapturedState(device).generators) if self._draws else None
        if self._changed is None:
            changing = [place for place, x in tensors.items() if not x.requires_grad]
            versions = {place: hooks.version(tensors[place]) for place in changing}
            copies = {place: tensors[place].clone() for place in changing}
        else:
            copies = {place: tensors[place].clone() for place in self._changed}
        call = _Call(self._traced, random)
        stand_ins = iter(_Inputs.apply(call, *[copies.get(p, x) for p, x in enumerate(inputs)]))
        outputs = self._compiled(*[next(stand_ins) if _is_learned(x) else x for x in inputs])
        if self._changed is None:
            self._changed = [p for p, was in versions.items() if hooks.version(tensors[p]) != was]
            self._draws = random is not None and random.has_moved()
        call.changed = self._changed
        call.follow(outputs)
        return outputs

    def uncompiled(self, *inputs: Any) -> Sequence[Any]:
        """The same outputs, with derivatives of any order."""
        return self(*inputs) if self._is_opaque else _run_plainly(self._traced, inputs)


def _is_learned(value: Any) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _run_plainly(traced: GraphModule, inputs: Sequence[Any]) -> Sequence[Any]:
    state = next(x for x in inputs if isinstance(x, Tensor) and x.ndim)
    with solver_mode(state), hooks.plain_operations():
        return traced(*inputs)


def _with_prehook(outputs: Sequence[Any], hook: Callable[..., None]) -> Sequence[Any]:
    for node in {x.grad_fn for x in outputs if _is_learned(x)} - {None}:
        node.register_prehook(hook)
    return outputs


def _warn_if_recording(gradients: Any) -> None:
    if torch.is_grad_enabled():
        warn_of_inaccuracy(
            "create_graph=True reached a compiled step that has first derivatives only, since it "
            "is on a split volume or holds a custom autograd function. For second derivatives, "
            "pass compiled=False to the stepper."
        )


class _Call:
    """What is needed to repeat one call, other than its inputs. It holds no tensor for long."""

    def __init__(self, traced: GraphModule, random: RandomState | None) -> None:
        self.changed: list[int] = []
        self._traced = traced
        self._random = random
        self._seeds: dict[int, Tensor] = {}  # the gradients of the outputs, by place

    def follow(self, outputs: Sequence[Any]) -> None:
        for place, output in enumerate(outputs):
            if _is_learned(output):
                output.register_hook(_SeedHook(self._seeds, place))

    def gradients(self, inputs: list[Any]) -> list[Tensor | None]:
        """By each input, and themselves differentiable."""
        inputs = kept_apart(inputs)
        for place in self.changed:
            inputs[place] = inputs[place].clone()
        outputs = self._repeated(inputs)
        seeds = {place: self._seeds.pop(place) for place in list(self._seeds)}
        seeds = {place: seed for place, seed in seeds.items() if outputs[place].requires_grad}
        return gradients_by([outputs[place] for place in seeds], inputs, list(seeds.values()))

    def _repeated(self, inputs: list[Any]) -> Sequence[Any]:
        if self._random is None:
            return _run_plainly(self._traced, inputs)
        with self._random.rewound():
            return _run_plainly(self._traced, inputs)


class _SeedHook:
    def __init__(self, seeds: dict[int, Tensor], place: int) -> None:
        self._seeds = seeds
        self._place = place

    def __call__(self, gradient: Tensor | None) -> None:
        self._seeds.pop(self._place, None)
        if torch.is_grad_enabled() and gradient is not None:
            self._seeds[self._place] = gradient


def kept_apart(inputs: list[Any]) -> list[Any]:
    """One input may depend on another, and its gradient must not count twice."""
    if torch.is_grad_enabled():
        return [x.view_as(x) if _is_learned(x) else x for x in inputs]
    return [x.detach().requires_grad_() if _is_learned(x) else x for x in inputs]


def gradients_by(outputs: list[Tensor], inputs: Sequence[Any], seeds: list[Tensor]) -> list[Any]:
    """One for each of `inputs`, or None. They have a graph if one is being recorded."""
    learned = [x for x in inputs if _is_learned(x)]
    if not outputs:
        return [None] * len(inputs)
    recording = torch.is_grad_enabled()
    found = torch.autograd.grad(outputs, learned, seeds, create_graph=recording, allow_unused=True)
    by_id = dict(zip(map(id, learned), found, strict=True))
    return [by_id.get(id(x)) for x in inputs]


class _Inputs(torch.autograd.Function):
    """Hands the learned inputs on to compiled code, and so has the last word on their gradients."""

    @staticmethod
    def forward(ctx: Any, call: _Call, *inputs: Any) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.sizes = [None if isinstance(x, Tensor) else x for x in inputs]
        ctx.save_for_backward(*[x if isinstance(x, Tensor) else None for x in inputs])
        ctx.set_materialize_grads(False)
        return tuple(x.detach() for x in inputs if _is_learned(x))

    @staticmethod
    def backward(ctx: Any, *compiled: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            each = iter(compiled)
            return tuple(next(each) if is_needed else None for is_needed in ctx.needs_input_grad)
        saved = zip(ctx.saved_tensors, ctx.sizes, strict=True)
        return None, *ctx.call.gradients([size if x is None else x for x, size in saved])
