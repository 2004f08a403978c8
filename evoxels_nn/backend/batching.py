"""`torch.func` for code that needs plain tensors, and treats each sample on its own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def map_as_batch(apply: Callable[..., Any], info: Any, in_dims: Any, *arguments: Any) -> Any:
    """A rule for `vmap`, which folds the mapped calls into the batch of one call."""
    count = info.batch_size

    def folded(x: Any, dim: int | None) -> Any:
        if not isinstance(x, Tensor):
            return x
        return (x.expand(count, *x.shape) if dim is None else x.movedim(dim, 0)).flatten(0, 1)

    result = apply(*map(folded, arguments, in_dims))
    if isinstance(result, Tensor):
        return result.unflatten(0, (count, -1)), 0
    return tuple(x.unflatten(0, (count, -1)) for x in result), (0,) * len(result)


class WithoutGradient(torch.autograd.Function):
    """`apply(function, x)` is `function(x)` on a plain `x`, under any transform."""

    @staticmethod
    def forward(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return function(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        return map_as_batch(WithoutGradient.apply, info, in_dims, *arguments)
