"""The spectral transform as one differentiable operator.

The transform is real and orthogonal, so its backward pass is its inverse, and the compiler never
meets a complex number. It works in place, which lets compiled code write a right-hand side
straight into the buffer that is transformed.
"""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.grid import native, portable

_library = torch.library.Library("evoxels_nn", "FRAGMENT")
_library.define("transform_(Tensor(a!) u, str bases, bool inverse) -> ()")


def _transform_in_place(u: Tensor, bases: str, inverse: bool) -> None:
    if u.numel() == 0:
        return
    names = bases.split()
    dense = u.contiguous()
    backend = native if native.supports(u, names) else portable
    backend.transform_(dense, names, inverse)
    if dense is not u:
        u.copy_(dense)


_library.impl("transform_", _transform_in_place, "CompositeExplicitAutograd")
_library.impl("transform_", lambda u, bases, inverse: None, "Meta")


class _Transform(torch.autograd.Function):
    @staticmethod
    def forward(u: Tensor, bases: str, inverse: bool) -> Tensor:
        result = u.clone(memory_format=torch.contiguous_format)
        torch.ops.evoxels_nn.transform_(result, bases, inverse)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str, bool], output: Tensor) -> None:
        _, ctx.bases, ctx.inverse = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return transform(gradient, ctx.bases, not ctx.inverse), None, None


class _EagerTransform(_Transform):
    """Adds forward mode and `vmap`, whose rules the compiler refuses to trace."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return transform(tangent, ctx.bases, ctx.inverse)

    @staticmethod
    def vmap(info: Any, in_dims: Any, u: Tensor, bases: str, inverse: bool) -> tuple[Tensor, int]:
        return transform(u.movedim(in_dims[0], 0), bases, inverse), 0


def transform(u: Tensor, bases: str, inverse: bool) -> Tensor:
    """Transform the trailing axes of `u`, one per space-separated name in `bases`."""
    if torch.compiler.is_compiling():
        return _Transform.apply(u, bases, inverse)
    return _EagerTransform.apply(u, bases, inverse)
