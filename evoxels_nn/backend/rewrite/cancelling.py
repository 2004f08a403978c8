"""Finds the spectrum of a weighted sum from those of its terms, where some are known already."""

from functools import cache
from typing import Any

from torch import Tensor
from torch.fx import Graph, Node

from evoxels_nn.backend.rewrite.nodes import example_of, is_from_waves, is_to_waves, name_of


def cancel_transforms(graph: Graph) -> None:
    known: dict[str, Node] = {}
    for node in list(graph.nodes):
        if is_to_waves(node):
            with graph.inserting_before(node):
                node.replace_all_uses_with(_Spectra(node, known).of(node.args[0]))


class _Spectra:
    """Those that the transform `asking` would give."""

    def __init__(self, asking: Node, known: dict[str, Node]) -> None:
        self._graph = asking.graph
        self._target: Any = asking.target
        self._layout = asking.args[1:]
        self._known = known
        self._holds_an_inverse = cache(self._search)

    def of(self, field: Any) -> Node:
        key = repr((field, self._layout))
        if key not in self._known:
            self._known[key] = self._computed(field)
        return self._known[key]

    def _computed(self, field: Any) -> Node:
        if not self._holds_an_inverse(field):
            return self._graph.call_function(self._target, (field, *self._layout))
        if is_from_waves(field):
            return field.args[0]
        terms = self._terms(field)
        arguments = tuple(self.of(x) if x in terms else x for x in field.args)
        return self._graph.create_node(field.op, field.target, arguments)

    def _search(self, field: Node) -> bool:
        if is_from_waves(field):
            return field.args[1:] == self._layout
        return any(map(self._holds_an_inverse, self._terms(field)))

    def _terms(self, node: Node) -> list[Any]:
        """The fields of which it is a linear function, with weights that are uniform in space."""
        name = name_of(node)
        terms = [x for x in node.args if _is_like(x, node)]
        weights = [x for x in node.args if x not in terms]
        if node.kwargs or not all(map(self._is_uniform, weights)):
            return []
        is_sum = name in ("add", "sub", "neg") and not weights
        is_product = name == "mul" and len(terms) == 1
        is_quotient = name == "truediv" and terms == [node.args[0]]
        return terms if is_sum or is_product or is_quotient else []

    def _is_uniform(self, weight: Any) -> bool:
        example = example_of(weight)
        if not isinstance(example, Tensor):
            return isinstance(example, int | float)
        dims: Any = self._layout[0]
        return all(example.ndim < -dim or example.shape[dim] == 1 for dim in dims)


def _is_like(value: Any, node: Node) -> bool:
    a, b = example_of(value), example_of(node)
    is_tensor = isinstance(a, Tensor) and isinstance(b, Tensor)
    return is_tensor and repr((a.shape, a.dtype)) == repr((b.shape, b.dtype))
