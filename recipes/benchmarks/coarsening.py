"""Time to the answer: Cahn–Hilliard from noise to t = 10⁴, with BDF2, IMEX and evoxels."""

import math
from functools import partial
from itertools import pairwise

import torch

import evoxels_nn as enn
from recipes.benchmarks.accuracy import rms
from recipes.benchmarks.clock import race, rounded, timed
from recipes.benchmarks.contestants import PEERS, Case, contestant

SIDE, DURATION, WANTED_ERROR = 64, 10_000, 0.02
TOLERANCES, DEFAULT = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5), "rtol=0.0001"
STEPS_PER_UNIT = (2, 4, 8, 16, 32)
# Coarsening amplifies errors, by a factor that depends much on the start. Of the first five seeds
# this one is the mildest, so that fixed steps reach the wanted error within minutes.
SEED, SEEDS = 1, 5


def _fastest_peer(case, u, device):
    runs = {name: partial(contestant(name, case._replace(steps=50), device), u) for name in PEERS}
    medians = race(runs, 3)[0]
    return min(medians, key=medians.get)


def _seconds_at(error, rows):
    """Between the last run that errs more and the next one, on logarithmic axes."""
    points = [(math.log(row["rms error"]), math.log(row["seconds"])) for row in rows]
    for (coarse, short), (fine, long) in reversed(list(pairwise(points))):
        if coarse > math.log(error) >= fine:
            return math.exp(short + (long - short) * (coarse - math.log(error)) / (coarse - fine))
    return math.nan


@torch.no_grad()
def time_to_the_answer(device, side=SIDE, duration=DURATION):
    u, pde = enn.synthetic.noise((side,) * 3, seed=SEED).tensor(device=device), enn.CahnHilliard()
    fine = enn.Rollout(enn.ETDRK(pde, 0.5, order=4, compiled=True), 2 * duration, startup=8)
    reference = fine(u.double())

    def row(scheme, setting, seconds, result):
        error = rms(result - reference)
        return {
            "scheme": scheme,
            "setting": setting,
            "seconds": rounded(seconds),
            "rms error": error,
        }

    def imex(per_unit):
        return enn.Rollout(enn.IMEX(pde, 1 / per_unit, compiled=True), duration * per_unit)

    layers = {("IMEX", "dt=1/1"): imex(1)}
    for rtol in TOLERANCES:
        layer = enn.Adaptive(pde, duration, "bdf2", rtol, rtol / 100, compiled=True)
        layers["BDF2", f"rtol={rtol:g}"] = layer
    medians, _, results = race({key: partial(layer, u) for key, layer in layers.items()}, 5)
    rows = [row(*key, medians[key], results[key]) for key in layers]
    yield from rows

    # Long runs are timed once. The peer has IMEX's scheme, and takes its first and its last dt.
    for per_unit in STEPS_PER_UNIT:
        rows.append(row("IMEX", f"dt=1/{per_unit}", *timed(partial(imex(per_unit), u))))
        yield rows[-1]
        if rows[-1]["rms error"] <= WANTED_ERROR:
            break
    case = Case("CahnHilliard", (side,) * 3, duration)
    peer = _fastest_peer(case, u, device)
    for refinement in (1, per_unit):
        finer = case._replace(steps=duration * refinement, refinement=refinement)
        contestant(peer, finer._replace(steps=2), device)(u)
        layer = contestant(peer, finer, device)
        rows.append(row(peer, f"dt=1/{refinement}", *timed(partial(layer, u))))
        yield rows[-1]
    ours, *others = (
        _seconds_at(WANTED_ERROR, [each for each in rows if each["scheme"] == scheme])
        for scheme in ("BDF2", "IMEX", peer)
    )
    yield {
        "default over IMEX at dt=1": rounded(medians["IMEX", "dt=1/1"] / medians["BDF2", DEFAULT]),
        f"seconds at an error of {WANTED_ERROR}": [rounded(x) for x in (ours, *others)],
        "speed-ups at that error": [rounded(x / ours) for x in others],
    }


@torch.no_grad()
def other_starts(device):
    """The errors of both defaults, against BDF2 with a hundredth of its tolerance."""
    pde = enn.CahnHilliard()
    reference = enn.Adaptive(pde, DURATION, "bdf2", 1e-6, 1e-8, compiled=True)
    layers = {
        "BDF2": enn.Adaptive(pde, DURATION, "bdf2", compiled=True),
        "IMEX": enn.Rollout(enn.IMEX(pde, 1.0, compiled=True), DURATION),
    }
    for seed in range(SEEDS):
        u = enn.synthetic.noise((SIDE,) * 3, seed=seed).tensor(device=device)
        exact = reference(u)
        yield {"seed": seed} | {name: rms(layer(u) - exact) for name, layer in layers.items()}
