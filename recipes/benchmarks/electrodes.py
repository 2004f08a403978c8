"""A whole spectrum beside TauFactor's electrode solver, and the cost of a report."""

import contextlib
import io
import math
import tempfile

import torch

import evoxels_nn as enn
from evoxels_nn.backend.kernels import native
from evoxels_nn.cli import main
from recipes.benchmarks import memory
from recipes.benchmarks.clock import rounded, timed
from recipes.benchmarks.memory import in_fresh_process

CROPS = [("sample:nmc_cathode", 32), ("sample:nmc_cathode", 64), ("sample:sofc_anode", 62)]
REPORTED = "sample:electrode"


def _pores(file, side, device):
    return enn.VoxelFields.load(file, crop=[(0, side)] * 3).tensor(phase=0, device=device)


def _ours(file, side, device):
    pores, layer = _pores(file, side, device), enn.Impedance(torch.logspace(-1, 3, 30))
    return timed(lambda: 3 * layer(pores)[0, 0].real.item())


def _taufactor(file, side, device):
    """One call, which gives only the limit at low frequency."""
    import taufactor

    def solve():
        solver = taufactor.ElectrodeSolver(image, device=device)
        solver.solve(verbose=False)
        return float(solver.tau_e)

    image = _pores(file, side, "cpu")[0, 0].byte().numpy()
    with contextlib.redirect_stdout(io.StringIO()):
        return timed(solve)


def spectra(device):
    """First calls, with default settings."""
    native.library()
    for file, side in CROPS:
        ours, theirs = (
            in_fresh_process(run, file, side, device, cold=True) for run in (_ours, _taufactor)
        )
        if not math.isclose(ours[1], theirs[1], rel_tol=0.1):  # its box's walls charge too
            raise RuntimeError(f"The contestants' results differ: {ours[1]} and {theirs[1]}.")
        yield {
            "case": f"{file}, {side}³",
            "τₑ": {"ours": ours[1], "TauFactor": theirs[1]},
            "seconds": {"ours": rounded(ours[0]), "TauFactor": rounded(theirs[0])},
            "speed-up": rounded(theirs[0] / ours[0]),
        }


def _report(device):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        if main(["measure", REPORTED, f"--report={folder}", f"--device={device}"]):
            raise RuntimeError("The report failed.")
    return memory.process_peak()


def report(device):
    """`measure --report` as a whole process."""
    native.library()
    seconds, peak = timed(lambda: in_fresh_process(_report, device, cold=True))
    yield {"scan": REPORTED, "seconds": rounded(seconds), "peak GB": rounded(peak / 1e9)}
