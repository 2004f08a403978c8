import os
import subprocess
import sys

import pytest
import torch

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
