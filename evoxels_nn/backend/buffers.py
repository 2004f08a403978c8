"""Cheap temporaries on the CPU.

A step allocates its buffers anew. The C library returns large ones to the system in between, and
faulting them back in can take longer than the step itself. So large buffers ask for huge pages, as
NumPy's do. They are reused within a call, and a few wait for the next one. On CUDA, PyTorch's own
allocator reuses them.
"""

import ctypes
import mmap
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import accumulate, chain

import torch
from torch import Tensor

from evoxels_nn.backend import hooks

_LARGE = 2**18  # bytes; smaller blocks neither cost many faults nor fragment the heap much
_HUGE = 2**22
# A buffer of so many bytes gets 1/64 more, in which a filter can spread its planes apart.
ROOMY, SPARE_SHARE = 3 * 2**20, 64
_LARGEST_TEMPORARY = 2**24
_MOST_BUFFERS = 256  # enough for the states that checkpointing keeps
_RECENT = 14  # buffers; about as many as a backward step takes
_SPARE_BYTES = 2**28  # left for the next call

Storages = list[torch.UntypedStorage]
_spare: list[Storages] = []  # at most one entry, which a pool takes whole: threads share nothing


def _is_free(storage: torch.UntypedStorage) -> bool:
    """Shared memory may still be read by another process."""
    return hooks.is_unreferenced(storage) and not storage.is_shared()


def _leave_for_next(storages: Storages) -> None:
    free = [s for s in reversed(storages) if s.nbytes() <= _SPARE_BYTES and _is_free(s)]
    totals = accumulate(storage.nbytes() for storage in free)
    _spare[:] = [[s for s, total in zip(free, totals, strict=True) if total <= _SPARE_BYTES][::-1]]


def release_spare() -> None:
    _spare.clear()


def return_freed_memory(like: Tensor) -> None:
    """After many temporaries for a large volume, which glibc would keep beside later buffers."""
    is_worthwhile = like.is_cpu and like.nbytes > _HUGE and hasattr(mmap, "MADV_HUGEPAGE")
    if is_worthwhile and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class BufferPool:
    """Keeps the large buffers of one call, and hands out again those that nothing refers to."""

    def __init__(self) -> None:
        self._storages: Storages = []

    @contextmanager
    def in_use(self) -> Iterator[None]:
        before, _present.pool = _present.pool, self
        try:
            yield
        finally:
            _present.pool = before

    def take(self, nbytes: int) -> torch.UntypedStorage | None:
        if not self._storages:  # the first request; a pool that gets none leaves the spare alone
            with suppress(IndexError):
                self._storages += _spare.pop()
            weakref.finalize(self, _leave_for_next, self._storages).atexit = False
        # The latest are likeliest in cache. Those in between mostly wait for a backward pass.
        older = max(len(self._storages) - _RECENT, 0)
        for index in chain(reversed(range(older, len(self._storages))), range(older)):
            storage = self._storages[index]
            if storage.nbytes() == nbytes and _is_free(storage):
                self._storages.append(self._storages.pop(index))
                return storage
        return None

    def keep(self, storage: torch.UntypedStorage) -> None:
        self._storages.append(storage)
        del self._storages[:-_MOST_BUFFERS]


class _Present(threading.local):
    """No context variable, since a compiled backward pass runs in a context of its own."""

    pool: BufferPool | None = None


_present = _Present()


def weakly_held_pool() -> Callable[[], BufferPool]:
    """Gives the pool that is in use now for as long as it lives, and after that a new one."""
    held = weakref.ref(_present.pool or BufferPool())
    return lambda: held() or BufferPool()


def pool_backward_of(result: Tensor) -> None:
    """Lend the present pool to the backward pass of the operation that gave `result`."""
    if result.grad_fn is not None:
        pool, lent = weakly_held_pool(), ExitStack()
        result.grad_fn.register_prehook(lambda _: lent.enter_context(pool().in_use()))
        result.grad_fn.register_hook(lambda *_: lent.close())


@cache
def _madvise() -> Callable[..., int] | None:
    if not hasattr(mmap, "MADV_HUGEPAGE"):
        return None
    function = ctypes.CDLL(None).madvise
    function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return function


def adopt(fresh: Tensor, pooled: bool = True) -> Tensor:
    """Give an unwritten CPU tensor, which has cost next to nothing so far, cheaper memory."""
    if fresh.nbytes < _LARGE:
        return fresh
    pool, storage = _present.pool if pooled else None, fresh.untyped_storage()
    nbytes = storage.nbytes()
    nbytes += nbytes // SPARE_SHARE if nbytes >= ROOMY else 0
    if pool is not None and (free := pool.take(nbytes)) is not None:
        return fresh.set_(free, 0, fresh.shape, fresh.stride())
    if nbytes > storage.nbytes():
        storage = torch.UntypedStorage(nbytes, device="cpu")
        fresh.set_(storage, 0, fresh.shape, fresh.stride())
    if pool is not None:
        pool.keep(storage)
    if nbytes >= _HUGE and (advise := _madvise()):
        skipped = -fresh.data_ptr() % mmap.PAGESIZE
        advise(fresh.data_ptr() + skipped, nbytes - skipped, mmap.MADV_HUGEPAGE)
    return fresh


def temporary(like: Tensor, shape: Sequence[int]) -> Tensor:
    """An unwritten tensor for eager code, on any device.

    A very large one is not pooled: torch's operators cannot reuse it, so it would add to the peak.
    """
    fresh = like.new_empty(shape)
    if type(fresh) is not Tensor or not fresh.is_cpu:
        return fresh
    return adopt(fresh, pooled=fresh.nbytes <= _LARGEST_TEMPORARY)


def pooled(like: Tensor) -> Tensor:
    """An unwritten tensor that is pooled whatever its size, for a loop that runs on kernels."""
    fresh = torch.empty_like(like)
    return adopt(fresh) if type(fresh) is Tensor and fresh.is_cpu else fresh
