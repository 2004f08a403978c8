import weakref

import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.backend import buffers
from evoxels_nn.backend.buffers import BufferPool, adopt

MIB = 2**20


@pytest.fixture(autouse=True)
def _nothing_spare():
    buffers.release_spare()


def buffer(mebibytes=1):
    return adopt(torch.empty(mebibytes * MIB, dtype=torch.uint8))


@pytest.mark.parametrize("hold", [lambda x: x[5:], torch.Tensor.numpy, torch.Tensor.detach])
def test_a_buffer_is_reused_only_once_nothing_refers_to_it(hold):
    with BufferPool().in_use():
        first = buffer()
        address, held = first.data_ptr(), hold(first)
        del first
        second = buffer()
        assert second.data_ptr() != address
        del held
        assert buffer().data_ptr() == address


def test_memory_that_another_process_may_read_is_never_reused():
    with BufferPool().in_use():
        buffer().share_memory_()
        assert not buffer().is_shared()


def test_the_next_call_inherits_free_buffers_up_to_a_limit_and_no_result(monkeypatch):
    monkeypatch.setattr(buffers, "_SPARE_BYTES", 2 * MIB)
    with BufferPool().in_use():
        tensors = [buffer(size) for size in (1, 1, 1, 3, 1)]
        storages = [weakref.ref(tensor.untyped_storage()) for tensor in tensors]
        result = tensors.pop()
        tensors.clear()
    del result
    assert [storage() is not None for storage in storages] == [False, True, True, False, False]
    with BufferPool().in_use():
        assert buffer().untyped_storage() is storages[2]()


def test_later_calls_leave_earlier_results_and_graphs_alone():
    layer = enn.Rollout(enn.IMEX(enn.ReactionDiffusion(source=lambda u, t: -u * u), 0.5), 4)
    u = torch.rand(1, 1, 512, 512, requires_grad=True)
    (expected,) = torch.autograd.grad(layer(u).square().sum(), u)
    result = layer(u)
    copy = result.detach().clone()
    layer(1 - u).sum().backward()
    assert torch.equal(result, copy)
    assert torch.equal(torch.autograd.grad(result.square().sum(), u)[0], expected)
