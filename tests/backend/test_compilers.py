"""The native kernels, built by other compilers and for another processor."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from evoxels_nn.backend.bases import modes
from evoxels_nn.backend.kernels import native, toolchain
from tests.helpers import AXIS_KINDS

pytestmark = [
    pytest.mark.devices,
    pytest.mark.skipif(sys.platform != "linux", reason="needs the compilers of Linux"),
]
HERE = Path(__file__).parent
BASES = [kind if kind == "periodic" else "-".join(kind) for kind in AXIS_KINDS]
TESTS_OF_KERNELS = [
    "tests/backend/test_transforms.py",
    "tests/properties/test_backends.py",
    "tests/properties/test_flow.py::test_iterations_hardly_grow_and_other_paths_agree",
    "tests/properties/test_stiffness.py::test_warm_starts_and_the_portable_path_agree",
]
TWO_EQUATIONS = """
import warnings, torch, evoxels_nn as enn
from evoxels_nn.backend import costs
costs.BREAK_EVEN = 0
u = torch.rand(1, 1, 8, 8)
with warnings.catch_warnings(record=True) as caught:
    for pde in (enn.ReactionDiffusion(), enn.AllenCahn()):
        assert enn.IMEX(pde, 0.01)(u).equal(enn.IMEX(pde, 0.01, compiled=False)(u))
print(*[warning.message for warning in caught if "evoxels_nn" in warning.filename], sep="\\n")
"""


def needs(*programs):
    missing = not all(map(shutil.which, programs))
    return pytest.mark.skipif(missing, reason="needs `make other-compilers`")


def python_with_clang(folder, has_openmp):
    """A function that runs Python, with an empty cache of kernels."""
    compiler = folder / "clang++"
    refusal = 'case "$*" in *-fopenmp*) echo "ld: error: no libomp" >&2; exit 1;; esac'
    compiler.write_text(f'#!/bin/sh\n{"" if has_openmp else refusal}\nexec clang++ "$@"\n')
    compiler.chmod(0o755)
    environment = os.environ | {"CXX": str(compiler), "XDG_CACHE_HOME": str(folder)}

    def run(*arguments):
        child = subprocess.run(
            [sys.executable, *arguments],
            env=environment,
            cwd=HERE.parents[1],
            capture_output=True,
            text=True,
        )
        assert child.returncode == 0, child.stdout[-3000:] + child.stderr[-3000:]
        return child.stdout

    return run


@needs("clang++")
@pytest.mark.parametrize("has_openmp", [True, False])
def test_kernels_built_by_clang_pass_their_tests(has_openmp, tmp_path):
    python = python_with_clang(tmp_path, has_openmp)
    asked = "from evoxels_nn.backend import native; print(native.call('has_threads'))"
    assert int(python("-c", asked)) == has_openmp
    (library,) = tmp_path.glob("evoxels_nn/*.so")
    assert b"clang version" in library.read_bytes()
    python("-m", "pytest", "-q", "-m", "not slow", *TESTS_OF_KERNELS)


@needs("clang++")
def test_a_compiler_that_torch_cannot_use_gives_one_message_and_eager_steps(tmp_path):
    python = python_with_clang(tmp_path, has_openmp=False)
    (message,) = python("-c", TWO_EQUATIONS).splitlines()
    assert "torch.compile cannot use" in message
    assert "no libomp" in message


def encoded(u, bases, inverse):
    """As transform_job.cpp reads it: the last axis first, and each array after its size."""
    parts = [u.itemsize, len(bases)]
    for basis, n in zip(bases[::-1], u.shape[::-1], strict=False):
        plan, weights, height = native._plan(basis, n, inverse, u.itemsize)
        parts += [n, height, plan.nbytes, plan, weights.nbytes, weights, inverse]
    parts += [u.nbytes, u]
    return b"".join((np.int64(p) if np.ndim(p) == 0 else p).tobytes() for p in parts)


def by_matrices(u, bases, inverse):
    for dim, basis in enumerate(bases, start=1):
        matrix = modes(basis, u.shape[dim]).sampled(np.arange(u.shape[dim]))
        u = np.moveaxis(np.tensordot(matrix.T if inverse else matrix, u, (1, dim)), 0, dim)
    return u


@needs("aarch64-linux-gnu-g++", "qemu-aarch64")
def test_kernels_built_for_arm64_give_the_same_transforms(tmp_path):
    folder, program = toolchain.SOURCES[0].parent, tmp_path / "transform"
    others = [source for source in toolchain.SOURCES if source.name != "lines.cpp"]
    compiler = ["aarch64-linux-gnu-g++", *toolchain.FLAGS, "-fopenmp", "-static", f"-I{folder}"]
    subprocess.run([*compiler, HERE / "transform_job.cpp", *others, "-o", program], check=True)

    shapes = [(1,), (101,), (256,), (12, 37), (64, 64), (16, 9, 20), (32, 32, 32)]
    choices = itertools.product(shapes, range(len(BASES)), (False, True), ("f4", "f8"))
    cases = [
        (torch.randn(3, *shape).numpy().astype(dtype), (BASES * 2)[n : n + len(shape)], inverse)
        for shape, n, inverse, dtype in choices
    ]
    stream = b"".join(encoded(*case) for case in cases)
    output, offset = subprocess.check_output(["qemu-aarch64", program], input=stream), 0
    for u, bases, inverse in cases:
        found = np.frombuffer(output, u.dtype, u.size, offset).reshape(u.shape)
        offset += u.nbytes
        tolerance = 1e-5 if u.itemsize == 4 else 1e-11
        assert np.abs(found - by_matrices(u, bases, inverse)).max() < tolerance, (u.shape, bases)
        here = native.transform(torch.from_numpy(u), bases, inverse).numpy()
        assert np.abs(found - here).max() < tolerance
