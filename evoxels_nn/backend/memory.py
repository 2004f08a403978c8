"""Turns a lack of memory into a message, if possible before the system kills the process."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from evoxels_nn.errors import warn

_SIGNS = re.compile(
    r"can't allocate memory|not enough memory|out of memory|bad_alloc", re.IGNORECASE
)
_REMEDY = "Take a part with `crop` or a smaller `shape`, or use a machine with more."


class Shortage(MemoryError):
    """One that has been explained."""


def available() -> float:
    """Bytes, within the limits of the machine, of a container and of `ulimit -v`."""
    limits = [float(psutil.virtual_memory().available + psutil.swap_memory().free)]
    own = psutil.Process()
    if hasattr(own, "rlimit") and (cap := own.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - own.memory_info().vms)
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - own.memory_info().rss)
    return max(min(limits), 0)


def require(least: float, usual: float, job: str, device: str) -> None:
    """Refuse only what cannot fit. The `usual` need, in bytes too, varies with the settings."""
    if device != "cpu" or usual <= (free := available()):
        return
    need = f"{job} needs {least / 1e9:.3g} to {usual / 1e9:.3g} GB of memory"
    text = f"{need}, and {free / 1e9:.3g} GB are free. {_REMEDY}"
    if least > free:
        raise Shortage(text)
    warn(text, RuntimeWarning)


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        is_known = isinstance(error, Shortage) or "--crop" in str(error)
        if is_known or not (isinstance(error, MemoryError) or _SIGNS.search(str(error))):
            raise
        asked = re.search(r"allocate ([\d.]+) (bytes|\w+B)", str(error))
        amount = "more" if not asked else f"another {asked[1]} {asked[2]}"
        if asked and asked[2] == "bytes":
            amount = f"another {int(asked[1]) / 1e9:.3g} GB"
        held = psutil.Process().memory_info().rss / 1e9
        raise Shortage(
            f"The memory ran out: it holds {held:.3g} GB, and needed {amount}. {_REMEDY}"
        ) from error


def peak(device: str) -> str:
    if device != "cpu":
        return f"{torch.cuda.max_memory_allocated(device) / 1e6:.0f} MB on the GPU"
    if sys.platform == "win32":
        return "unknown"
    if sys.platform == "linux":  # there, getrusage also counts the process that started this one
        status = Path("/proc/self/status").read_text()
        return f"{int(status.partition('VmHWM:')[2].split()[0]) * 1024 / 1e6:.0f} MB"
    import resource

    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.0f} MB"
