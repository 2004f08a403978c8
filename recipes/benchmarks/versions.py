"""The compiled step in this environment and in those that `make test-versions` has set up."""

import json
import statistics
import subprocess
import sys
import warnings
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path

import torch

from recipes.benchmarks.clock import rounded, timed
from recipes.benchmarks.contestants import Case, contestant, gradient_contestant, start

ROOT = Path(__file__).parents[2]
PYTHONS = [sys.executable, *sorted(ROOT.glob(".venv/*/bin/python"))]
CASES = [
    (Case("CahnHilliard", (64,) * 3, 30), False),
    (Case("CahnHilliard", (128,) * 3, 6), False),
    (Case("CahnHilliard", (64,) * 3, 10), True),
]


def _ask(workers, request):
    for worker in workers:
        print(json.dumps(request), file=worker.stdin, flush=True)
    return [json.loads(worker.stdout.readline()) for worker in workers]


def compare(device, laps=15):
    return take_turns([[python, "-m", __name__] for python in PYTHONS], CASES, device, laps)


def take_turns(commands, cases, device, laps, folders=None):
    """Each command runs this file as a worker, which stays alive. Ratios are to the first."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    places = zip(commands, folders or [ROOT] * len(commands), strict=True)
    with ExitStack() as stack:
        workers = [stack.enter_context(subprocess.Popen(c, cwd=f, **pipes)) for c, f in places]
        for case, backward in cases:
            request = [case, backward, device]
            names = [name for name, _ in _ask(workers, request)]  # all compile at once
            _ask(workers, request)  # this call may still build a replay
            times = [[_ask([worker], request)[0][1] for worker in workers] for _ in range(laps)]
            medians = [statistics.median(column) for column in zip(*times, strict=True)]
            yield {
                "case": f"{case}{', with gradient' if backward else ''}",
                "torch": names,
                "ms per step": [rounded(1e3 * seconds / case.steps) for seconds in medians],
                "ratio": [rounded(seconds / medians[0]) for seconds in medians],
            }


@cache
def _job(case, backward, device):
    run = (gradient_contestant if backward else contestant)("ours", case, device)
    return partial(run, start(case, device))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with suppress(ImportError):  # an earlier release lacks them
        from evoxels_nn.backend.compile import patches

        patches.given_up.update([*sys.argv[1:], patches.STORED_KERNELS.name])  # see `main`
    for line in sys.stdin:
        fields, backward, device = json.loads(line)
        case = Case(*(tuple(field) if isinstance(field, list) else field for field in fields))
        with torch.set_grad_enabled(backward):
            print(
                json.dumps([torch.__version__, timed(_job(case, backward, device))[0]]), flush=True
            )
