"""The half spectrum of short lines, as a plane of real parts and one of imaginary parts.

On so few values, torch's FFT mostly sets itself up, and alternating parts keep loops from vectors.
"""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend.kernels import native
from evoxels_nn.backend.transforms.spectra import parseval_weights
from evoxels_nn.backend.transforms.transform import LIBRARY, decomposed

LONGEST = 512  # beyond it, torch's FFT is as fast


def _compute(x: Tensor, n: int, inverse: bool) -> Tensor:
    if (result := native.half_spectra(x, _like_result(x, n, inverse), n, inverse)) is not None:
        return result
    if inverse:
        return torch.fft.irfft(torch.complex(x[0], x[1]), n).contiguous()
    spectrum = torch.fft.rfft(x)
    return torch.stack([spectrum.real, spectrum.imag]).contiguous()


def _like_result(x: Tensor, n: int, inverse: bool) -> Tensor:
    return x.new_empty((*x.shape[1:-1], n) if inverse else (2, *x.shape[:-1], n // 2 + 1))


LIBRARY.define("planar(Tensor x, SymInt n, bool inverse) -> Tensor")
LIBRARY.impl("planar", _compute, "CompositeExplicitAutograd")
LIBRARY.impl("planar", _like_result, "Meta")


class _Planar(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, n: int, inverse: bool) -> Tensor:
        ctx.n, ctx.inverse = n, inverse
        return torch.ops.evoxels_nn.planar(x, n, inverse)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        if ctx.inverse:
            spectrum = _Planar.apply(gradient, ctx.n, False)
            return spectrum * parseval_weights(spectrum, [-1], [ctx.n], 1), None, None
        spectrum = gradient / parseval_weights(gradient, [-1], [ctx.n], 1)
        return _Planar.apply(spectrum, ctx.n, True), None, None


PLANAR = decomposed("tracked_planar", "Tensor x, SymInt n, bool inverse", _Planar.apply)
