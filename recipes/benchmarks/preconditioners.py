"""Our spectral preconditioner beside Jacobi and multigrid, inside the same compiled solver."""

from functools import partial
from unittest.mock import patch

import torch
from torch.nn import functional

import evoxels_nn as enn
from evoxels_nn.grid import Faces
from evoxels_nn.grid.arithmetic import safe_divide, space_mean, total
from evoxels_nn.properties.conduction import Conduction
from recipes.benchmarks.clock import race, rounded
from recipes.benchmarks.transport import load_mask


def _relax(grid, faces, residual):
    walls = grid.at_end(0, 0) * faces.low[0] + grid.at_end(0, 1) * faces.high[0]
    diagonal = total([*faces.low, *faces.high, walls]) / grid.spacing[0] ** 2
    return safe_divide(diagonal.sign(), diagonal) * residual


def _jacobi(problem, residual):
    smoothed = _relax(problem.grid, problem.conductance, residual)
    return smoothed, space_mean(residual * smoothed)


def _coarse_faces(fine, side):
    """The mean conductance of the four fine faces on one side of each 2×2×2 aggregate."""
    outer = [f.unflatten(2 + axis, (-1, 2)).select(3 + axis, side) for axis, f in enumerate(fine)]
    return [
        functional.avg_pool3d(f, [1 if other == axis else 2 for other in range(3)])
        for axis, f in enumerate(outer)
    ]


def _v_cycle(grid, faces, residual):
    if grid.shape[0] <= 16:
        return grid.from_spectrum(grid.to_spectrum(residual) / grid.k2)

    def defect(x):
        return residual + grid.divergence(faces * grid.gradient(x))

    x = 0.8 * _relax(grid, faces, residual)
    restricted = functional.avg_pool3d(defect(x), 2)
    coarse = grid.like(restricted, tuple(2 * h for h in grid.spacing), grid.walls)
    merged = Faces(_coarse_faces(faces.low, 0), _coarse_faces(faces.high, 1))
    x = x + functional.interpolate(_v_cycle(coarse, merged, restricted), scale_factor=2)
    return x + 0.8 * _relax(grid, faces, defect(x))


def _multigrid(problem, residual):
    smoothed = _v_cycle(problem.grid, problem.conductance, residual)
    return smoothed, space_mean(residual * smoothed)


def compare(device):
    masks = {label: load_mask("sample:nmc_cathode", label, device) for label in (0, 1)}
    options = {"spectral": Conduction.precondition, "Jacobi": _jacobi, "multigrid": _multigrid}
    for name, precondition in options.items():
        torch.compiler.reset()  # compiled code would not notice the patch
        with patch.object(Conduction, "precondition", precondition):
            layer = enn.EffectiveDiffusivity(compiled=True)
            runs = {label: partial(layer.solve, mask) for label, mask in masks.items()}
            medians, compiling, results = race(runs, 1)
        yield {
            "preconditioner": name,
            "iterations": [int(result.iterations) for result in results.values()],
            "seconds": [rounded(seconds) for seconds in medians.values()],
            "D_eff": [result.effective.item() for result in results.values()],
            "compile s": compiling[0],
        }
