"""Time per step, forward and backward, and time to start."""

import statistics
import subprocess
import sys
from functools import partial
from itertools import product
from unittest.mock import patch

import torch

import evoxels_nn as enn
from evoxels_nn.backend.kernels import native
from recipes.benchmarks import released
from recipes.benchmarks.clock import race, rounded, timed
from recipes.benchmarks.contestants import (
    CHECKPOINTS,
    PEERS,
    STORING,
    Case,
    contestant,
    disagreement,
    gradient_contestant,
    our_equation,
    start,
)
from recipes.benchmarks.memory import in_fresh_process
from recipes.benchmarks.versions import take_turns

ALSO_WITH_WALLS = Case("CahnHilliard", (128,) * 3, 10)
CASES = [
    Case("CahnHilliard", (64,) * 3, 50),
    Case("CahnHilliard", (101,) * 3, 10),
    ALSO_WITH_WALLS,
    Case("CahnHilliard", (128,) * 3, 10, ("neumann", "periodic", "periodic")),
    Case("CahnHilliard", (256,) * 3, 6),
    Case("CahnHilliard", (64, 64), 100, batch=32),
    Case("AllenCahn", (128,) * 3, 10),
    Case("GrayScott", (128,) * 3, 10),
    Case("MultiPhaseField", (128,) * 3, 6),
]
SECOND_PEER = "exponax"
EXPONENTIAL = [
    Case("GrayScott", (64, 64), 100, exponential=True),
    Case("GrayScott", (64, 64), 100, batch=32, exponential=True),
    Case("GrayScott", (128,) * 3, 10, exponential=True),
]
BACKWARD, LONG = Case("CahnHilliard", (64,) * 3, 50), 1000
EAGER = [Case("CahnHilliard", (64,) * 3, 20), Case("CahnHilliard", (128,) * 3, 4)]
JOBS = [Case("CahnHilliard", (128,) * 3, steps) for steps in (20, 400, 800)]
SINCE_RELEASE = [  # and whether with a gradient
    (Case("CahnHilliard", (128,) * 3, 60), False),
    (Case("CahnHilliard", (256,) * 3, 16), False),
    (Case("CahnHilliard", (48,) * 3, 30, masked=True), False),
    (Case("GrainGrowth", (96,) * 3, 2), False),
    (BACKWARD._replace(learns="diffusivity"), True),
    (BACKWARD, True),
    *[(case, False) for case in (CASES[0], CASES[1], CASES[3], *CASES[5:])],
    *product(EXPONENTIAL, (False, True)),
]


def _row(case, medians, compiling, peers):
    fastest = min(medians[name] for name in peers)
    return {
        "case": str(case),
        "ms per step": {name: rounded(1e3 * s / case.steps) for name, s in medians.items()},
        "speed-up": rounded(fastest / medians["ours"]),
        "compile s": compiling,
    }


def _share_in_transforms(run):
    """On the CPU, by timing the kernel's calls inside a real run."""
    spent, kernel = [], native.filtered

    def watched(*arguments):
        seconds, result = timed(partial(kernel, *arguments))
        spent.append(seconds)
        return result

    with patch.object(native, "filtered", watched):
        seconds, _ = timed(run)
    return round(sum(spent) / seconds, 2) if spent else None


@torch.no_grad()
def steps(device):
    for case in CASES:
        u = start(case, device)
        runs = {name: partial(contestant(name, case, device), u) for name in ("ours", *PEERS)}
        extras = {}
        if case == ALSO_WITH_WALLS:
            walled = case._replace(bc=("neumann",) * 3)
            extras["ours, all walls"] = partial(contestant("ours", walled, device), u)
        medians, compiling, results = race(runs | extras, repeats=5 if u.numel() > 1e7 else 9)
        differs = disagreement({name: results[name] for name in runs}, u)
        share = _share_in_transforms(runs["ours"])
        yield _row(case, medians, compiling, PEERS) | {
            "disagreement": differs,
            "in transforms": share,
        }


