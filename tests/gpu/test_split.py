"""One of two ranks on GPUs. The other is imagined as its mirror image."""

import threading

import pytest
import torch
from torch import distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

import evoxels_nn as enn
from evoxels_nn.distributed import link, meshes
from evoxels_nn.training import CoefficientFit, TrajectoryData

pytestmark = pytest.mark.pretend_gpu


@pytest.fixture
def threads_that_sum():
    return []


@pytest.fixture
def mesh(monkeypatch, threads_that_sum):
    def add_up(self, x):
        threads_that_sum.append(threading.current_thread())
        return 2 * x

    def swap(self, outgoing, incoming):
        for target, source in zip(incoming, outgoing, strict=True):
            target.copy_(source.reshape(target.shape))

    monkeypatch.setattr(link.Link, "add_up", add_up)
    monkeypatch.setattr(link.Link, "swap", swap)
    monkeypatch.setattr(link.Link, "_connect", lambda *_: None)
    dist.init_process_group("fake", rank=0, world_size=2, store=FakeStore())
    yield dist.device_mesh.DeviceMesh("cuda", [0, 1], _init_backend=False)
    dist.destroy_process_group()


def loss_on_slabs(mesh):
    """With one parameter on the host and one on the GPU, which torch gives different threads."""
    epsilon, gamma = (torch.nn.Parameter(torch.tensor(2.0, device=d)) for d in ("cpu", "cuda"))
    slab = (0.4 + 0.2 * torch.rand(1, 1, 4, 4, 4)).cuda()
    step = enn.IMEX(enn.CahnHilliard(epsilon, gamma), 0.1)
    return step(meshes.assemble(slab, mesh, 0, 2, 8)).to_local().square().sum()


def test_one_thread_hands_over_all_gradients(mesh, threads_that_sum):
    with torch.autograd.set_multithreading_enabled(True):  # torch's default
        loss = loss_on_slabs(mesh)
        threads_that_sum.clear()
        loss.backward()
    assert threads_that_sum == [threading.current_thread()] * 2


def test_a_backward_pass_in_several_threads_is_refused(mesh):
    loss = loss_on_slabs(mesh)
    threads = torch.autograd.set_multithreading_enabled(True)
    with threads, pytest.raises(RuntimeError, match=r"set_multithreading_enabled\(False\)"):
        loss.backward()


@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # of random frames
def test_a_split_fit_has_error_bars_once_lightning_has_put_it_back(mesh, monkeypatch):
    monkeypatch.setattr(meshes, "replica", lambda *_: mesh)
    data = TrajectoryData(torch.rand(1, 3, 1, 8, 8), split=2)
    fit = CoefficientFit(enn.IMEX(enn.ReactionDiffusion(0.1), 1.0), ["diffusivity"])
    expected = fit.cuda().uncertainty(data).errors
    assert fit.cpu().uncertainty(data).errors == pytest.approx(expected)
    assert fit.device.type == "cpu"
