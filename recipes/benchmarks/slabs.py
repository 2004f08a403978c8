"""A volume on several one-thread ranks, against one process with one thread, in the same run.

torchrun --standalone --nproc-per-node 2 -m recipes.benchmarks.slabs [SIDE]
"""

import sys
from functools import partial

import torch
from torch import distributed as dist

import evoxels_nn as enn
from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.split_call import Layout
from recipes.benchmarks.clock import race
from recipes.benchmarks.memory import peak_of
from recipes.common import report


def _noise(shape):
    return 0.5 + 0.1 * torch.rand(1, 1, *shape)


def _alone(layer, u):
    """The other ranks wait meanwhile."""
    if u is not None:
        layer(u)
    dist.barrier()


def _bytes_per_step(step, u, link):
    sent = []
    for steps in (1, 2):
        before = link.bytes_sent
        enn.Rollout(step, steps, check=False)(u)
        sent.append(link.bytes_sent - before)
    return sent[1] - sent[0]


@torch.no_grad()
def measure(side, compiled, bc="periodic", steps=10, repeats=3):
    layout = Layout((side,) * 3, meshes.whole_job())
    ranks, held = len(layout.ranks), layout.partition.held(layout.shape)
    u, owned = layout.assemble(_noise(held)), torch.Size(held).numel()
    step = enn.IMEX(enn.CahnHilliard(bc=bc), 1.0, compiled)
    layer, sent = enn.Rollout(step, steps), _bytes_per_step(step, u, layout.link)
    peaks = layout.partition.listed(peak_of(partial(layer, u), "cpu")[1] / owned)
    whole = None if dist.get_rank() else _noise(layout.shape)
    peer = enn.Rollout(enn.IMEX(step.pde, 1.0, bool(compiled)), steps)
    seconds = race({"split": partial(layer, u), "alone": partial(_alone, peer, whole)}, repeats)[0]
    figures = {
        "time ÷ one process's": seconds["split"] / seconds["alone"],
        "ms per step": 1e3 * seconds["split"] / steps,
        "peak bytes per owned voxel": max(peaks),
        "bytes sent per owned voxel and step": sent / owned,
        "by the model": 8 * (ranks - 1) / ranks + 4 * 4 / held[0],
    }
    name = f"{side}³ on {ranks} ranks, {bc}, compiled={compiled}"
    return figures if dist.get_rank() else report(name, figures)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for mode, walls in (("auto", "periodic"), ("auto", "neumann"), (False, "periodic")):
        measure(int(sys.argv[1]) if sys.argv[1:] else 256, mode, walls)
