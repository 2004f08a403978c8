"""Headerless binary files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import permutations
from pathlib import Path

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.stored import Refusal, Request, Stored

_SAMPLE = 2**20  # values from the middle of the file
_FAR_SMOOTHER = 0.85


@contextmanager
def open_raw(path: Path, request: Request) -> Iterator[Stored]:
    size = path.stat().st_size
    if request.shape is None or request.dtype is None:
        raise Refusal(
            f"A raw file does not describe its {size} bytes. Give shape= and dtype= "
            "(--shape, --dtype), with the fastest axis last."
        )
    try:
        dtype = np.dtype(request.dtype)
    except TypeError:
        raise Refusal(f"dtype {request.dtype!r} is unknown. Try uint8, >u2 or float32.") from None
    shape = tuple(request.shape)
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != size:
        raise Refusal(
            f"It has {size} bytes, but shape {shape} of {dtype} needs "
            f"{math.prod(shape) * dtype.itemsize}. Check both, and whether it is truncated."
        )
    data = payload.view_of(path)
    stored = Stored({"image": payload.plain(data, 0, shape, dtype, None)})
    if better := _smoother_order(np.frombuffer(data, dtype), shape):
        stored.doubts.append(
            f"It is far smoother with the shape {better} than with {shape}, so the image is "
            "probably scrambled. Give the slowest axis first: z, y, x."
        )
    yield stored


def _smoother_order(values: np.ndarray, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """Neighbours in an image are alike, and a wrong shape pairs voxels that lie far apart."""
    if not 2 <= len(shape) <= 3:
        return None

    def roughness(order: tuple[int, ...]) -> float:
        strides = [
            math.prod(order[axis + 1 :]) for axis in range(len(order) - 1) if order[axis] > 1
        ]
        return float(np.mean([_difference(values, stride) for stride in strides] or math.inf))

    # A short axis that is put last would compare each voxel with its neighbours in a row.
    orders = [order for order in permutations(shape) if order[-1] > 4]
    best = min(orders, key=roughness, default=shape)
    return best if roughness(best) < _FAR_SMOOTHER * roughness(shape) < math.inf else None


def _difference(values: np.ndarray, stride: int) -> float:
    count = min(_SAMPLE, len(values) - stride)
    start = (len(values) - stride - count) // 2
    with np.errstate(all="ignore"):
        here, there = (values[i : i + count].astype(float) for i in (start, start + stride))
        return float(np.nan_to_num(np.abs(here - there), posinf=0).mean())
