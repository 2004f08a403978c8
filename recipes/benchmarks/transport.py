"""Tortuosity beside TauFactor."""

import statistics
from functools import partial
from pathlib import Path

import torch

import evoxels_nn as enn
from recipes.benchmarks.clock import race, rounded, timed
from recipes.benchmarks.memory import in_fresh_process, peak_of

DATA = Path(__file__).parents[3] / "shared" / "data"
# File, label, axis, and τ from a float64 multigrid solve (see the README beside the data).
CASES = [
    ("nmc_cathode.tif", 0, 0, 1.620388),
    ("nmc_cathode.tif", 0, 1, 1.676000),
    ("nmc_cathode.tif", 1, 0, 4.936250),
    ("electrode.tiff", 0, 0, 2.077242),
]


def load_mask(file, label, device):
    return enn.VoxelFields.load(DATA / file).tensor(phase=label, device=device)


def _taufactor(image, device):
    import taufactor

    solver = taufactor.Solver(image, device=device)
    solver.solve(verbose=False)
    return solver.tau.item()


def _with_gradient(layer, mask):
    mask = mask.detach().requires_grad_()
    return torch.autograd.grad(layer(mask), mask)


def _peak_bytes_per_voxel(device):
    mask, layer = load_mask("electrode.tiff", 0, device), enn.Tortuosity()
    layer(mask)
    return rounded(peak_of(partial(layer, mask), device)[1] / mask.numel())


def beside_taufactor(device):
    ratios = []
    for file, label, axis, exact in CASES:
        mask, layer = load_mask(file, label, device), enn.Tortuosity(axis)
        image = mask[0, 0].movedim(axis, 0).contiguous().byte().cpu().numpy()
        runs = {"ours": partial(layer, mask), "with gradient": partial(_with_gradient, layer, mask)}
        if small := mask.numel() < 1e7:
            runs["TauFactor"] = partial(_taufactor, image, device)
        medians, compiling, results = race(runs, 3)
        if not small:  # minutes on a CPU, so once
            medians["TauFactor"], results["TauFactor"] = timed(partial(_taufactor, image, device))
        ratios.append(medians["TauFactor"] / medians["ours"])
        yield {
            "case": f"{file}, label {label}, axis {axis}",
            "seconds": {name: rounded(seconds) for name, seconds in medians.items()},
            "error": {
                n: rounded(abs(float(results[n]) / exact - 1)) for n in ("ours", "TauFactor")
            },
            "speed-up": rounded(ratios[-1]),
            "compile s": compiling["ours"],
        }
    yield {
        "geometric mean speed-up": rounded(statistics.geometric_mean(ratios)),
        "bytes per voxel at 256³": in_fresh_process(_peak_bytes_per_voxel, device),
    }
