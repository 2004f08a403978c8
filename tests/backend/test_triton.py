"""The kernels that a GPU would run, in Triton's interpreter and built for an A100."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

from tests.helpers import EQUATIONS


@pytest.mark.skipif(find_spec("triton") is None, reason="this torch came without Triton")
@pytest.mark.devices
def test_the_triton_kernels_match_eager_code_and_build_for_sm_80(tmp_path):
    file, root = tmp_path / "kernels.pt", Path(__file__).parents[2]
    for task, interpret in (("run", "1"), ("build", "0")):  # Triton does one or the other
        command = [sys.executable, "-m", "tests.backend.triton_job", task, str(file)]
        subprocess.run(
            command, env=os.environ | {"TRITON_INTERPRET": interpret}, cwd=root, check=True
        )
    cases = torch.load(file)
    assert list(cases) == [*EQUATIONS, "transport"]
    for name, case in cases.items():
        for value, expected in zip(case["values"], case["eager"], strict=True):
            assert (value - expected).norm() < 1e-4 * expected.norm(), name
        for direction in ("forward", "backward"):
            assert {build["target"] for build in case[direction]} == {"sm_80"}, name
