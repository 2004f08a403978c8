"""Builds the C++ files in `cpp/` into a library, once per machine, and loads it."""

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import torch

from evoxels_nn.backend.cache import cache_folder

FLAGS = ["-std=c++17", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fno-strict-aliasing"]
_VECTOR_FLAGS = {"AVX512": ["-mavx512f", "-mfma"], "AVX2": ["-mavx2", "-mfma"]}
# On a Mac, a second OpenMP runtime beside torch's ends the process. So the kernels link none there.
_OPENMP_FLAGS = {"Darwin": ["-Xpreprocessor", "-fopenmp", "-undefined", "dynamic_lookup"]}
SOURCES = sorted(Path(__file__).parent.glob("cpp/*.cpp"))
_HEADERS = sorted(Path(__file__).parent.glob("cpp/*.h"))
complaints: list[str] = []  # about the compiler, in this process


def find_compiler() -> str | None:
    """The C++ compiler that `torch.compile` would use, if it is installed."""
    default = {"Darwin": "clang++", "Windows": "cl"}.get(platform.system(), "g++")
    return shutil.which(os.environ.get("CXX", default))


def warn_once(message: str) -> None:
    """The first fault of a compiler explains all that follow from it."""
    if not complaints:
        warnings.warn(message, stacklevel=3)
    if message not in complaints:
        complaints.append(message)


def warn_of_missing_compiler() -> None:
    warn_once(
        "No C++ compiler was found, so solvers on the CPU are several times slower. Install g++ "
        "or clang++, or point CXX to one."
    )


def load() -> ctypes.CDLL | None:
    """The library, or None after a warning."""
    if platform.system() == "Windows":
        warn_once(
            "The CPU kernels cannot be built on Windows, so solvers take the portable path, which "
            "is several times slower. For full speed, use a GPU, or Linux under WSL."
        )
        return None
    flags = FLAGS + _VECTOR_FLAGS.get(torch.backends.cpu.get_cpu_capability(), [])
    threaded = [*flags, *_OPENMP_FLAGS.get(platform.system(), ["-fopenmp"])]
    compiler = find_compiler()
    # A build without threads serves only the compiler that could do no better.
    builds = {_stem(threaded): threaded, _stem([*flags, str(compiler)]): flags}
    for stem in builds:
        if (library := _from_cache(stem)) is not None:
            return library
    if compiler is None:
        warn_of_missing_compiler()
        return None
    for stem, options in builds.items():
        try:
            return _build([compiler, *options], stem)
        except subprocess.CalledProcessError as error:
            lines = error.stderr.strip().splitlines() or [f"exit status {error.returncode}"]
            reason = next((line for line in lines if "error" in line), lines[-1])
        except OSError as error:
            reason = str(error)
    warn_once(
        f"{compiler} could not build the CPU kernels, so solvers are several times slower: "
        f"{reason}. Point CXX to a g++ or clang++ that knows C++17."
    )
    return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _stem(options: list[str]) -> str:
    recipe = b"".join(source.read_bytes() for source in SOURCES + _HEADERS)
    return f"kernels-{_digest(recipe + repr((options, platform.machine())).encode())}"


def _name(stem: str, library: Path) -> str:
    """It holds a digest of the content, since loading a damaged library can crash."""
    return f"{stem}-{_digest(library.read_bytes())}.so"


def _from_cache(stem: str) -> ctypes.CDLL | None:
    with suppress(OSError):
        for path in sorted(cache_folder().glob(f"{stem}-*.so")):
            with suppress(OSError):  # built on another system
                if path.name == _name(stem, path):
                    return ctypes.CDLL(str(path))
    return None


def _run(command: list[str]) -> None:
    subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")


def _build(command: list[str], stem: str) -> ctypes.CDLL:
    """Other processes may race us, so the library gets its name only once it has loaded."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=cache_folder(), ignore_cleanup_errors=True)
    except OSError:  # a read-only home costs a build per process
        scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch as folder:
        built = Path(folder, f"{stem}.so")
        objects = [str(Path(folder, f"{source.stem}.o")) for source in SOURCES]
        pairs = zip(SOURCES, objects, strict=True)
        jobs = [[*command, "-fPIC", "-c", str(source), "-o", made] for source, made in pairs]
        with ThreadPoolExecutor(len(jobs)) as pool:
            list(pool.map(_run, jobs))
        _run([*command, "-shared", "-fPIC", *objects, "-o", str(built)])
        library = ctypes.CDLL(str(built))
        with suppress(OSError):
            built.replace(cache_folder() / _name(stem, built))
    return library
