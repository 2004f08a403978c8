"""Say what this machine will do, with a remedy for whatever is missing.

It compiles a small step, which takes up to a minute the first time. With --device cuda it also
tests a step, its gradient and each solver on the GPU against the CPU. Put the output into any bug
report. The exit status is 1 if a test fails, and 0 if things are only missing.

examples:
  evoxels-nn doctor
  evoxels-nn doctor --device cuda
"""

import platform
import subprocess
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import metadata
from typing import NamedTuple

import torch

from evoxels_nn import __version__
from evoxels_nn.backend.cache import cache_folder, can_write
from evoxels_nn.backend.compile import compilation, costs
from evoxels_nn.backend.kernels import native, toolchain
from evoxels_nn.cli.parser import Parser, check_device, why_no_gpu
from evoxels_nn.fields import samples
from evoxels_nn.verify import machine

_PACKAGES = ("torch", "triton", "lightning", "numpy", "scipy", "h5py", "tifffile")
_COMPILERS = {
    "Darwin": "Run `xcode-select --install` and `brew install libomp`.",
    "Windows": "Install Visual Studio's C++ build tools, and use their x64 command prompt.",
}
_ON_LINUX = "Install g++ and Python's headers, or clang++ with libomp and point CXX to it."
_REPORT = "Please report this, with the whole output."


class Finding(NamedTuple):
    state: str
    remedy: str = ""
    has_failed: bool = False


class _Parser(Parser):
    def check_device(self, name: str) -> None:
        """A device that is missing is a finding here."""


def main(argv: Sequence[str]) -> int:
    device, failed = _Parser("doctor", __doc__).read(argv).device, []
    for name, examine in _examinations(device):
        finding = _outcome(examine)
        print(f"{name:22}{'FAILED: ' * finding.has_failed}{finding.state}", flush=True)
        if finding.remedy:
            print(f"{'  remedy':22}{finding.remedy}")
        if finding.has_failed:
            failed.append(name)
    print(f"Failed: {'; '.join(failed)}." if failed else "No test has failed.")
    return int(bool(failed))


def _examinations(device: str) -> Iterator[tuple[str, Callable[[], Finding]]]:
    yield "evoxels-nn", lambda: Finding(f"{__version__} on Python {platform.python_version()}")
    yield "packages", _packages
    yield "system", _system
    yield "GPUs", _gpus
    yield "C++ compiler", _compiler
    yield "native kernels", _kernels
    yield "cache", _cache
    yield "samples", _samples
    yield "compiled step, cpu", _compiled_on_cpu
    if device == "cpu":
        return
    try:
        check_device(device)
    except ValueError as error:
        yield device, partial(Finding, str(error), has_failed=True)
        return
    yield f"eager step, {device}", partial(_step, device, False)
    yield f"compiled step, {device}", partial(_step, device, True)
    for name in machine.SOLVERS:
        yield f"{name}, {device}", partial(_solver, name, device)


def _outcome(examine: Callable[[], Finding]) -> Finding:
    """Whatever goes wrong in one examination, the others still run."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the findings say the same
            return examine()
    except Exception as error:
        return Finding(f"{type(error).__name__}: {compilation.reason_of(error)}", _REPORT, True)


def _packages() -> Finding:
    found = [(name, next(iter(metadata.distributions(name=name)), None)) for name in _PACKAGES]
    return Finding(", ".join(f"{name} {each.version}" for name, each in found if each))


def _system() -> Finding:
    vectors, threads = torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
    return Finding(f"{platform.platform()}, vectors: {vectors}, threads: {threads}")


def _gpus() -> Finding:
    if not torch.cuda.is_available():
        cause, remedy = why_no_gpu()
        return Finding(f"none, since {cause}", remedy)
    names = [f"cuda:{n} {torch.cuda.get_device_name(n)}" for n in range(torch.cuda.device_count())]
    return Finding(f"{', '.join(names)}, with CUDA {torch.version.cuda}")


def _compiler_remedy() -> str:
    return _COMPILERS.get(platform.system(), _ON_LINUX)


def _compiler() -> Finding:
    if (compiler := toolchain.find_compiler()) is None:
        return Finding("none found", _compiler_remedy())
    asked = subprocess.run([compiler, "--version"], capture_output=True, timeout=60, check=False)
    said = (asked.stdout + asked.stderr).decode(errors="replace").strip().splitlines()
    return Finding(f"{compiler}, {said[0]}" if said else compiler)


def _kernels() -> Finding:
    if native.library() is None:
        remedy = next(iter(toolchain.complaints), "")
        return Finding("not built, so the CPU takes the portable path", remedy)
    if native.call("has_threads"):
        return Finding("built, with OpenMP")
    return Finding("built without OpenMP, so they run on one thread", _compiler_remedy())


def _cache() -> Finding:
    folders = {"XDG_CACHE_HOME": cache_folder(), "TORCHINDUCTOR_CACHE_DIR": costs.inductors_cache()}
    shown = " and ".join(map(str, folders.values()))
    if closed := [variable for variable, folder in folders.items() if not can_write(folder)]:
        remedy = f"Point {' and '.join(closed)} to a folder that you can write."
        return Finding(f"{shown}, where not all can be written", remedy)
    return Finding(shown)


def _samples() -> Finding:
    places = {sample: samples.place_of(sample) for sample in samples.SAMPLES.values()}
    missing = [sample.name for sample, path in places.items() if not sample.is_intact_at(path)]
    folders = " and ".join(sorted({str(path.parent) for path in places.values()}))
    state = f"{len(places) - len(missing)} of {len(places)} in {folders}"
    if not missing:
        return Finding(state)
    return Finding(state, "Each is downloaded at first use, or by `evoxels-nn samples --fetch`.")


def _compiled_on_cpu() -> Finding:
    if compilation.compiles_on_cpu():
        return _step("cpu", True)
    return Finding(f"not possible. {toolchain.complaints[-1]}", _compiler_remedy())


def _step(device: str, compiled: bool) -> Finding:
    value, gradient = machine.step_errors(device, compiled)
    state = f"within {value:.1g} of the CPU's eager step, and the gradient within {gradient:.1g}"
    if value <= machine.TOLERANCE and gradient <= machine.TOLERANCE:
        return Finding(state)
    return Finding(state, f"Pass compiled=False for now. {_REPORT}" if compiled else _REPORT, True)


def _solver(name: str, device: str) -> Finding:
    error = machine.solver_error(name, device)
    state = f"within {error:.1g} of the CPU"
    return Finding(state) if error <= machine.TOLERANCE else Finding(state, _REPORT, True)
