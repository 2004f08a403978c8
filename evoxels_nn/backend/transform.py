"""The spectral transform as one differentiable operator.

The transform is real and orthogonal, so its backward pass is its inverse, and the compiler never
meets a complex number.
"""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import native, portable


def _compute(u: Tensor, bases: str, inverse: bool) -> Tensor:
    if u.numel() == 0:
        return u.new_empty(u.shape)
    backend = native if native.supports(u, bases.split()) else portable
    return backend.transform(u.contiguous(), bases.split(), inverse)


# Not in place, tempting as that is: Inductor can then read the input after it was overwritten.
_library = torch.library.Library("evoxels_nn", "FRAGMENT")
_library.define("transform(Tensor u, str bases, bool inverse) -> Tensor")
_library.impl("transform", _compute, "CompositeExplicitAutograd")
_library.impl("transform", lambda u, bases, inverse: u.new_empty(u.shape), "Meta")


class _Transform(torch.autograd.Function):
    @staticmethod
    def forward(u: Tensor, bases: str, inverse: bool) -> Tensor:
        return torch.ops.evoxels_nn.transform(u, bases, inverse)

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
