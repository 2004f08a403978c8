"""Headerless binary files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from evoxels_nn.fields.formats.stored import LazyArray, Refusal, Request, Stored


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
    mapped = np.memmap(path, dtype, "r", shape=shape)
    yield Stored({"image": LazyArray(shape, dtype, mapped.__getitem__)})
