"""Time to the answer: Cahn–Hilliard from noise to t = 10⁴, with BDF2, IMEX and evoxels."""

import math
from functools import partial
from itertools import pairwise

import torch

import evoxels_nn as enn
from recipes.benchmarks.clock import race, rounded, timed
from recipes.benchmarks.contestants import PEERS, Case, contestant

SIDE, DURATION, WANTED_ERROR = 64, 10_000, 0.02
TOLERANCES, DEFAULT = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5), "rtol=0.0001"
STEPS_PER_UNIT = (1, 2, 4, 8, 16)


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
    u, pde = enn.synthetic.noise((side,) * 3).tensor(device=device), enn.CahnHilliard()
    fine = enn.Rollout(enn.ETDRK(pde, 0.5, order=4, compiled=True), 2 * duration, startup=8)
    reference = fine(u.double())

    def row(scheme, setting, seconds, result):
        error = rounded((result - reference).square().mean().sqrt().item())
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

    # The long runs are timed once each, and end with the first that is accurate enough.
    case = Case("CahnHilliard", (side,) * 3, duration)
    peer = _fastest_peer(case, u, device)
    for scheme, first in (("IMEX", 1), (peer, 0)):
        for per_unit in STEPS_PER_UNIT[first:]:
            finer = case._replace(steps=duration * per_unit, refinement=per_unit)
            layer = imex(per_unit) if scheme == "IMEX" else contestant(peer, finer, device)
            rows.append(row(scheme, f"dt=1/{per_unit}", *timed(partial(layer, u))))
            yield rows[-1]
            if rows[-1]["rms error"] <= WANTED_ERROR:
                break
    ours, *others = (
        _seconds_at(WANTED_ERROR, [each for each in rows if each["scheme"] == scheme])
        for scheme in ("BDF2", "IMEX", peer)
    )
    yield {
        "default over IMEX at dt=1": rounded(medians["IMEX", "dt=1/1"] / medians["BDF2", DEFAULT]),
        f"seconds at an error of {WANTED_ERROR}": [rounded(x) for x in (ours, *others)],
        "speed-ups at that error": [rounded(x / ours) for x in others],
    }
