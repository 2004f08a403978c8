"""Calls a compiled function again and again, without checking the compiler's guards each time.

`replay` does that for a step that is one call. This serves the stages and attempts within a step,
between which Python has work to do. The condition is the same: two ordinary calls must have run one
graph, on inputs that differed in the arguments alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.compile.graph_calls import Graph
from evoxels_nn.backend.compile.replay import is_same_input, recording

_MOST_TRIES = 8  # the first calls may differ from the later ones in their layout


class _Route(NamedTuple):
    """How a call's arguments went into a graph, and how its outputs made the result."""

    graph: Graph
    layouts: list[Any]
    arguments: dict[int, int]  # by place among the graph's inputs, the number of the argument
    fixed: list[Any]  # the other inputs
    outputs: list[int]
    is_tuple: bool

    def repeats(self, other: "_Route") -> bool:
        is_alike = self._replace(fixed=[]) == other._replace(fixed=[])
        return is_alike and all(map(is_same_input, self.fixed, other.fixed))

    def follow(self, tensors: tuple[Tensor, ...]) -> Any:
        inputs = self.fixed.copy()
        for place, number in self.arguments.items():
            inputs[place] = tensors[number]
        outputs = self.graph.run(*inputs)
        results = tuple(outputs[place] for place in self.outputs)
        return results if self.is_tuple else results[0]


class Shortcut:
    """`function(context, *tensors)`, for as long as `context` stays as it is.

    Calls that autodiff follows take the ordinary way.
    """

    def __init__(self, function: Callable[..., Any], context: Any) -> None:
        self.function = function
        self._context = context
        self.forget()

    def forget(self) -> None:
        self._route: _Route | None = None
        self._is_confirmed = False
        self._tries = 0

    def __call__(self, *tensors: Tensor) -> Any:
        if not hooks.is_untracked(*tensors):
            return self.function(self._context, *tensors)
        layouts = [torch.is_grad_enabled(), *[(x.shape, x.stride(), x.dtype) for x in tensors]]
        if self._route is not None and self._is_confirmed and layouts == self._route.layouts:
            return self._route.follow(tensors)
        if self._is_confirmed or self._tries >= _MOST_TRIES:
            return self.function(self._context, *tensors)
        with recording() as calls:
            result = self.function(self._context, *tensors)
        self._tries += bool(calls)
        route = _route_of(*calls[0], layouts, tensors, result) if len(calls) == 1 else None
        self._is_confirmed = bool(route and self._route and route.repeats(self._route))
        self._route = route
        return result


def _route_of(
    graph: Graph, inputs: Any, outputs: Any, layouts: list[Any], tensors: Any, result: Any
) -> _Route | None:
    numbers = {id(x): number for number, x in enumerate(tensors)}
    places = {id(x): place for place, x in enumerate(outputs)}
    results = result if isinstance(result, tuple) else (result,)
    if len(numbers) < len(tensors) or set(map(id, results)) != set(places):
        return None
    if any(x.requires_grad for x in results):
        return None
    arguments = {place: numbers[id(x)] for place, x in enumerate(inputs) if id(x) in numbers}
    fixed = [None if id(x) in numbers else x for x in inputs]
    chosen = [places[id(x)] for x in results]
    return _Route(graph, layouts, arguments, fixed, chosen, isinstance(result, tuple))
