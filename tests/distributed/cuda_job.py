"""One of two ranks that check the CUDA side without a GPU: `pretend` or `triton`."""

import sys

import torch
from torch import distributed as dist

import evoxels_nn as enn
from evoxels_nn.distributed import link
from tests.distributed.ranks import assert_agrees, split
from tests.gpu import pretend
from tests.helpers import noise


class Nccl:
    """Keeps to NCCL's rules, and moves the data by gloo."""

    aborted = 0

    def __init__(self, store, rank, size, timeout):
        self._gloo, self._size = dist.ProcessGroupGloo(store, rank, size, timeout), size

    def alltoall(self, incoming, outgoing, options):
        assert len(incoming) == len(outgoing) == self._size
        assert all(x.is_cuda and x.is_contiguous() for x in (*incoming, *outgoing))
        arrived = [x.cpu() for x in incoming]
        link._swap_one_by_one(self._gloo, [x.cpu() for x in outgoing], arrived)
        for target, source in zip(incoming, arrived, strict=True):
            target.copy_(source)
        return self

    def allreduce(self, tensors):
        (x,) = tensors
        assert x.is_cuda
        self._gloo.allreduce([total := x.cpu()]).wait()
        x.copy_(total)
        return self

    def wait(self):
        return True

    def abort(self):
        Nccl.aborted += 1
        self._gloo = None


def outcome(u, compiled=False):
    epsilon = torch.nn.Parameter(torch.tensor(3.0, device=u.device))
    pde = enn.CahnHilliard(epsilon, bc=(enn.Dirichlet(0.5), "periodic", "neumann"))
    result = enn.IMEX(pde, 0.1, compiled)(u.requires_grad_())
    loss = (
        pde.energy(result) + enn.Tortuosity(1, rtol=1e-6)(result) + enn.SurfaceArea()(result)
    ).sum()
    return [result.detach(), loss.detach(), *torch.autograd.grad(loss, [u, epsilon])]


def on_a_pretend_gpu(u):
    pretend.install()
    dist.ProcessGroupNCCL = Nccl
    found = outcome(split(u.cuda()))
    try:
        enn.Tortuosity()(split(torch.where(u == u.max(), -1.0, u).cuda()))
    except ValueError:
        assert Nccl.aborted
    else:
        raise AssertionError("A negative diffusivity went through.")
    return found


def in_tritons_interpreter(u):
    from recipes.kernels import emulation

    emulation.install()
    found = outcome(split(u), compiled=True)
    assert emulation.launched
    return found


if __name__ == "__main__":
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    state = noise(1, 1, 5, 3, 4, amplitude=0.2)
    expected = outcome(state.clone())
    task = {"pretend": on_a_pretend_gpu, "triton": in_tritons_interpreter}[sys.argv[1]]
    for ours, theirs in zip(task(state), expected, strict=True):
        if hasattr(ours, "to_local"):
            ours, theirs = ours.to_local(), theirs.chunk(2, 2)[dist.get_rank()]
        assert_agrees(ours.cpu(), theirs, 1e-3)
    dist.destroy_process_group()
