"""The multigrid beside the last release without it and beside algebraic ones; and `Steady`.

Settings are the defaults, and every time includes the set-up. A peer is stopped with hindsight.
AMGCL runs if it is there: `pip install --no-build-isolation pyamgcl` needs pybind11 and Boost.
"""

import importlib.util
import warnings
from contextlib import nullcontext
from functools import partial
from itertools import product
from unittest.mock import patch

import numpy as np
import torch
from scipy import ndimage, sparse

import evoxels_nn as enn
from evoxels_nn.backend.kernels import native
from evoxels_nn.solvers.multigrid.graphs import Lattice
from recipes.benchmarks import media
from recipes.benchmarks.clock import race, rounded, timed
from recipes.benchmarks.memory import in_fresh_process, peak_of
from recipes.benchmarks.portable import forced
from recipes.benchmarks.released import both_versions

ACCURACY, PEER_TOLERANCES = 1e-4, (1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
ROLLOUT_STEPS = 400, 800
ROLLOUT_ACCURACY = {torch.float64: 1e-6, torch.float32: 1e-5}  # `Steady` has the first in both


def transport(device):
    with both_versions() as compare:
        for laps, group in ((9, media.EASY), (3, media.HARD), (3, media.LARGE)):
            for name, make in group.items():
                yield {"case": name} | compare("Tortuosity", {}, make().to(device), laps)
        for name, make in media.DESIGNS.items():
            row = compare("Design", {"iterations": 30}, make().to(device), 5)
            yield {"case": f"Design, {name}"} | row


def mechanics(device):
    with both_versions() as compare:
        for name, make in media.PORES.items():
            yield {"permeability": name} | compare("Permeability", {}, make().to(device), 3)
        for name, make in media.SOLIDS.items():
            for sides in ("periodic", "mirror"):
                row = compare("EffectiveStiffness", {"sides": sides}, make().to(device), 1)
                yield {"stiffness": name, "sides": sides} | row


def _assembled(field):
    """The matrix and the right-hand side on the clusters that span, as a peer needs them."""
    labels = ndimage.label(field[0, 0] > 0)[0]
    spans = np.isin(labels, np.setdiff1d(np.intersect1d(labels[0], labels[-1]), [0]))
    cells = field.double() * torch.from_numpy(spans)
    lattice = Lattice([1.0] * 3, [False] * 3, cells, held=(True, True))
    first, second, weights = map(np.concatenate, zip(*lattice.each_links(), strict=True))
    links = sparse.csr_matrix((weights, (first, second)), (cells.numel(),) * 2)
    links, nodes = links + links.T, np.flatnonzero(spans)
    matrix = sparse.diags(links.sum(1).A1 + lattice.ground.numpy()) - links
    inlet = np.zeros(spans.shape)
    inlet[0] = 2 * cells[0, 0, 0].numpy()
    return matrix.tocsr()[nodes][:, nodes], inlet.ravel()[nodes]


def _pyamg(method, matrix, b, tolerance):
    import pyamg

    return getattr(pyamg, method)(matrix).solve(b, tol=tolerance, accel="cg", maxiter=500)


def _amgcl(coarsening, matrix, b, tolerance):
    import pyamgcl

    levels = pyamgcl.amg(matrix, {"coarsening.type": coarsening})
    return pyamgcl.solver(levels, {"type": "cg", "tol": tolerance, "maxiter": 500})(b)


def _peers():
    peers = {
        "PyAMG": [partial(_pyamg, f"{m}_solver") for m in ("ruge_stuben", "smoothed_aggregation")]
    }
    if importlib.util.find_spec("pyamgcl"):
        peers["AMGCL"] = [partial(_amgcl, m) for m in ("ruge_stuben", "smoothed_aggregation")]
    return peers


def _seconds_to_accuracy(solve, matrix, b, least):
    """`least` is the true dissipation. The assembly is not counted."""
    for tolerance in PEER_TOLERANCES:
        try:
            seconds, c = timed(partial(solve, matrix, b, tolerance))
        except MemoryError:  # AMGCL's classical coarsening, near percolation
            break
        if (b.sum() - 2 * b @ c + c @ (matrix @ c)) / least - 1 < ACCURACY:
            return min(seconds, timed(partial(solve, matrix, b, tolerance))[0])
    return np.inf


def algebraic(device):
    """Each peer with the better of its classical and its aggregating method."""
    for name, make in media.HARD.items():
        field, layer = make(), enn.EffectiveDiffusivity()
        exact = enn.EffectiveDiffusivity(rtol=1e-8)(field.double()).item()
        problem = *_assembled(field), exact * field.numel() / field.shape[2] ** 2
        medians, _, results = race({"ours": partial(layer.solve, field.to(device))}, 3)
        with patch("evoxels_nn.solvers.potential._SPARSE", np.inf):
            cycles = layer.solve(field.to(device)).iterations.item()
        row = {"case": name, "seconds": rounded(medians["ours"]), "multigrid alone": cycles}
        row["iterations"] = results["ours"].iterations.item()
        for peer, methods in _peers().items():
            best = min(_seconds_to_accuracy(solve, *problem) for solve in methods)
            row[f"{peer} / ours"] = rounded(best / medians["ours"])
        yield row


def _bytes_per_voxel(layer, make, is_portable, device):
    warnings.simplefilter("ignore")
    x = make().to(device)
    with forced if is_portable else nullcontext():
        layer(x[..., :12, :12, :12] + 0)
        return round(peak_of(partial(layer, x), device)[1] / x.numel())


def memory(device):
    """Beyond the input. The portable path is that of CUDA, without compiled code.

    That is slow for a stiffness, whose peak does not depend on `rtol`.
    """
    native.library()
    measure = partial(in_fresh_process, _bytes_per_voxel)
    for name, make in (media.HARD | media.LARGE).items():
        yield {"case": name, "bytes per voxel": measure(enn.Tortuosity(), make, False, device)}
    (_, solid), *_ = media.SOLIDS.items()
    *_, (_, pores) = media.PORES.items()
    layers = [(enn.Tortuosity(compiled=False), solid), (enn.Permeability(), pores)]
    layers += [
        (enn.EffectiveStiffness(sides=s, rtol=0.5, compiled=False), solid)
        for s in ("periodic", "mirror")
    ]
    for layer, make in layers:
        both = [measure(layer, make, is_portable, device) for is_portable in (False, True)]
        yield {"layer": repr(layer), "bytes per voxel, kernels and portable": both}


@torch.no_grad()
def _rollout_seconds(pde, dt, steady):
    """Once it is compiled, and stopped with hindsight."""
    rollout, u, seconds = enn.Rollout(enn.RKC(pde, dt, compiled=True), 5), 0 * steady, 0
    rollout(u)
    for _ in range(200):
        lap, u = timed(partial(rollout, u))
        seconds += lap
        if (u - steady).norm() < ROLLOUT_ACCURACY[steady.dtype] * steady.norm():
            return seconds
    return np.inf


def steady(device):
    """A gas enters the anode's pores from one side, and reacts on their walls."""
    warnings.filterwarnings("ignore", "RKC has left fine detail")  # in the early laps
    pores = next(iter(media.HARD.values()))().to(device)
    walls = (enn.Dirichlet(1.0), "neumann"), "neumann", "neumann"
    for rate, dtype in product((1e-4, 1e-3), ROLLOUT_ACCURACY):
        pde = enn.SmoothedBoundary(pores.to(dtype), flux=lambda c, t, k=rate: -k * c, bc=walls)
        medians, _, results = race({"ours": partial(enn.Steady(pde), 0 * pores.to(dtype))}, 3)
        best = min(_rollout_seconds(pde, dt, results["ours"]) for dt in ROLLOUT_STEPS)
        row = {"rate": rate, "rollout's error": ROLLOUT_ACCURACY[dtype]}
        row["seconds"] = {"Steady": rounded(medians["ours"]), "RKC": rounded(best)}
        yield row | {"speed-up": rounded(best / medians["ours"])}
