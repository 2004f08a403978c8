"""Calls the CPU kernels, and drives `lines.cpp`, the one for transforms.

PyTorch's CPU FFT allocates at every call, strides across the whole volume and has no cosine or
sine transform. The kernel needs no temporaries. Where it cannot be built, `portable` serves.
"""

import ctypes
import math
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import toolchain
from evoxels_nn.backend.buffers import adopt
from evoxels_nn.backend.factorise import cost, stages

LONGEST_AXIS = 2048
MOST_PRODUCTS = 320  # per value; past this the FFT wins
SLAB_BYTES = 2**20  # per thread


@cache
def library() -> ctypes.CDLL | None:
    return toolchain.load()


def call(name: str, *arguments: Tensor | np.ndarray | int) -> int:
    """Run a kernel whose arguments are all pointers or 64-bit integers. Arrays are contiguous."""
    words = [
        a.data_ptr() if isinstance(a, Tensor) else a.ctypes.data if isinstance(a, np.ndarray) else a
        for a in arguments
    ]
    return getattr(library(), name)(*map(ctypes.c_int64, words))


def supports(u: Tensor, bases: list[str]) -> bool:
    if not u.is_cpu or u.dtype not in (torch.float32, torch.float64):
        return False
    axes = zip(bases, u.shape[-len(bases) :], strict=True)
    cheap = all(n <= LONGEST_AXIS and cost(name, n) <= MOST_PRODUCTS for name, n in axes)
    return cheap and library() is not None


@lru_cache(maxsize=128)
def _plan(basis: str, n: int, inverse: bool, item_bytes: int) -> tuple[np.ndarray, np.ndarray, int]:
    factors = stages(basis, n, inverse)
    plan, weights, height = [len(factors)], [], n
    for stage in factors:
        plan.append(len(stage))
        for block in stage:
            plan += [*block.weights.shape, *block.outputs, *block.inputs]
            weights.append(block.weights.T.ravel())
            height = max(height, int(block.outputs.max(initial=0)) + 1)
    return np.array(plan, np.int32), np.concatenate(weights).astype(f"f{item_bytes}"), height


def transform(u: Tensor, bases: list[str], inverse: bool, in_place: bool = False) -> Tensor:
    size, threads = u.element_size(), torch.get_num_threads()
    result = u if in_place else adopt(u.new_empty(u.shape))

    def along(dim: int, source: Tensor, first: int, count: int) -> None:
        """Transform `count` values from the `first`, which make up whole lines along `dim`."""
        n, inner = u.shape[dim], math.prod(u.shape[u.ndim + dim + 1 :])
        plan, weights, height = _plan(bases[dim], n, inverse, size)
        arrays = source.data_ptr() + first * size, result.data_ptr() + first * size
        lines = count // (n * inner), n, inner
        call("multiply_lines", *arrays, size, *lines, plan, weights, height, threads)

    # The last two axes go slab by slab, so that the second finds its data still in cache.
    plane = math.prod(u.shape[-2:])
    slab = plane * threads * max(SLAB_BYTES // (plane * size), 1)
    for first in range(0, u.numel(), slab):
        count = min(slab, u.numel() - first)
        along(-1, u, first, count)
        if len(bases) > 1:
            along(-2, result, first, count)
    if len(bases) > 2:
        along(-3, result, 0, u.numel())
    return result
