"""What a node of a traced graph does, whether it was written as a function, method or operator."""

from typing import Any

from torch import Tensor
from torch.fx import Graph, Node

from evoxels_nn.backend import hooks
from evoxels_nn.backend.transforms import fourier

REARRANGING = {"expand", "flip", "getitem", "narrow", "roll", "unsqueeze"}
_PURE = REARRANGING | {
    *("add", "sub", "mul", "truediv", "floordiv", "mod", "neg", "pow", "exp", "cos", "sin"),
    *("arange", "clone", "double", "reshape", "to", "view", "getattr", "complex", "stored"),
    *("broadcast_tensors", "contiguous", "zeros_like", "to_waves"),
}
_IN_PLACE = {"iadd", "isub", "imul", "itruediv", "ifloordiv", "imod", "ipow", "imatmul", "setitem"}
_IN_PLACE |= {"iand", "ior", "ixor", "ilshift", "irshift"}
_LOGICAL = {"and_", "or_", "not_", "is_", "__and__", "__or__"}


def name_of(node: Node) -> str:
    if node.op == "call_method":
        return str(node.target)
    name = getattr(node.target, "__name__", "") if node.op == "call_function" else ""
    return name.removesuffix(".default")


def example_of(value: Any) -> Any:
    """A stand-in with the shape and dtype of a node's value. Nodes that we have added have none."""
    return value.meta.get("example_value") if isinstance(value, Node) else value


def is_to_waves(node: Node) -> bool:
    return node.target is fourier.TO_WAVES


def is_from_waves(node: Node) -> bool:
    return node.target is fourier.FROM_WAVES


def has_effect(node: Node) -> bool:
    """Whether it may change a tensor or a mode of torch. The latter gives no value."""
    if node.op in ("placeholder", "output"):
        return False
    name = name_of(node)
    is_in_place = name in _IN_PLACE or (name.endswith("_") and name not in _LOGICAL)
    is_in_place = is_in_place or "out" in node.kwargs or "inplace" in node.kwargs
    return is_in_place or example_of(node) is None or _has_changed_an_argument(node)


def _has_changed_an_argument(node: Node) -> bool:
    """As `relu(x, True)` has, or a batch normalisation."""
    examples = map(example_of, node.all_input_nodes)
    return any(isinstance(x, Tensor) and hooks.version(x) > 0 for x in examples)


def merge_equal(graph: Graph) -> None:
    first: dict[str, Node] = {}
    for node in list(graph.nodes):
        if is_unchanged(node):
            node.replace_all_uses_with(node.args[0])
        elif name_of(node) in _PURE:
            earlier = first.setdefault(repr((node.target, node.args, node.kwargs)), node)
            if earlier is not node and not any(user.op == "output" for user in node.users):
                node.replace_all_uses_with(earlier)


def is_unchanged(node: Node) -> bool:
    if name_of(node) not in ("expand", "to") or any(user.op == "output" for user in node.users):
        return False
    before, after = example_of(node.args[0]), example_of(node)
    if before is None or after is None:
        return False
    return repr((before.shape, before.dtype, before.device)) == repr(
        (after.shape, after.dtype, after.device)
    )
