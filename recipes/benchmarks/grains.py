"""The cost of GrainGrowth, each case in a fresh process, against the dense MultiPhaseField."""

import warnings

import torch

import evoxels_nn as enn
from recipes.benchmarks.clock import rounded
from recipes.benchmarks.memory import in_fresh_process, peak_of

SIDE, DENSE_SIDE, GRAINS, STEPS = 128, 64, (100, 2000), 3


@torch.no_grad()
def cost(is_dense, side, grains, steps, compiled, device):
    warnings.simplefilter("ignore")
    pde = enn.MultiPhaseField(grains) if is_dense else enn.GrainGrowth()
    u = pde.from_labels(enn.synthetic.voronoi((side,) * 3, grains).tensor(device=device))
    step = enn.RKC(pde, 0.5, compiled=compiled)
    u = step(u)
    seconds, peak = peak_of(lambda: enn.Rollout(step, steps)(u), device)
    return {
        "equation": type(pde).__name__,
        "side": side,
        "grains": grains,
        "compiled": compiled,
        "ns per voxel and step": rounded(1e9 * seconds / steps / side**3),
        "bytes per voxel beyond the input": rounded(peak / side**3),
    }


def costs(device):
    cases = [(False, SIDE, count, STEPS, mode) for mode in (True, False) for count in GRAINS]
    for case in (*cases, (True, DENSE_SIDE, GRAINS[0], STEPS, True)):
        yield in_fresh_process(cost, *case, device)
