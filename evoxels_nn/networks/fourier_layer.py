"""neuraloperator's spectral convolution, with its weights and a forward pass of our own.

The original shifts the spectrum by one mode on odd grids. It also hands `irfftn` a spectrum that
is not Hermitian, for which the result differs between devices, and it works in float32 only.
"""

from typing import Any

import torch
from neuralop.layers.spectral_convolution import SpectralConv
from torch import Tensor
from torch.nn import functional

from evoxels_nn.backend.hooks import KeepsComplexWeights


class FourierLayer(KeepsComplexWeights, SpectralConv):
    weight: Any

    def forward(self, x: Tensor, output_shape: Any = None) -> Tensor:
        weight, dims = self.weight.to_tensor(), list(range(2, x.ndim))
        if x.ndim != weight.ndim:
            raise ValueError(
                f"This FNO has modes for {weight.ndim - 2} space axes, but its input has "
                f"{x.ndim - 2}. Give modes one entry per axis."
            )
        spectrum = torch.fft.rfftn(x.to(weight.real.dtype), dim=dims, norm="forward")
        sizes, negative = spectrum.shape, []
        for dim in dims:  # the weights run from the most negative wave up; the last axis has none
            kept, is_half = min(sizes[dim], weight.shape[dim]), dim == dims[-1]
            negative.append(0 if is_half else kept // 2)
            weight = weight.narrow(dim, 0 if is_half else weight.shape[dim] // 2 - kept // 2, kept)
            spectrum = spectrum.roll(negative[-1], dim).narrow(dim, 0, kept)
        mixed = torch.einsum("bi...,io...->bo...", spectrum, weight)
        padding = [n for dim in reversed(dims) for n in (0, sizes[dim] - mixed.shape[dim])]
        mixed = functional.pad(mixed, padding).roll([-count for count in negative], dims)
        hermitian = _hermitian(mixed, x.shape[-1])
        return torch.fft.irfftn(hermitian, x.shape[2:], dims, "forward").to(x.dtype) + self.bias


def _hermitian(half: Tensor, length: int) -> Tensor:
    """Average the planes that are their own mirror image with their conjugate."""
    planes, others = half.unbind(-1), list(range(2, half.ndim - 1))

    def averaged(plane: Tensor) -> Tensor:
        mirrored = plane.flip(others).roll([1] * len(others), others) if others else plane
        return (plane + mirrored.conj()) / 2

    return torch.stack([p if 2 * k % length else averaged(p) for k, p in enumerate(planes)], -1)
