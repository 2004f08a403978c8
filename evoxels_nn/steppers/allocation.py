"""Cheap temporaries for compiled CPU code.

Compiled code allocates its buffers at every call. The C library returns large ones to the system in
between, and faulting them back in, 4 KB at a time, can take longer than the step itself. Asking for
huge pages, as NumPy does for its arrays, removes most of that cost and holds on to no memory.
"""

import ctypes
import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

HUGE_PAGE = 2 * 2**20
_ALLOCATOR = "_empty_strided_cpu"


@cache
def _madvise() -> Callable[..., int] | None:
    if not hasattr(mmap, "MADV_HUGEPAGE"):
        return None
    function = ctypes.CDLL(None).madvise
    function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return function


def on_huge_pages(fresh: Tensor) -> Tensor:
    """Advise the system about a tensor that has not been written yet."""
    if fresh.nbytes >= 2 * HUGE_PAGE and fresh.is_cpu and (advise := _madvise()):
        skipped = -fresh.data_ptr() % mmap.PAGESIZE
        advise(fresh.data_ptr() + skipped, fresh.nbytes - skipped, mmap.MADV_HUGEPAGE)
    return fresh


@contextmanager
def compiling_with_huge_pages() -> Iterator[None]:
    """Inductor's generated modules look up their allocator once, on loading; lend them ours."""
    home: Any = torch._C._dynamo.guards
    original = getattr(home, _ALLOCATOR, None)
    if original is None:
        yield
        return
    setattr(home, _ALLOCATOR, lambda *layout: on_huge_pages(original(*layout)))
    try:
        yield
    finally:
        setattr(home, _ALLOCATOR, original)
