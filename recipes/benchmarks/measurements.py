"""Fits to clean frames beside the last release, and tables of a million rows beside NumPy."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from lightning import Trainer

import evoxels_nn as enn
from evoxels_nn.training import CoefficientFit, TrajectoryData
from recipes.benchmarks import released
from recipes.benchmarks.clock import rounded, timed

ROWS = 10**6
# The equation, the shape, the steps before the first frame, and the stepper that makes the frames.
FITS = {
    "Cahn–Hilliard 64²": ("CahnHilliard", (64, 64), 30, "ETDRK"),
    "Cahn–Hilliard 32³": ("CahnHilliard", (32, 32, 32), 30, "ETDRK"),
    "diffusion 128², from a random field": ("ReactionDiffusion", (128, 128), 0, "IMEX"),
    "the same, with an error of dt": ("ReactionDiffusion", (128, 128), 0, "ETDRK"),
}


def _fit(equation, shape, warm_up, stepper, device):
    """The seconds and the result of a default fit. The release runs this too."""
    torch.manual_seed(0)
    kind, truth = getattr(enn, equation), 1.0 if warm_up else 0.05
    step = getattr(enn, stepper)(kind(diffusivity=truth), 1.0, compiled=False)
    start = 0.3 + 0.4 * torch.rand(1, 1, *shape)
    start = enn.Rollout(step, warm_up)(start) if warm_up else start
    frames = torch.cat([start[:, None], enn.Rollout(step, 12, every=3)(start)], 1)
    fit = CoefficientFit(enn.IMEX(kind(diffusivity=truth / 2), 1.0), ["diffusivity"])
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = Trainer(max_epochs=2, accelerator=device, enable_model_summary=False, **quiet)
    seconds, _ = timed(lambda: trainer.fit(fit, TrajectoryData(frames, times=[0, 3, 6, 9, 12])))
    return seconds, fit.step.pde.diffusivity


def clean_fits(device, laps=3):
    """Each in a process of its own, as a user runs it. The first lap fills the compiler's cache."""
    with released.beside_this_version() as folders:
        for name, case in FITS.items():
            code = f"from {__name__} import _fit; print(list(_fit(*{(*case, device)})))"
            command = [sys.executable, "-W", "ignore", "-c", code]

            def run(folder, command=command):
                done = subprocess.run(command, cwd=folder, capture_output=True, check=True)
                return json.loads(done.stdout)

            old, new = zip(*[[*map(run, folders)] for _ in range(laps + 1)][1:], strict=True)
            before, now = (statistics.median(lap[0] for lap in runs) for runs in (old, new))
            yield {
                "case": name,
                "seconds": rounded(now),
                "times the release's": rounded(now / before),
                "change of the result": rounded(new[0][1] / old[0][1] - 1),
            }


def _write(path, kind):
    """A cycler's export with 12 columns. The time is of this `kind`."""
    random = np.random.default_rng(0)
    stamps = np.datetime_as_string(np.datetime64("2024-03-05") + np.arange(ROWS).astype("m8[s]"))
    times = {
        "numbers": (f"{k:.9E}" for k in range(ROWS)),
        "clock times": (f"{k // 3600}:{k // 60 % 60:02}:{k % 60:02}.000" for k in range(ROWS)),
        "dates": iter(stamps),
    }[kind]
    rests = ["\t".join(f"{x:.7E}" for x in row) for row in random.random((1000, 9))]
    with path.open("w") as file:
        file.write("Test 7\n\nRec\tcycle\ttime/s\t" + "\t".join(f"U{k}/V" for k in range(9)) + "\n")
        file.writelines(
            f"{k}\t{k // 1000}\t{next(times)}\t{rests[k % 1000]}\n" for k in range(ROWS)
        )


def _load(path, fields):
    from recipes.benchmarks.memory import peak_of

    warnings.simplefilter("ignore")
    data = TrajectoryData(path, fields=fields)
    seconds, peak = peak_of(lambda: data.setup("fit"), "cpu")
    assert len(data.trajectories[0].times) == ROWS
    return seconds, peak


def tables(device):
    from evoxels_nn.fields.spreadsheets.opening import MAX_BYTES
    from recipes.benchmarks.memory import in_fresh_process

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cell.txt")
        for kind in ("numbers", "clock times", "dates"):
            _write(path, kind)
            peer, _ = timed(lambda: np.loadtxt(path, skiprows=3, usecols=[0, 1, *range(3, 12)]))
            for fields in (["U0/V"], None):
                seconds, peak = in_fresh_process(_load, path, fields)
                yield {
                    "case": f"{kind}, {'one column' if fields else 'all columns'}",
                    "file, MB": rounded(path.stat().st_size / 1e6),
                    "seconds": rounded(seconds),
                    "times numpy.loadtxt": rounded(seconds / peer),
                    "MB": rounded(peak / 1e6),
                }
        with path.open("a") as file:
            file.truncate(MAX_BYTES + 1)
        began = time.perf_counter()
        try:
            TrajectoryData(path).setup("fit")
        except ValueError:
            yield {
                "case": "past the limit",
                "refused after, s": rounded(time.perf_counter() - began),
            }
