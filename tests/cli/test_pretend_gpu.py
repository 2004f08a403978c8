import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

TOOLS = Path(__file__).parents[3] / "shared" / "gpuless"


@pytest.mark.skipif(not TOOLS.is_dir(), reason="the pretend GPU is not in ../shared/gpuless")
@pytest.mark.skipif(
    not (torch.backends.cuda.is_built() and hasattr(torch._C, "_ensureCUDADeviceGuardSet")),
    reason="the pretend GPU needs a recent CUDA build of torch",
)
@pytest.mark.devices
def test_every_command_and_solver_keeps_to_the_gpu(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(TOOLS), "PYTHONDONTWRITEBYTECODE": "1"}
    job = Path(__file__).with_name("pretend_job.py")
    subprocess.run([sys.executable, job], cwd=tmp_path, env=environment, check=True)
