"""Tortuosity beside TauFactor, as a new user meets both: default settings and an empty cache."""

import math
import signal
import statistics
import subprocess
import sys
from functools import partial

import torch

import evoxels_nn as enn
from evoxels_nn.backend.kernels import native
from evoxels_nn.fields.samples import located
from recipes.benchmarks.clock import rounded, timed
from recipes.benchmarks.memory import empty_compile_cache, in_fresh_process, peak_of

# How often each scan is timed. TauFactor takes minutes on the last.
SCANS = {"sample:sofc_anode": 3, "sample:nmc_cathode": 1, "sample:electrode": 1}
# τ along axis 0, from the same finite volumes solved by PyAMG in float64 to a residual of 1e-10.
EXACT = {
    ("sample:sofc_anode", 0): 3.819573,
    ("sample:sofc_anode", 1): 9.747934,
    ("sample:nmc_cathode", 0): 1.620388,
    ("sample:nmc_cathode", 1): 4.936250,
    ("sample:electrode", 0): 2.077242,
}
PATIENCE = 150  # seconds per axis, after which TauFactor is stopped and the ratio is a lower bound

TAUFACTOR_SCRIPT = """
import sys, numpy, taufactor, tifffile
pores = (tifffile.imread(sys.argv[1]) == 0).astype("uint8")
for axis in range(3):
    solver = taufactor.Solver(numpy.moveaxis(pores, axis, 0).copy(), device=sys.argv[2])
    solver.solve(verbose=False)
    print(solver.tau)
"""


def load_mask(file, label, device):
    return enn.VoxelFields.load(file).tensor(phase=label, device=device)


def _ours(file, label, device):
    mask = load_mask(file, label, device)
    return timed(lambda: enn.Tortuosity()(mask).item())


def _give_up(*_):
    raise TimeoutError


def _taufactor(file, label, device):
    import taufactor

    def solve():
        solver = taufactor.Solver(image, device=device)
        solver.solve(verbose=False)
        return solver.tau.item()

    image = load_mask(file, label, "cpu")[0, 0].byte().numpy()
    signal.signal(signal.SIGALRM, _give_up)
    signal.alarm(PATIENCE)
    try:
        return timed(solve)
    except TimeoutError:
        return PATIENCE, None
    finally:
        signal.alarm(0)


def _percolating_labels(file):
    labels = enn.VoxelFields.load(file).tensor()
    shares = {int(n): enn.PercolatingFraction()((labels == n).float()) for n in labels.unique()}
    return [label for label, share in shares.items() if share[0, 0] > 0]


def _compared(laps):
    """From laps of (seconds, result) for us and for TauFactor, whose result is None if stopped."""
    ours, theirs = (statistics.median(lap[i][0] for lap in laps) for i in (0, 1))
    return {
        "seconds": {"ours": rounded(ours), "TauFactor": rounded(theirs)},
        "speed-up": rounded(theirs / ours),
        "TauFactor stopped": laps[0][1][1] is None,
    }


def _with_gradient(device):
    """Its cost against the value alone, and the peak memory of the latter."""
    mask, layer = load_mask(*list(EXACT)[-1], device), enn.Tortuosity()
    seconds, peak = peak_of(partial(layer, mask), device)
    both, _ = timed(lambda: torch.autograd.grad(layer(mask.requires_grad_()), mask))
    return {
        "with gradient": rounded(both / seconds),
        "bytes per voxel": rounded(peak / mask.numel()),
    }


def first_calls(device):
    """The first call in a process, along axis 0 of every phase that percolates."""
    native.library()  # its one build is not part of any figure
    ratios = []
    for file, repeats in SCANS.items():
        for label in _percolating_labels(file):
            laps = [
                [
                    in_fresh_process(run, file, label, device, cold=True)
                    for run in (_ours, _taufactor)
                ]
                for _ in range(repeats)
            ]
            (_, ours), (_, theirs) = laps[0]
            if theirs is not None and not math.isclose(ours, theirs, rel_tol=0.02):
                raise RuntimeError(f"The contestants' results differ: {ours} and {theirs}.")
            row = {"case": f"{file}, label {label}", "τ": ours} | _compared(laps)
            if exact := EXACT.get((file, label)):
                row["errors"] = [tau and rounded(abs(tau / exact - 1)) for tau in (ours, theirs)]
            ratios.append(row["speed-up"])
            yield row
    mean = rounded(statistics.geometric_mean(ratios))
    yield {"geometric mean speed-up": mean} | in_fresh_process(_with_gradient, device)


def _process(*arguments):
    run = partial(subprocess.check_output, [sys.executable, *arguments], timeout=3 * PATIENCE)
    with empty_compile_cache():
        try:
            return timed(run)
        except subprocess.TimeoutExpired:
            return 3 * PATIENCE, None


def commands(device):
    """`evoxels-nn measure` and a TauFactor script on three axes, as whole processes."""
    native.library()
    for file, repeats in SCANS.items():
        ours = ("-m", "evoxels_nn", "measure", file, "--phase=0", f"--device={device}")
        theirs = ("-c", TAUFACTOR_SCRIPT, located(file), device)
        yield {"scan": file} | _compared(
            [[_process(*ours), _process(*theirs)] for _ in range(repeats)]
        )
