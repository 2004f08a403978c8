import ctypes
import mmap
import os
import subprocess
import sys

import pytest
import torch
from torch.nn.functional import pad

from evoxels_nn.backend import rolls
from evoxels_nn.backend.compilation import Compiler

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
def test_processors_with_different_vector_widths_can_share_the_compile_cache():
    for vectors in ("avx512", "avx2"):  # alike in all else, or they would not share a cache key
        environment = os.environ | {"ATEN_CPU_CAPABILITY": vectors}
        subprocess.run([sys.executable, "-c", DECAY], env=environment, check=True)


def beside_a_forbidden_page(u, end):
    """A copy of `u`. Reading beyond its start, or its `end`, kills the process."""
    page = mmap.PAGESIZE
    memory = torch.frombuffer(mmap.mmap(-1, 3 * page), dtype=torch.uint8)
    for guard in (memory[:page], memory[-page:]):
        address, no_access = ctypes.c_void_p(guard.data_ptr()), 0
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), no_access) == 0
    first = 2 * page - u.nbytes if end else page
    return memory[first : first + u.nbytes].view(u.dtype).view(u.shape).copy_(u)


def padded_and_rolled(*arrays):
    return [(pad(u, (0, 0, 1, 1)) + 1, u.roll(1, -1) - u.roll(-1, -1)) for u in arrays]


@pytest.mark.skipif(
    sys.platform != "linux" or not rolls.is_supported(), reason="Inductor keeps its own loads here"
)
def test_compiled_code_reads_nothing_outside_its_inputs():
    arrays = [torch.randn(4, n) for n in (5, 8, 21)] + [torch.randn(4, 21).double()]
    compiled = Compiler(True, arrays[0]).choose(padded_and_rolled)
    for end in (False, True):
        guarded = [beside_a_forbidden_page(u, end) for u in arrays]
        torch.testing.assert_close(compiled(*guarded), padded_and_rolled(*arrays), rtol=0, atol=0)