def exponax(device):
    for case, make in product(EXPONENTIAL, (contestant, gradient_contestant)):
        u, with_gradient = start(case, device), make is gradient_contestant
        runs = {name: partial(make(name, case, device), u) for name in ("ours", SECOND_PEER)}
        medians, compiling, results = race(runs, repeats=5 if u.numel() > 1e6 else 25)
        differs = disagreement(results, 2 * u if with_gradient else u)
        row = _row(case, medians, compiling, [SECOND_PEER])
        yield row | {"with gradient": with_gradient, "disagreement": differs}


@torch.no_grad()
def eager(device):
    for case in EAGER:
        u, names = start(case, device), {"ours": "ours eager", "peer": PEERS[0]}
        runs = {key: partial(contestant(name, case, device), u) for key, name in names.items()}
        medians, _, results = race(runs, repeats=9)
        yield {
            "case": str(case),
            "ms per step": {name: rounded(1e3 * s / case.steps) for name, s in medians.items()},
            "speed-up": rounded(medians["peer"] / medians["ours"]),
            "disagreement": disagreement(results, u),
        }


def _job(case, compiled, device):
    layer = enn.Rollout(enn.IMEX(our_equation(case), case.dt, compiled), case.steps)
    return rounded(timed(partial(layer, start(case, device)))[0])


def auto(device):
    """A whole first call with an empty cache, for jobs on both sides of the choice."""
    for case in JOBS:
        modes = ("auto", False, True)
        seconds = {str(m): in_fresh_process(_job, case, m, device, cold=True) for m in modes}
        ratio = rounded(seconds["auto"] / min(seconds["False"], seconds["True"]))
        yield {"case": f"{case}, {case.steps} steps", "seconds": seconds, "auto / best": ratio}


def gradients(device):
    case, long, u = BACKWARD, BACKWARD._replace(steps=LONG), start(BACKWARD, device)
    names = "ours", STORING, *PEERS
    runs = {name: partial(gradient_contestant(name, case, device), u) for name in names}
    checkpointed = {
        name: partial(gradient_contestant(name, long, device), u) for name in CHECKPOINTS
    }
    medians, compiling, results = race(runs | checkpointed, repeats=9)
    per_step = {name: medians.pop(name) / long.steps for name in checkpointed}
    differs = disagreement({name: results[name] for name in runs}, 2 * u)
    yield _row(case, medians, compiling, PEERS) | {"disagreement": differs}
    for name, seconds in per_step.items():
        ratio = rounded(seconds / (medians[STORING] / case.steps))
        yield {
            "case": f"{LONG} steps, {name}",
            "ms per step": rounded(1e3 * seconds),
            "ratio": ratio,
        }


_FIRST_STEP = """
import sys, time, torch
begin = time.perf_counter()
import evoxels_nn as enn
u = torch.full((1, 1, 64, 64, 64), 0.5, device=sys.argv[1])
enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0, compiled=True), 1)(u).sum().item()
print(time.perf_counter() - begin)
"""


def startup(device):
    """Seconds from after `import torch` to the first compiled result, in successive processes."""
    command = [sys.executable, "-c", _FIRST_STEP, device]
    with released.beside_this_version() as folders:
        laps = [[float(subprocess.check_output(command, cwd=f)) for f in folders] for _ in range(6)]
    before, now = map(statistics.median, zip(*laps[1:], strict=True))
    yield {"later processes": rounded(now), released.RELEASE: rounded(before)} | {
        "speed-up": rounded(before / now)
    }


def since_release(device, cases=SINCE_RELEASE, laps=15):
    """Compiled steps, in turns with the last release."""
    worker = [sys.executable, "-m", take_turns.__module__]
    with released.beside_this_version() as folders:
        for row in take_turns([worker] * 2, cases, device, laps, folders):
            before, now = row["ms per step"]
            yield {"case": row["case"], "ms per step": now, "speed-up": rounded(before / now)}
