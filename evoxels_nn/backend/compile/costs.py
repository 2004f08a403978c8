"""What eager work and compiling cost, for `compiled="auto"` to weigh against each other.

Costs are counted and not timed, so that the same job takes the same way and rounds alike. Their
unit is the time that compiled code saves on one value of a Cahn–Hilliard step, on one core.
"""

import getpass
import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

BREAK_EVEN = 6e8  # the first compilation on a machine, made up of these shares:
_LOADING = 0.3  # importing the compiler and probing the machine, once per process
_HEADERS = 0.4  # what all kernels share, once per cache
_BUILDING = 0.3  # a function that the cache lacks
_TRACING = 0.03  # one that it holds
_TRANSCRIBED = 4  # a call of stored code, against an eager one

CALL_OVERHEAD = 35_000  # of Python, in each eager call
LEAN_ABOVE = 2**22  # values in a slab; compiling halves the memory, which is why a volume is split
_MOST_CORES = 8  # more wait for memory
_GPU_CORES = 200  # a model from the ratio of memory bandwidths; no GPU was timed


def eager_work(u: Tensor) -> float:
    """Of one step on `u`."""
    cores = min(torch.get_num_threads(), _MOST_CORES) if u.is_cpu else _GPU_CORES
    return u.numel() / cores + CALL_OVERHEAD


def of_typical_compilation() -> float:
    """For choices that must not depend on what the cache holds."""
    return BREAK_EVEN * (_LOADING + _BUILDING)


_loaded = False


def covers_compilation(work: float, key: tuple[Any, ...], is_compiled: bool) -> bool:
    """Whether `work` reaches what compiling `key` would cost in this process, with this cache."""
    if work < BREAK_EVEN * _TRACING:
        return False
    if is_compiled:
        return True
    share = 0.0 if _loaded else _LOADING
    share += _TRACING if os.path.exists(_note(key)) else _BUILDING
    share += 0.0 if os.path.exists(_note(key).parent) else _HEADERS
    return work >= BREAK_EVEN * share


def prefers_stored(calls: int, u: Tensor) -> bool:
    """Whether so many checked calls of stored code cost less than tracing once."""
    share = _TRACING if _loaded else _LOADING
    return calls * _TRANSCRIBED * eager_work(u) < BREAK_EVEN * share


def folder_for_stored(key: tuple[Any, ...]) -> Path:
    return _note(key).with_suffix(".stored")


def note_compiled(key: tuple[Any, ...]) -> None:
    """Leave an empty file in Inductor's cache, which goes when the cache does."""
    global _loaded
    _loaded = True
    with suppress(OSError):
        _note(key).parent.mkdir(parents=True, exist_ok=True)
        _note(key).touch()


def inductors_cache() -> Path:
    """Asking Inductor would mean importing it."""
    if (given := os.environ.get("TORCHINDUCTOR_CACHE_DIR")) is not None:
        return Path(given)
    user = ""
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    return Path(tempfile.gettempdir(), f"torchinductor_{user}")


def _note(key: tuple[Any, ...]) -> Path:
    name = hashlib.sha256(_spelled(key).encode()).hexdigest()[:24]
    return inductors_cache() / f"evoxels_nn-{torch.__version__}" / name


def _spelled(part: Any) -> str:
    """A part of a key, without the addresses that differ between processes."""
    if isinstance(part, tuple):
        return f"({', '.join(map(_spelled, part))})"
    return getattr(part, "__qualname__", None) or getattr(part, "co_qualname", None) or repr(part)
