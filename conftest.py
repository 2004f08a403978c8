"""Set-up shared by the tests and the examples in docstrings."""

import os

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", MPLBACKEND="agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores
    os.environ.update(OMP_NUM_THREADS="1", TORCHINDUCTOR_COMPILE_THREADS="1")


import numpy as np
import pytest
import torch
from hypothesis import settings

import evoxels_nn as enn
from evoxels_nn.backend.compile import compilation, costs, stored
from evoxels_nn.fields import samples
from tests.gpu import pretend
from tests.helpers import tracing_only

if "PYTEST_XDIST_WORKER" in os.environ:  # a plugin may have imported torch before this file ran
    torch.set_num_threads(1)

stored.MOST_VALUES = 0  # what an earlier test has stored must not change the way of a later one
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

collect_ignore_glob = ["tests/*_job.py"]  # programs that tests start


def pytest_addoption(parser):
    parser.addoption("--pretend-gpu", action="store_true", help="stand in for a CUDA device")


def pytest_configure(config):
    config.is_pretending = config.getoption("--pretend-gpu") and pretend.is_possible()
    if config.is_pretending:
        pretend.install()


def pytest_runtest_setup(item):
    if item.get_closest_marker("pretend_gpu") and not item.config.is_pretending:
        pytest.skip("needs --pretend-gpu, and a recent CUDA build of torch on Linux with no GPU")


@pytest.fixture(autouse=True)
def _seed_and_names(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(enn=enn, torch=torch, np=np)


@pytest.fixture(autouse=True)
def _examples_write_elsewhere(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    return request.param


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch):
    def skip(sample, path):
        pytest.skip("needs a sample; fetch them with `make samples`")

    monkeypatch.setattr(samples, "_download", skip)


@pytest.fixture
def portable_path(monkeypatch):
    """Runs on the CPU what CUDA runs."""
    monkeypatch.setattr("evoxels_nn.backend.kernels.native.library", lambda: None)


@pytest.fixture
def fresh_policy(monkeypatch):
    monkeypatch.setattr(compilation, "_variants", {})


@pytest.fixture
def eager(monkeypatch):
    """For long runs of the physics, during which "auto" would compile."""
    monkeypatch.setattr(costs, "BREAK_EVEN", float("inf"))


@pytest.fixture
def traced_only(monkeypatch, fresh_policy):
    """For tests of what is compiled when, which building C++ would only slow down."""
    monkeypatch.setattr(compilation, "inductor", tracing_only)
    monkeypatch.setattr(costs, "note_compiled", lambda key: None)
