"""An operator that couples each voxel to its nearest neighbours, found from a few products."""

import math
from itertools import chain

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import total
from evoxels_nn.solvers.gmres import Map

_ROUNDING = 1e-14  # of a voxel's weights


class Stencil:
    """(Kv)ᵢ = sumsᵢ·vᵢ + Σ weight·(v of a neighbour − vᵢ), with a low and a high one per axis.

    A wave exp(iθx) along an axis gives the sum of its two weights, and their difference.
    """

    def __init__(self, times: Map, like: Tensor, wraps: list[bool]) -> None:
        self.sums = times(like.new_ones(()))
        self._wraps = wraps
        self._weights = []
        for dim, is_periodic in enumerate(wraps, 2):
            n = like.shape[dim]
            angle = 2 * math.pi * (max(round(n / 3), 1) / n if is_periodic and n > 1 else 1 / 3)
            phase = angle * torch.arange(n).to(like).view(-1, *[1] * (like.ndim - 1 - dim))
            cosine, sine = phase.cos(), phase.sin()
            real, imaginary = times(cosine), times(sine)
            both = (real * cosine + imaginary * sine - self.sums) / (math.cos(angle) - 1)
            skew = imaginary * cosine - real * sine
            skew *= 0 if is_periodic and n == 2 else 1 / math.sin(angle)
            self._weights.append(((both - skew) / 2, (both + skew) / 2))
        size = total([self.sums.abs(), *(x.abs() for pair in self._weights for x in pair)])
        for weight in chain(*self._weights):
            weight.masked_fill_(weight.abs() <= _ROUNDING * size, 0.0)
        self._all_weights = total([low + high for low, high in self._weights])

    def times(self, v: Tensor) -> Tensor:
        result = (self.sums - self._all_weights).mul_(v)
        for dim, (low, high) in enumerate(self._weights, 2):
            result.addcmul_(low, v.roll(1, dim)).addcmul_(high, v.roll(-1, dim))
        return result

    def transposed_times(self, v: Tensor) -> Tensor:
        result = (self.sums - self._all_weights).mul_(v)
        for dim, (low, high) in enumerate(self._weights, 2):
            result.add_((low * v).roll(-1, dim)).add_((high * v).roll(1, dim))
        return result

    def only_diffuses(self) -> bool:
        """Whether no weight is negative, and nothing grows."""
        is_signed = any((weight < 0).any() for weight in chain(*self._weights))
        return not (is_signed or (self.sums > _ROUNDING * self._all_weights).any())

    def faces(self) -> list[Tensor]:
        """The symmetric part, where that conducts."""
        faces = []
        for dim, (low, high) in enumerate(self._weights, 2):
            faces.append((high + low.roll(-1, dim)).relu_().div_(2))
            if not self._wraps[dim - 2] or low.shape[dim] == 1:
                faces[-1].select(dim, -1).zero_()
        return faces
