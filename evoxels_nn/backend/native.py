"""Builds and calls `lines.cpp`, the CPU kernel for transforms.

PyTorch's CPU FFT allocates at every call, strides across the whole volume and has no cosine or
sine transform. The kernel needs no temporaries. Where it cannot be built, `portable` serves.
"""

import ctypes
import hashlib
import logging
import math
import os
import platform
import shutil
import subprocess
import tempfile
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.buffers import adopt
from evoxels_nn.backend.factorise import cost, stages

LONGEST_AXIS = 2048
MOST_PRODUCTS = 320  # per value; past this the FFT wins
SLAB_BYTES = 2**20  # per thread
_VECTOR_FLAGS = {"AVX512": ["-mavx512f", "-mfma"], "AVX2": ["-mavx2", "-mfma"]}
_log = logging.getLogger(__name__)


def find_compiler() -> str | None:
    """The C++ compiler that `torch.compile` would use, if it is installed."""
    default = {"Darwin": "clang++", "Windows": "cl"}.get(platform.system(), "g++")
    return shutil.which(os.environ.get("CXX", default))


def _build() -> Path:
    source = Path(__file__).with_name("lines.cpp")
    flags = ["-std=c++17", "-O2", "-ffp-contract=fast", "-fno-strict-aliasing", "-fopenmp"]
    flags += _VECTOR_FLAGS.get(torch.backends.cpu.get_cpu_capability(), [])
    recipe = source.read_bytes() + repr((flags, platform.machine())).encode()
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "evoxels_nn"
    target = folder / f"lines-{hashlib.sha256(recipe).hexdigest()[:16]}.so"
    if not target.exists():
        compiler = find_compiler()
        if compiler is None:
            raise FileNotFoundError("no C++ compiler")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # other processes may race us
            built = Path(scratch) / target.name
            command = [compiler, *flags, "-shared", "-fPIC", str(source), "-o", str(built)]
            subprocess.run(command, check=True, capture_output=True)
            built.replace(target)
    return target


@cache
def library() -> ctypes.CDLL | None:
    try:
        loaded = ctypes.CDLL(str(_build()))
    except (OSError, RuntimeError, subprocess.CalledProcessError) as error:
        _log.info("Using PyTorch's transforms, as the CPU kernel could not be built: %s", error)
        return None
    pointer, integer = ctypes.c_void_p, ctypes.c_int64
    loaded.multiply_lines.argtypes = [pointer] * 2 + [integer] * 4 + [pointer] * 2 + [integer] * 2
    loaded.multiply_lines.restype = None
    return loaded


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


def transform(u: Tensor, bases: list[str], inverse: bool) -> Tensor:
    kernel, size, threads = library(), u.element_size(), torch.get_num_threads()
    assert kernel is not None
    result = adopt(u.new_empty(u.shape))

    def along(dim: int, source: Tensor, first: int, count: int) -> None:
        """Transform `count` values from the `first`, which make up whole lines along `dim`."""
        n, inner = u.shape[dim], math.prod(u.shape[u.ndim + dim + 1 :])
        plan, weights, height = _plan(bases[dim], n, inverse, size)
        arrays = source.data_ptr() + first * size, result.data_ptr() + first * size
        factors = plan.ctypes.data, weights.ctypes.data, height
        kernel.multiply_lines(*arrays, size, count // (n * inner), n, inner, *factors, threads)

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
