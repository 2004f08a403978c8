"""The path that CUDA takes. On the CPU it is forced, by hiding the native kernels."""

import contextlib
import io
import tempfile
from functools import partial
from unittest.mock import patch

import torch

import evoxels_nn as enn
from evoxels_nn.backend.kernels import native
from evoxels_nn.backend.transforms import walls
from evoxels_nn.backend.transforms.spectra import Spectra
from evoxels_nn.cli.commands import simulate
from evoxels_nn.grid.operators import plain_grid
from recipes.benchmarks.clock import race, rounded
from recipes.benchmarks.contestants import Case, start
from recipes.benchmarks.memory import in_fresh_process, peak_of

FILTERED, LARGE, WALLED = (64, 128, 256), 256, (96, 96)
LENGTHS = (256, 512, 1024, 2048)  # of a walled axis
forced = patch.object(native, "library", lambda: None)


@forced
def filter_time(side, device):
    u = torch.rand(1, 1, side, side, side, device=device)
    grid, space = plain_grid(u, periodic=True), (2, 3, 4)
    whole = 1 / (1 + grid.k2)
    half = whole[..., : side // 2 + 1].contiguous()
    runs = {
        "ours": lambda: grid.spectra.filter(u, grid.spectra.fit(whole)),
        "plain": lambda: torch.fft.irfftn(
            torch.fft.rfftn(u, dim=space).mul_(half), u.shape[2:], space
        ),
    }
    medians, _, results = race(runs, repeats=9 if side > 128 else 41)
    torch.testing.assert_close(*results.values())
    return {"filter at": side, "ours / plain": rounded(medians["ours"] / medians["plain"])}


def _simulate(image, bc, device):
    line = f"{image} --phase 1 --steps 4 --every 2 --startup 2 --dt 0.01 --bc {bc}"
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if simulate.main([*line.split(), f"--out={image}.run", f"--device={device}"]):
            raise RuntimeError("The simulation failed.")


@forced
def first_call_memory(name, bc, side, device):
    """Bytes per voxel beyond the state, which `simulate` has to load first."""
    u, pde = start(Case("CahnHilliard", (side,) * 3, 1), device), enn.CahnHilliard(bc=bc)
    step = enn.IMEX(pde, 1.0)
    if name == "simulate":
        with tempfile.TemporaryDirectory() as folder:
            enn.VoxelFields((u[0, 0] > 0.5).byte().cpu().numpy()).save(f"{folder}/scan.tif")
            peak = (
                peak_of(partial(_simulate, f"{folder}/scan.tif", bc, device), device)[1] - u.nbytes
            )
    else:
        layer = {"step": step, "Rollout": enn.Rollout(step, 3), "energy": pde.energy}[name]
        peak = peak_of(partial(layer, u), device)[1]
    return rounded(peak / u.numel())


@forced
def walled_axis(n, device):
    """The filter of a box that is closed along one axis, by a matrix and by the FFT."""
    u, runs = torch.rand(1, 1, WALLED[0], n, WALLED[1], device=device), {}
    bases = ["-", "neumann-neumann", "-"]
    chosen = "matrix" if walls.table_for(u, bases, -2).ndim == 2 else "FFT"
    for name in ("matrix", "FFT"):
        with patch.object(walls, "prefers_matrix", lambda *_, name=name: name == "matrix"):
            runs[name] = partial(Spectra(u, bases).filter, u, u.new_ones(()))
    peak = peak_of(runs[chosen], device)[1]
    medians = race(runs, 5)[0]
    return {
        "walled axis": n,
        "chosen": chosen,
        "bytes per voxel": rounded(peak / u.numel()),
        "FFT / matrix": rounded(medians["FFT"] / medians["matrix"]),
    }


def costs(device):
    yield from (filter_time(side, device) for side in FILTERED)
    for bc in ("periodic", "neumann"):
        names = ("step", "Rollout", "energy", "simulate")
        peaks = {
            n: in_fresh_process(first_call_memory, n, bc, LARGE, device, cold=True) for n in names
        }
        yield {"bc": bc, "bytes per voxel": peaks}
    yield from (in_fresh_process(walled_axis, n, device) for n in LENGTHS)
