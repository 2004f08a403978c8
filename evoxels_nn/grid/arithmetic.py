"""Pointwise functions whose gradients stay finite, and exact means over space."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor


def total(terms: Sequence[Tensor]) -> Tensor:
    return reduce(torch.add, terms)


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, for a numerator that vanishes with the denominator; 0/0 has a finite slope."""
    return numerator / torch.where(denominator == 0, 1.0, denominator)


def safe_sqrt(square: Tensor) -> Tensor:
    """The square root, with slope 0 instead of infinity at 0."""
    flat = square <= torch.finfo(square.dtype).tiny
    return torch.where(flat, 0.0, torch.where(flat, 1.0, square).sqrt())


def harmonic_mean(a: Tensor, b: Tensor) -> Tensor:
    return 2 * a * safe_divide(b, a + b)  # in this order, since a * b underflows in SI units


def space_mean(x: Tensor) -> Tensor:
    """`(batch, channels)` in float64, without a float64 copy of the volume."""
    return x.sum(-1, keepdim=True).double().flatten(2).mean(2) / x.shape[-1]


def over_space(scalars: Tensor, like: Tensor) -> Tensor:
    return scalars.to(like.dtype).view(*scalars.shape, *[1] * (like.ndim - 2))
