"""A spectral filter as one operator, for the CPU kernel.

Two transforms, a product and a sum take six passes over memory. Together they take three.
"""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.bases import SKIP
from evoxels_nn.backend.buffers import pooled
from evoxels_nn.backend.kernels import native
from evoxels_nn.backend.transforms.transform import LIBRARY, for_graphs, transform

_WIDEST_PANEL = 32  # lines; the kernel mirrors whole panels only


def can_fuse(u: Tensor, factor: Tensor, onto: Tensor | None) -> bool:
    others = [factor] if onto is None else [factor, onto]
    if u.ndim < 4 or not all(isinstance(x, Tensor) and x.dtype == u.dtype for x in others):
        return False
    if onto is not None and onto.shape != u.shape:
        return False
    if any(m not in (1, n) for m, n in zip(factor.shape[::-1], u.shape[::-1], strict=False)):
        return False
    return torch.compiler.is_compiling() or hooks.is_untracked(u, *others)


def filtered(u: Tensor, factor: Tensor, bases: list[str], onto: Tensor | None) -> Tensor:
    """onto + T⁻¹[factor·T[u]], where `factor` is a function of k²."""
    if onto is not None and SKIP in bases:  # the kernel adds as it transforms the last axis
        return onto + filtered(u, factor, bases, None)
    factor = factor[(None,) * (u.ndim - factor.ndim)].expand(-1, -1, *u.shape[2:])
    if not torch.compiler.is_compiling():
        return torch.ops.evoxels_nn.filter(u, factor, " ".join(bases), onto)
    return _in_graph(u, factor, " ".join(bases), onto)


def _tracked(u: Tensor, factor: Tensor, bases: str, onto: Tensor | None) -> Tensor:
    if hooks.is_written_out():
        change = transform(factor * transform(u, bases, False), bases, True)
        return change if onto is None else onto + change
    # k² is even on a periodic axis, so the compiler need not compute the second half.
    half = factor.detach()
    for dim in (2, 3) if u.ndim == 5 and u.shape[-1] % _WIDEST_PANEL == 0 else (2,):
        if bases.split()[dim - 2] == "periodic":
            half = half.narrow(dim, 0, u.shape[dim] // 2 + 1)
    if factor.requires_grad:
        return _LearnedFilter.apply(u, half.contiguous(), bases, onto, factor)
    return _Filter.apply(u, half.contiguous(), bases, onto)


_in_graph = for_graphs(
    "tracked_filter", "Tensor u, Tensor factor, str bases, Tensor? onto", _tracked
)


def _compute(
    u: Tensor, factor: Tensor, bases: str, onto: Tensor | None, spectrum: Tensor | None = None
) -> Tensor:
    if (result := native.filtered(u, factor, bases, onto, spectrum)) is not None:
        return result
    for dim in (2, 3):
        mirrored = factor.narrow(dim, 1, u.shape[dim] - factor.shape[dim]).flip(dim)
        factor = torch.cat([factor, mirrored], dim)
    waves = transform(u, bases, False)
    if spectrum is not None:
        spectrum.copy_(waves)
    change = transform(waves.mul_(factor), bases, True)
    return change if onto is None else change.add_(onto)


def _with_spectrum(u: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    spectrum = pooled(u.new_empty(u.shape))
    return _compute(u, *others, spectrum), spectrum  # type: ignore[call-arg]


LIBRARY.define("filter(Tensor u, Tensor factor, str bases, Tensor? onto) -> Tensor")
LIBRARY.impl("filter", _compute, "CompositeExplicitAutograd")
LIBRARY.impl("filter", lambda u, *_: u.new_empty(u.shape), "Meta")
LIBRARY.define(
    "filter_and_spectrum(Tensor u, Tensor factor, str bases, Tensor? onto) -> (Tensor, Tensor)"
)
LIBRARY.impl("filter_and_spectrum", _with_spectrum, "CompositeExplicitAutograd")
LIBRARY.impl(
    "filter_and_spectrum", lambda u, *_: (u.new_empty(u.shape), u.new_empty(u.shape)), "Meta"
)


class _Filter(torch.autograd.Function):
    """The filter is symmetric, and so its own backward pass."""

    @staticmethod
    def forward(u: Tensor, factor: Tensor, bases: str, onto: Tensor | None) -> Tensor:
        return torch.ops.evoxels_nn.filter(u, factor, bases, onto)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.bases, ctx.adds = inputs[2], inputs[3] is not None

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, Tensor | None]:
        by_u = _Filter.apply(gradient, ctx.saved_tensors[0], ctx.bases, None)
        return by_u, None, None, gradient if ctx.adds else None


class _LearnedFilter(torch.autograd.Function):
    """The gradient by the `whole` factor is the product of the spectra of both passes."""

    @staticmethod
    def forward(
        ctx: Any, u: Tensor, factor: Tensor, bases: str, onto: Tensor | None, whole: Tensor
    ) -> Tensor:
        result, spectrum = torch.ops.evoxels_nn.filter_and_spectrum(u, factor, bases, onto)
        ctx.save_for_backward(factor, spectrum)
        ctx.bases = bases
        ctx.adds = onto is not None
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        factor, spectrum = ctx.saved_tensors
        by_u, waves = torch.ops.evoxels_nn.filter_and_spectrum(gradient, factor, ctx.bases, None)
        by_factor = (spectrum * waves).sum_to_size(*factor.shape[:2], *waves.shape[2:])
        return by_u, None, None, gradient if ctx.adds else None, by_factor
