"""Peak memory, each time in a fresh process. On the CPU this reads Linux's /proc."""

import ctypes
import gc
import math
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest.mock import patch

import torch

import evoxels_nn as enn
from evoxels_nn.backend.buffers import release_spare
from recipes.benchmarks.clock import rounded, timed
from recipes.benchmarks.contestants import (
    CHECKPOINTS,
    PEERS,
    Case,
    contestant,
    gradient_contestant,
    start,
)

STATUS = Path("/proc/self/status")


def _status(key):
    return 1024 * int(re.search(rf"{key}:\s+(\d+)", STATUS.read_text())[1])


def process_peak():
    return _status("VmHWM")


def peak_of(run, device, on_torch_allocator=True):
    """Seconds, and the peak bytes beyond what the process holds once it has been tidied."""
    gc.collect()
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        seconds, _ = timed(run)
        peak = torch.cuda.max_memory_allocated(device) - before
        return seconds, peak if on_torch_allocator else None
    release_spare()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    seconds, _ = timed(run)
    return seconds, _status("VmHWM") - before


@contextmanager
def empty_compile_cache():
    """For the processes that start in this block."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=folder),
    ):
        yield


def in_fresh_process(function, *arguments, cold=False):
    spawn = multiprocessing.get_context("spawn")
    with empty_compile_cache() if cold else nullcontext(), ProcessPoolExecutor(1, spawn) as pool:
        return pool.submit(function, *arguments).result()


def forward_cost(name, case, device):
    warnings.simplefilter("ignore")
    u, layer = start(case, device), contestant(name, case, device)
    with torch.no_grad():
        layer(u)
        seconds, peak = peak_of(lambda: layer(u), device, name != "evoxels JAX")
    voxels = math.prod(case.shape)
    return {
        "contestant": name,
        "side": case.shape[0],
        "ms per step": rounded(1e3 * seconds / case.steps),
        "ns per voxel and step": rounded(1e9 * seconds / case.steps / voxels),
        "bytes per voxel": peak and rounded(peak / voxels),
    }


def _backward(name, case, device):
    u = start(case, device)
    gradient_contestant("ours, checkpoint=True", case._replace(steps=4), device)(u)
    run = gradient_contestant(name, case, device)
    peak = peak_of(lambda: run(u), device)[1]
    return {f"gradient through {case.steps} steps, {name}, MB": rounded(peak / 1e6)}


def _simulate_peak(every, device):
    with tempfile.TemporaryDirectory() as folder:
        enn.synthetic.gaussian_field((48,) * 3).save(f"{folder}/scan.tif")
        line = f"simulate scan.tif --phase 1 --steps 400 --every {every} --out run"
        command = [sys.executable, "-m", "evoxels_nn", *line.split(), "--device", device]
        output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    return int(re.search(r"peak memory (\d+)", output.stdout)[1])


def large_runs(device):
    yield {f"simulate, {400 // n} frames, MB": _simulate_peak(n, device) for n in (10, 1)}
    for name in CHECKPOINTS:
        yield in_fresh_process(_backward, name, Case("CahnHilliard", (64,) * 3, 1000), device)
    for side, bc in ((256, "periodic"), (256, "neumann"), (400, "periodic"), (512, "periodic")):
        case = Case("CahnHilliard", (side,) * 3, 5, (bc,) * 3)
        yield in_fresh_process(forward_cost, "ours", case, device) | {"bc": bc}


def scaling(device):
    """The data of the paper's figure. For Tsit5 a step is one unit of time."""
    for side, steps in ((32, 100), (64, 20), (128, 5), (256, 3)):
        for name in ("ours", "ours eager", *PEERS, "Tsit5"):
            if name != "Tsit5" or side <= 64:
                case = Case("CahnHilliard", (side,) * 3, 2 if name == "Tsit5" else steps)
                yield in_fresh_process(forward_cost, name, case, device)
