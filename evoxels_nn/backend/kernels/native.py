"""Calls the CPU kernels, and drives `lines.cpp`, the one for transforms.

PyTorch's CPU FFT allocates at every call, strides across the whole volume and has no cosine or
sine transform. The kernel needs no temporaries. Where it cannot be built, `portable` serves.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.bases import SKIP
from evoxels_nn.backend.buffers import ROOMY, SPARE_SHARE, adopt
from evoxels_nn.backend.kernels import toolchain
from evoxels_nn.backend.kernels.factorise import Kind, Sweep, cost, stages

LONGEST_AXIS = 2048
MOST_PRODUCTS = 320  # per value; past this the FFT wins
_FEWEST_PLANES, _GAP_BYTES = 32, 9 * 128
_DTYPES = torch.float32, torch.float64


@cache
def library() -> ctypes.CDLL | None:
    return toolchain.load()


def call(name: str, *arguments: Tensor | int) -> int:
    """Run a kernel whose arguments are all pointers or 64-bit integers. Tensors are contiguous."""
    words = [ctypes.c_int64(a if isinstance(a, int) else a.data_ptr()) for a in arguments]
    return getattr(library(), name)(*words)


def can_read(tensor: Tensor) -> bool:
    """False for a tensor that stands for several, as in a vectorised backward pass."""
    try:
        return tensor.data_ptr() != 0
    except RuntimeError:
        return False


def supports(u: Tensor, bases: list[str]) -> bool:
    if not u.is_cpu or u.dtype not in _DTYPES:
        return False
    return (
        _is_cheap(tuple(bases), tuple(map(int, u.shape[-len(bases) :]))) and library() is not None
    )


@lru_cache(maxsize=128)
def _is_cheap(bases: tuple[str, ...], shape: tuple[int, ...]) -> bool:
    if SKIP in bases[1:] and bases[1:] != (
        SKIP,
    ):  # the kernel skips the first of any, or the last of two
        return False
    axes = [(name, n) for name, n in zip(bases, shape, strict=True) if name != SKIP]
    return all(n <= LONGEST_AXIS and cost(name, n) <= MOST_PRODUCTS for name, n in axes)


@lru_cache(maxsize=128)
def _plan(basis: str, n: int, inverse: bool, item_bytes: int) -> tuple[np.ndarray, np.ndarray, int]:
    factors = stages(basis, n, inverse)
    plan, weights, height = [len(factors)], [], n
    for stage in factors:
        if isinstance(stage, Sweep):
            plan += [stage.kind, stage.n, stage.run, stage.weights.size]
            weights.append(stage.weights)
            continue
        plan += [Kind.BLOCKS, len(stage)]
        for block in stage:
            plan += [*block.weights.shape, *block.outputs, *block.inputs]
            weights.append(block.weights.T.ravel())
            height = max(height, int(block.outputs.max(initial=0)) + 1)
    return np.array(plan, np.int32), np.concatenate(weights).astype(f"f{item_bytes}"), height


@lru_cache(maxsize=128)
def axes_of(
    bases: tuple[str, ...], shape: tuple[int, ...], inverse: bool, item_bytes: int
) -> tuple[int, object]:
    """The address of the kernel's `Axis` records, and what must stay alive for it."""
    rows, plans = [], []
    for basis, n in zip(bases[::-1], shape[::-1], strict=True):
        if basis == SKIP:
            rows.append((n, 0, 0, 0, inverse))
        else:
            plans.append(plan := _plan(basis, n, inverse, item_bytes))
            rows.append((n, plan[2], plan[0].ctypes.data, plan[1].ctypes.data, inverse))
    records = np.array(rows, np.int64)
    return records.ctypes.data, (records, plans)


def transform(u: Tensor, bases: list[str], inverse: bool) -> Tensor:
    bases = bases[1:] if bases[0] == SKIP else bases
    count, size, threads = len(bases), u.element_size(), torch.get_num_threads()
    result = adopt(u.new_empty(u.shape))
    axes, _alive = axes_of(tuple(bases), u.shape[-count:], inverse, size)
    call("transform_axes", u, result, size, u.numel(), axes, count, threads)
    return result


@lru_cache(maxsize=128)
def _filter_of(
    bases: str, shape: tuple[int, ...], factor: tuple[int, ...], dtype: torch.dtype
) -> tuple[int, object] | None:
    """The address of the kernel's `Filter` record, and what must stay alive for it."""
    names, space = tuple(bases.split()), tuple(shape[2:])
    if dtype not in _DTYPES or 0 in shape or not _is_cheap(names, space):
        return None
    axes, back = (axes_of(names, space, inverse, dtype.itemsize) for inverse in (False, True))
    strides = [math.prod(factor[dim + 1 :]) * (factor[dim] > 1) for dim in range(3)]
    layout = shape[1], *strides, factor[2], factor[3] if len(space) == 3 else 1
    sizes = dtype.itemsize, math.prod(shape), len(space), _gap(names, space, dtype.itemsize)
    record = np.array([*sizes, axes[0], back[0], *layout], "i8")
    return record.ctypes.data, (record, axes, back)


def _gap(bases: tuple[str, ...], space: tuple[int, ...], item_bytes: int) -> int:
    """The values that a filter leaves between two planes of a large volume, and else 0."""
    plane = math.prod(space[1:]) * item_bytes
    if len(space) < 3 or SKIP in bases or space[0] * plane < ROOMY or space[0] < _FEWEST_PLANES:
        return 0
    if plane % 2048 and space[0] * plane < 2 * ROOMY:  # few rows compete, and all is near
        return 0
    return min(_GAP_BYTES, plane // SPARE_SHARE // 128 * 128) // item_bytes


@cache
def _declared(kernels: ctypes.CDLL, name: str, words: int) -> Callable[..., None]:
    """Declared types make a call cheaper than `call`, which counts on a small grid."""
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * words)((name, kernels))


def half_spectra(x: Tensor, result: Tensor, n: int, inverse: bool) -> Tensor | None:
    """Fills `result` from lines of length `n` on the CPU, or from their spectra, if it can."""
    if (kernels := library()) is None or not _is_cheap(("periodic",), (n,)):
        return None
    x, size = x.contiguous(), x.element_size()
    lines, spectra = (result, x) if inverse else (x, result)
    axis, _alive = axes_of(("periodic",), (n,), inverse, size)
    arguments = lines.data_ptr(), spectra.data_ptr(), size, lines.numel() // n, axis
    _declared(kernels, "half_spectra_of", 6)(*arguments, torch.get_num_threads())
    return result


def filtered(
    u: Tensor, factor: Tensor, bases: str, onto: Tensor | None, spectrum: Tensor | None = None
) -> Tensor | None:
    """onto + T⁻¹[factor·T[u]] for two or three space axes, or None if the kernel cannot.

    `factor` has all axes, and its first two space axes may end after their middle. T[u] is
    written into `spectrum`, if there is one.
    """
    known = _filter_of(bases, u.shape, factor.shape, u.dtype) if u.is_cpu else None
    if known is None or (kernels := library()) is None:
        return None
    u = u.contiguous()
    factor = factor.contiguous()
    onto = onto if onto is None else onto.contiguous()
    result = adopt(torch.empty_like(u))
    arrays = [0 if x is None else x.data_ptr() for x in (u, result, onto, spectrum, factor)]
    _declared(kernels, "filter_axes", 7)(*arrays, known[0], torch.get_num_threads())
    return result


def is_mask(values: Tensor) -> bool:
    """Whether a contiguous tensor holds only 0 and 1."""
    return bool(call("is_mask", values, values.numel(), values.element_size()))
