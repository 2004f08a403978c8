"""Counts what one of several A100 must do for a Cahn–Hilliard step, and models its time."""

import json
from unittest.mock import patch

import torch

import evoxels_nn as enn
from evoxels_nn.backend.transforms.walls import GPU
from evoxels_nn.distributed.slabs import Slabs
from evoxels_nn.grid.modes import SplitSpectra
from recipes.kernels.work import Work

JOBS = [(1024, 8), (2048, 8), (2048, 64), (4096, 64)]  # the side of a cube, and its GPUs
BASES = {"periodic": "periodic", "neumann": "neumann-neumann"}
GPUS_PER_MACHINE, WITHIN_A_MACHINE, BETWEEN_MACHINES = 8, 300e9, 40e9  # bytes per second and GPU
SMALL = 64


def stencil_traffic(bc):
    """The bytes per voxel that a compiled step's Triton kernels are handed."""
    from recipes.kernels import emulation

    u, step = torch.rand(1, 1, SMALL, SMALL, SMALL), enn.IMEX(enn.CahnHilliard(bc=bc), 0.1, True)
    step(u)
    emulation.handed.clear()
    step(u)
    return sum(emulation.handed) / u.numel()


def filter_work(side, gpus, bc):
    """Of the transforms there and back on one slab. An exchange counts as one copy."""
    slabs = Slabs((side,) * 3, range(gpus), 0)
    slab = torch.empty(1, 1, slabs.thickness, side, side, device="meta")
    spectra = SplitSpectra(slab, [BASES[bc]] * 3, [None] * 3, slabs)
    with patch("torch.distributed.get_rank", lambda: 0), Work() as work:
        spectra.inverse(spectra.forward(slab))
    return work


def row(side, gpus, bc, stencils):
    voxels, work = side**3 / gpus, filter_work(side, gpus, bc)
    sent = 8 * voxels * (gpus - 1) / gpus
    link = WITHIN_A_MACHINE if gpus <= GPUS_PER_MACHINE else BETWEEN_MACHINES
    return {
        "side": side,
        "GPUs": gpus,
        "bc": bc,
        "bytes per voxel": round(stencils + work.traffic / voxels),
        "ms computing": round(1e3 * (work.seconds + GPU.seconds(0, 0, stencils * voxels))),
        "ms sending": round(1e3 * sent / link),
    }


def main():
    from recipes.kernels import emulation

    emulation.install()
    for bc in BASES:
        stencils = stencil_traffic(bc)
        for side, gpus in JOBS:
            print(json.dumps(row(side, gpus, bc, stencils)), flush=True)


if __name__ == "__main__":
    main()
