"""The spectral transform as one differentiable operator.

The transform is real and orthogonal, so its backward pass is its inverse, and the compiler never
meets a complex number.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.kernels import native
from evoxels_nn.backend.transforms import portable, walls


def _compute(u: Tensor, bases: str, inverse: bool, table: Tensor | None) -> Tensor:
    if u.numel() == 0:
        return u.new_empty(u.shape)
    names = bases.split()
    if table is None and native.supports(u, names):
        return native.transform(u.contiguous(), names, inverse)
    return portable.transform(u.contiguous(), names, inverse, table)


# Not in place, tempting as that is: Inductor can then read the input after it was overwritten.
LIBRARY = torch.library.Library("evoxels_nn", "FRAGMENT")
LIBRARY.define("transform(Tensor u, str bases, bool inverse, Tensor? table) -> Tensor")
LIBRARY.impl("transform", _compute, "CompositeExplicitAutograd")
LIBRARY.impl("transform", lambda u, *_: u.new_empty(u.shape), "Meta")


def decomposed(name: str, arguments: str, function: Callable[..., Tensor]) -> Any:
    """`function` as an operator that is one node of a traced graph, and dissolves on compiling."""
    LIBRARY.define(f"{name}({arguments}) -> Tensor")
    LIBRARY.impl(name, function, "CompositeImplicitAutograd")
    return getattr(torch.ops.evoxels_nn, name).default


def for_graphs(name: str, arguments: str, function: Callable[..., Tensor]) -> Any:
    """For a `function` that applies autograd functions.

    Traced into, their backward passes would be fixed as ones that cannot be differentiated.
    """
    operator = decomposed(name, arguments, function)

    def call(*given: Any) -> Tensor:
        return function(*given) if _is_in_func_transform() else operator(*given)

    return call


@hooks.fixed_in_graphs
def _is_in_func_transform() -> bool:
    """Those of `torch.func` cannot follow an autograd function within an operator."""
    return hooks.in_func_transform()


class _Transform(torch.autograd.Function):
    @staticmethod
    def forward(u: Tensor, bases: str, inverse: bool, table: Tensor | None) -> Tensor:
        return torch.ops.evoxels_nn.transform(u, bases, inverse, table)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        # The table is not saved for backward, or a checkpoint would count it at every step.
        _, ctx.bases, ctx.inverse, ctx.table = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return transform(gradient, ctx.bases, not ctx.inverse, ctx.table), None, None, None


class _EagerTransform(_Transform):
    """Adds forward mode and `vmap`, whose rules the compiler refuses to trace."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return transform(tangent, ctx.bases, ctx.inverse, ctx.table)

    @staticmethod
    def vmap(info: Any, in_dims: Any, u: Tensor, *options: Any) -> tuple[Tensor, int]:
        return transform(u.movedim(in_dims[0], 0), *options), 0


def _tracked(u: Tensor, bases: str, inverse: bool, table: Tensor | None) -> Tensor:
    return _Transform.apply(u, bases, inverse, table)


_in_graph = for_graphs(
    "tracked_transform", "Tensor u, str bases, bool inverse, Tensor? table", _tracked
)


def transform(u: Tensor, bases: str, inverse: bool, table: Tensor | None = None) -> Tensor:
    """Transform the trailing axes of `u`, one per space-separated name in `bases`.

    `table` is `walls.table_for` the one walled axis that is not skipped.
    """
    if hooks.is_exporting():
        return walls.by_matrices(u, bases.split(), inverse)
    if torch.compiler.is_compiling():
        return _in_graph(u, bases, inverse, table)
    if hooks.is_untracked(u):
        return torch.ops.evoxels_nn.transform(u, bases, inverse, table)
    return _EagerTransform.apply(u, bases, inverse, table)
