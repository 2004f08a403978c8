"""Takes turns with an earlier release, which comes from this repository's history."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

RELEASE, ROOT = "c8a916b", Path(__file__).parents[2]
LEAST_SECONDS = 0.05  # of a lap; a shorter call is repeated


def unpack(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE, "evoxels_nn"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


@contextmanager
def beside_this_version():
    """Two folders with the recipes, in which to start Python: the release's, and ours."""
    with tempfile.TemporaryDirectory() as folder:
        Path(unpack(folder), "recipes").symlink_to(ROOT / "recipes")
        yield [folder, ROOT]


@contextmanager
def both_versions():
    """Gives `compare(name, options, x, laps)`, where `name` is that of a layer or "Design"."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
        workers = []
        for source in (unpack(folder), ROOT):
            paths = os.environ | {"PYTHONPATH": str(source)}
            worker = subprocess.Popen([sys.executable, __file__], env=paths, **pipes)
            workers.append(stack.enter_context(worker))

        def compare(name, options, x, laps):
            torch.save(x, path := f"{folder}/input.pt")
            turns = [[_ask(worker, name, options, path) for worker in workers] for _ in range(laps)]
            return _summary(*zip(*turns, strict=True))

        yield compare


def _ask(worker, *request):
    print(json.dumps(request), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def _summary(old, new):
    before, now = (statistics.median(lap[0] for lap in laps) for laps in (old, new))
    (_, theirs, slow), (_, ours, fast) = old[0], new[0]
    if theirs is not None and abs(ours - theirs) > 1e-3 * abs(theirs):
        raise RuntimeError(f"The versions' results differ: {theirs} and {ours}.")
    seconds = [float(f"{value:.3g}") for value in (before, now)]
    return {"seconds": seconds, "speed-up": round(before / now, 2), "iterations": [slow, fast]}


def _call(name, options, x):
    """The first entry of the result, and the iterations. Both are None after a failure."""
    import evoxels_nn as enn

    if name == "Design":
        wish = enn.design.Minimise(enn.Tortuosity())
        enn.design.Design(enn.design.Voxels(start=x), [wish], **options).run(progress=False)
        return None, None
    try:
        solution = getattr(enn, name)(**options).solve(x)
    except enn.ConvergenceError:
        return None, None
    return solution.effective.flatten()[0].item(), solution.iterations.max().item()


def _serve():
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        name, options, path = json.loads(line)
        x = torch.load(path)
        _call(name, options, torch.rand_like(x[(..., *[slice(8)] * (x.ndim - 2))]).round())
        began, calls = time.perf_counter(), 0
        while time.perf_counter() - began < LEAST_SECONDS:
            result, calls = _call(name, options, x), calls + 1
        print(json.dumps([(time.perf_counter() - began) / calls, *result]), flush=True)


if __name__ == "__main__":
    _serve()
