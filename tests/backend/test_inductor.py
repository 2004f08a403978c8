import ctypes
import mmap
import os
import subprocess
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.functional import pad

import evoxels_nn as enn
from evoxels_nn.backend.compile import inductor, patches, rolls
from evoxels_nn.backend.compile.compilation import Compiler
from evoxels_nn.backend.kernels.conduction import ConductionKernels
from evoxels_nn.grid import Grid
from tests.helpers import needs

pytestmark = pytest.mark.versions

# One Fourier mode decays by a known factor per backward Euler step.
DECAY = """
import torch, evoxels_nn as enn
wavenumber = torch.tensor(2 * torch.pi / 48)
u = (wavenumber * torch.arange(48)).cos().view(1, 1, 48)
result = enn.IMEX(enn.ReactionDiffusion(), 20.0, compiled=True)(u)
torch.testing.assert_close(result, u / (1 + 20 * (2 - 2 * wavenumber.cos())))
"""


@pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() != "AVX512", reason="needs two vector widths"
)
@pytest.mark.devices
def test_processors_with_different_vector_widths_can_share_the_compile_cache():
    for vectors in ("avx512", "avx2"):  # alike in all else, or they would not share a cache key
        environment = os.environ | {"ATEN_CPU_CAPABILITY": vectors}
        subprocess.run([sys.executable, "-c", DECAY], env=environment, check=True)


def test_a_users_own_compile_keeps_vector_widths_apart_too():
    assert torch.backends.cpu.get_cpu_capability() in torch.compiler.config.cache_key_tag


def beside_a_forbidden_page(u, end):
    """A copy of `u`. Reading beyond its start, or its `end`, kills the process."""
    page = mmap.PAGESIZE
    memory = torch.frombuffer(mmap.mmap(-1, 3 * page), dtype=torch.uint8)
    for guard in (memory[:page], memory[-page:]):
        address, no_access = ctypes.c_void_p(guard.data_ptr()), 0
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), no_access) == 0
    first = 2 * page - u.nbytes if end else page
    return memory[first : first + u.nbytes].view(u.dtype).view(u.shape).copy_(u)


def padded(*arrays):
    return [pad(u, (0, 0, 1, 1)) + 1 for u in arrays]


def rolled(*arrays):
    return [u.roll(1, -1) - u.roll(-1, -1) for u in arrays]


ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="needs mprotect")


@ON_LINUX
@pytest.mark.usefixtures("always_vectors")
@pytest.mark.parametrize("function", [padded, rolled])
def test_compiled_code_reads_nothing_outside_its_inputs(function):
    arrays = [torch.randn(4, n) for n in (5, 8, 21, 29)] + [torch.randn(4, 21).double()]
    compiled = Compiler(True, arrays[0]).choose(function)
    for end in (False, True):
        guarded = [beside_a_forbidden_page(u, end) for u in arrays]
        torch.testing.assert_close(compiled(*guarded), function(*arrays), rtol=0, atol=0)


@ON_LINUX
def test_a_backward_pass_reads_nothing_outside_its_inputs():
    u, gradients = torch.rand(1, 2, 6, 5), []
    for compiled in (True, False):
        state, weight = (beside_a_forbidden_page(u, end=True) for _ in range(2))
        result = enn.RungeKutta(enn.GrayScott(), 0.1, 1, compiled)(state.requires_grad_())
        gradients.append(torch.autograd.grad(result, state, weight))
    torch.testing.assert_close(*gradients)


@ON_LINUX
@pytest.mark.parametrize("shape", [(5,), (3, 21), (2, 3, 17), (17, 2, 3)])
def test_native_kernels_read_nothing_outside_their_inputs(shape):
    arrays = [torch.rand(1, 1, *shape) for _ in range(2)]
    bases = ["face-face", "periodic", "neumann-neumann"][: len(shape)]
    k2 = Grid.like(arrays[0], (1.0,) * len(shape), (None,) * len(shape)).axis_k2

    def results(d, w):
        kernels = ConductionKernels(d, [1.0] * len(shape), bases, k2)
        slope = kernels.sensitivity(w, torch.ones(1, 1, 1), d)
        residual, energy = kernels.inflow(w, True)
        direction = beside_a_forbidden_page(torch.zeros_like(w), end=True)
        scalars = kernels.iterate(w, residual, direction, energy + torch.inf, 0 * energy)
        return w, residual, scalars, slope

    for end in (False, True):
        guarded = [beside_a_forbidden_page(u, end) for u in arrays]
        torch.testing.assert_close(
            results(*guarded), results(*map(torch.clone, arrays)), rtol=0, atol=0
        )


@needs(patches.ROLLED_LOADS)
@pytest.mark.usefixtures("always_vectors")
def test_loads_that_no_longer_build_are_given_up(monkeypatch):
    monkeypatch.setattr(rolls, "_LOAD", "no_such_function({array})")
    monkeypatch.setattr(patches, "given_up", set())
    u = torch.randn(1, 35)
    with torch._inductor.config.patch(fx_graph_cache=False):
        torch.testing.assert_close(Compiler(True, u).choose(rolled)(u), rolled(u))
    assert not patches.ROLLED_LOADS.is_active


@ON_LINUX
def test_without_inductors_hooks_code_is_still_right_and_in_bounds(monkeypatch):
    monkeypatch.setattr(inductor, "find", lambda module, name: None)
    u = beside_a_forbidden_page(torch.randn(1, 2, 13), end=True)
    torch.testing.assert_close(Compiler(True, u).choose(padded)(u), padded(u))


@pytest.mark.parametrize("place", ["cpu", "cuda"])
def test_tuning_for_the_cpu_stays_on_the_cpu(place, monkeypatch):
    seen = []

    def compile_fx(graph, inputs, inner_compile=None, config_patches=None):
        seen.append(config_patches)

    with FakeTensorMode():
        inputs = [torch.empty(4, device=place), torch.empty(())]
    monkeypatch.setattr("torch._inductor.compile_fx.compile_fx", compile_fx)
    inductor.inductor(None, inputs)
    assert seen == [inductor.CPU_OPTIONS if place == "cpu" else None]
