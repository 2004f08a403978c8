"""Stand-ins for GPUs and for a second machine."""

import os
import shutil
import subprocess
from importlib.util import find_spec

import pytest

from recipes import two_hosts
from tests.distributed.ranks import launch
from tests.gpu import pretend

pytestmark = pytest.mark.devices


def run_job(task, **variables):
    for status, text in launch(2, "-m", "tests.distributed.cuda_job", task, **variables):
        assert status == 0, text


@pytest.mark.skipif(not pretend.is_possible(), reason="needs a recent CUDA build, and no GPU")
def test_pretend_gpus_share_a_volume_by_the_rules_of_nccl():
    run_job("pretend")


@pytest.mark.skipif(find_spec("triton") is None, reason="this torch came without Triton")
def test_triton_kernels_of_a_split_step_match_one_process():
    run_job("triton", TRITON_INTERPRET="1")


def _has_namespaces():
    if not (shutil.which("ip") and os.geteuid() == 0):
        return False
    try:
        with two_hosts.hosts():
            return True
    except subprocess.CalledProcessError:
        return False


def test_two_hosts_give_the_run_of_one_process():
    if not _has_namespaces():
        pytest.skip("network namespaces need root and iproute2")
    figures = two_hosts.compare(side=24, steps=4)
    assert figures["largest difference"] < 1e-5
    assert figures["MB sent by one"] > 10 * 4 * 24**3 / 2 / 1e6  # with the graded start, 10 steps
