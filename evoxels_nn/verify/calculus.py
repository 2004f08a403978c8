"""Exact derivatives of a manufactured solution, to write the continuous equation with."""

from collections.abc import Sequence

import torch
from torch import Tensor


def partial_derivative(f: Tensor, coordinate: Tensor) -> Tensor:
    """∂f/∂coordinate, for `f` of shape `(1, channels, *space)` computed point by point."""
    if not f.requires_grad:
        return torch.zeros_like(f)
    slopes = [
        torch.autograd.grad(part.sum(), coordinate, create_graph=True, materialize_grads=True)[0]
        for part in f.split(1, 1)
    ]
    return torch.cat(slopes, 1)


def gradient(f: Tensor, x: Sequence[Tensor]) -> list[Tensor]:
    """∇f, one tensor per axis.

    >>> x = [torch.tensor([[[2.0]]], requires_grad=True)]  # (1, 1, *space) for each axis
    >>> enn.verify.gradient(x[0] ** 3, x)[0].item()
    12.0
    """
    return [partial_derivative(f, coordinate) for coordinate in x]


def divergence(vector: Sequence[Tensor], x: Sequence[Tensor]) -> Tensor:
    """∇·vector

    >>> x = [torch.tensor([[[2.0]]], requires_grad=True)]  # (1, 1, *space) for each axis
    >>> enn.verify.divergence([x[0] ** 2], x).item()
    4.0
    """
    return torch.stack([partial_derivative(*pair) for pair in zip(vector, x, strict=True)]).sum(0)


def laplacian(f: Tensor, x: Sequence[Tensor]) -> Tensor:
    """∇²f

    >>> x = [torch.tensor([[[2.0]]], requires_grad=True)]  # (1, 1, *space) for each axis
    >>> enn.verify.laplacian(x[0] ** 3, x).item()
    12.0
    """
    return divergence(gradient(f, x), x)
