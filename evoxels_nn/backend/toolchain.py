"""Builds the C++ files beside this one into a library, once per machine, and loads it."""

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from evoxels_nn.backend.cache import cache_folder

_FLAGS = ["-std=c++17", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fno-strict-aliasing"]
_VECTOR_FLAGS = {"AVX512": ["-mavx512f", "-mfma"], "AVX2": ["-mavx2", "-mfma"]}
_SEAL = b"complete"  # ends a cached library, since loading one that was cut short can crash
SOURCES = sorted(Path(__file__).parent.glob("*.cpp"))
_HEADERS = sorted(Path(__file__).parent.glob("*.h"))


def find_compiler() -> str | None:
    """The C++ compiler that `torch.compile` would use, if it is installed."""
    default = {"Darwin": "clang++", "Windows": "cl"}.get(platform.system(), "g++")
    return shutil.which(os.environ.get("CXX", default))


@cache
def warn_of_missing_compiler() -> None:
    warnings.warn(
        "No C++ compiler was found, so solvers on the CPU are several times slower. Install g++ "
        "or clang++, or point CXX to one.",
        stacklevel=2,
    )


def load() -> ctypes.CDLL | None:
    """The library, or None after a warning."""
    flags = _FLAGS + _VECTOR_FLAGS.get(torch.backends.cpu.get_cpu_capability(), [])
    compiler = find_compiler()
    # A build without threads serves only the compiler that could do no better.
    threaded, serial = _cached([*flags, "-fopenmp"]), _cached([*flags, str(compiler)])
    for path in (threaded, serial):
        with suppress(OSError):  # not built yet, or built on another system
            if path.read_bytes().endswith(_SEAL):
                return ctypes.CDLL(str(path))
    if compiler is None:
        warn_of_missing_compiler()
        return None
    for options, path in (([*flags, "-fopenmp"], threaded), (flags, serial)):
        try:
            return _build([compiler, *options], path)
        except subprocess.CalledProcessError as error:
            lines = error.stderr.strip().splitlines() or [f"exit status {error.returncode}"]
            reason = next((line for line in lines if "error" in line), lines[-1])
        except OSError as error:
            reason = str(error)
    warnings.warn(
        f"{compiler} could not build the CPU kernels, so solvers are several times slower: "
        f"{reason}. Point CXX to a g++ or clang++ that knows C++17.",
        stacklevel=2,
    )
    return None


def _cached(options: list[str]) -> Path:
    recipe = b"".join(source.read_bytes() for source in SOURCES + _HEADERS)
    recipe += repr((options, platform.machine())).encode()
    return cache_folder() / f"kernels-{hashlib.sha256(recipe).hexdigest()[:16]}.so"


def _build(command: list[str], target: Path) -> ctypes.CDLL:
    """Other processes may race us, so the library gets its name only once it has loaded."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=target.parent, ignore_cleanup_errors=True)
    except OSError:  # a read-only home costs a build per process
        scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch as folder:
        built = Path(folder, target.name)
        command = [*command, "-shared", "-fPIC", *map(str, SOURCES), "-o", str(built)]
        subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
        with built.open("ab") as file:
            file.write(_SEAL)
        library = ctypes.CDLL(str(built))
        with suppress(OSError):
            built.replace(target)
    return library
