"""Finds the operators by which a piece of code would mix the planes of a slab.

The code runs on slabs of two thicknesses, and the operators are noted. An axis whose length differs
between the two runs is the one that is split, however it was turned or merged on the way.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

THICKNESSES = (3, 4)
# They treat each value alone or only rearrange axes, though torch does not mark them as pointwise.
_HARMLESS = {
    *("view", "_unsafe_view", "reshape", "expand", "permute", "transpose", "t", "alias", "detach"),
    *("squeeze", "unsqueeze", "stack", "_to_copy", "copy", "fill", "zero", "masked_fill", "where"),
    *("empty", "zeros", "ones", "full", "new_empty", "new_zeros", "new_ones", "new_full"),
    *("empty_like", "zeros_like", "ones_like", "full_like", "_efficientzerotensor", "transform"),
    *("softplus", "hardtanh", "hardswish", "hardsigmoid", "leaky_relu", "elu", "celu", "gelu"),
    *("silu", "mish", "log_sigmoid_forward", "threshold", "floor_divide", "_prelu_kernel"),
    *("view_as_real", "view_as_complex", "is_same_size"),
}
_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "mv", "addmv")


class _Call(NamedTuple):
    operator: Any
    arguments: dict[str, Any]  # with shapes in place of tensors
    results: list[torch.Size]

    @property
    def name(self) -> str:
        return self.operator.overloadpacket.__name__.rstrip("_")


class _Notes(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, schema = operator(*args, **(kwargs or {})), operator._schema.arguments
        arguments = {each.name: each.default_value for each in schema}
        arguments |= dict(zip(arguments, args, strict=False)) | (kwargs or {})
        arguments = {name: _outline(value) for name, value in arguments.items()}
        if operator is torch.ops.aten.lift_fresh.default and result.numel() == 1:
            arguments["value"] = float(result.abs())
        self.calls.append(_Call(operator, arguments, _shapes([_outline(result)])))
        return result


def _outline(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.shape
    return [_outline(x) for x in value] if isinstance(value, list | tuple) else value


def _shapes(values: Any) -> list[torch.Size]:
    flat = [x for value in values for x in (value if isinstance(value, list) else [value])]
    return [x for x in flat if isinstance(x, torch.Size)]


def offence(run: Callable[[int], Any]) -> str | None:
    """What `run(thickness)` does that slabs cannot do on their own, if anything."""
    run(THICKNESSES[0])  # fills caches
    runs = []
    for thickness in THICKNESSES:
        with _Notes() as notes:
            run(thickness)
        runs.append(notes.calls)
    for (thin, following), thick in zip(pairwise([*runs[0], None]), runs[1], strict=False):
        assert thin is not None
        if thin.operator is not thick.operator:
            break
        if torch.Tag.nondeterministic_seeded in thin.operator.tags:
            return f"draws random numbers, in {thin.name}"
        if _numbers(thin) != _numbers(thick):
            return f"computes with the length of the first axis, in {thin.name}"
        # Autograd seeds the gradient of a sum so, and a rehearsal stands in for other ranks.
        is_unread = following is not None and following.name in ("ones_like", "zeros_like")
        is_unread = is_unread and following.arguments["self"] in thin.results  # type: ignore[union-attr]
        is_reduced = is_unread and thin.results == thick.results
        if not (is_reduced or _is_local(thin, thick)):
            return f"looks along the first axis, in {thin.name}"
    if [call.operator for call in runs[0]] != [call.operator for call in runs[1]]:
        return "takes another course on a slab of another thickness"
    return None


def _numbers(call: _Call) -> str:
    kinds = (int, float) if torch.Tag.pointwise in call.operator.tags else float
    return repr([value for value in call.arguments.values() if isinstance(value, kinds)])


def _is_local(thin: _Call, thick: _Call) -> bool:
    name, given = thin.name, thin.arguments
    inputs = list(zip(*(_shapes(call.arguments.values()) for call in (thin, thick)), strict=False))
    if thin.results == thick.results and all(a == b for a, b in inputs):
        return True
    # The operator that a backward one belongs to has been judged.
    if torch.Tag.pointwise in thin.operator.tags or name in _HARMLESS or "_backward" in name:
        return True
    split = [{n for n, (i, j) in enumerate(zip(a, b, strict=False)) if i != j} for a, b in inputs]
    if name in _PRODUCTS:
        return len(inputs[-2][0]) - 1 not in split[-2]
    if name in ("index", "embedding", "take"):  # in a table
        return not split[0]
    if name == "convolution":
        weight, (before, _), after = given["weight"], inputs[0], thin.results[0]
        return all(n == 0 or (n > 1 and weight[n] == 1 and before[n] == after[n]) for n in split[0])
    if name == "slice" and all(call.results[0] == call.arguments["self"] for call in (thin, thick)):
        return True
    dims: Any = given.get("dim", given.get("dims", given.get("dim1")))
    dims = [dims, given.get("dim2", dims)] if isinstance(dims, int) else dims
    return bool(dims and inputs) and not split[0] & {dim % len(inputs[0][0]) for dim in dims}
