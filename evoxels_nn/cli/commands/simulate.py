"""Evolve an image with a built-in equation.

The chosen phase starts at 1 and the rest at 0. For multi-phase every label is a phase, and for
grain-growth a grain. For gray-scott the phase seeds species b. For smoothed-boundary it is the pore
space, where c starts at 1 in the first half of axis 0. For intercalation it is the solid.

DIR gets frames.h5, config.yaml, first.png, last.png, evolution.gif, and history.csv and history.png
with the fractions or the voltage. A phase field adds energy.csv and energy.png, and grain-growth
its last grains.tif. last.png follows the run as it goes. Under torchrun the ranks share the volume.

examples:
  evoxels-nn simulate scan.tif --phase 0 --dt 1 --steps 200 --out DIR
  evoxels-nn simulate --out DIR --resume
  evoxels-nn simulate scan.tif --phase 1 --mask 0 --contact-angle 120 --steps 5 --out DIR2
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from evoxels_nn.backend.compile.compilation import planned
from evoxels_nn.cli import images, ranks, values
from evoxels_nn.cli.config import read_config, write_config
from evoxels_nn.cli.outputs import (
    add_figure_option,
    add_output_options,
    check_same_run,
    claim,
    figures_of,
    settings_of,
    with_figures,
)
from evoxels_nn.cli.parser import Listed, Parser
from evoxels_nn.cli.terminal import shows_progress
from evoxels_nn.distributed.split_call import unwrapped
from evoxels_nn.fields import plots
from evoxels_nn.fields.samples import is_sample
from evoxels_nn.fields.split import HeldFields, slab_of
from evoxels_nn.fields.stream import FrameStream
from evoxels_nn.fields.tables import write_csv
from evoxels_nn.inputs import as_count, stream_seed
from evoxels_nn.simulation import history, problem
from evoxels_nn.simulation.pictures import RunPictures, grains_file
from evoxels_nn.steppers import Rollout
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.steppers.checks.diagnostics import impossible_run

FILES = (
    "frames.h5",
    "config.yaml",
    "first.png",
    "last.png",
    "evolution.gif",
    "energy.csv",
    "energy.png",
    "history.csv",
    "history.png",
)
FIELD = "u"
_SECONDS_BETWEEN_PICTURES = 5


def main(argv: Sequence[str]) -> int:
    began = time.perf_counter()
    parser = Parser("simulate", __doc__)
    parser.add_argument("image", nargs="?", type=values.path, help=images.HELP)
    images.add_phase_options(parser)
    parser.add_argument("--dt", type=float, help="the time step; by default one that suits")
    parser.add_argument("--steps", type=int, default=100, help="how many (%(default)s)")
    parser.add_argument("--every", type=int, help="the steps between frames; by default a tenth")
    parser.add_argument("--startup", type=int, default=6, help="graded first steps (%(default)s)")
    parser.add_argument("--seed", type=int, help="of the thermal noise (0)")
    parser.add_argument(
        "--track",
        action=Listed,
        read=values.choices(*history.TRACKED),
        metavar="WHAT",
        help=f"also measure in each frame: {', '.join(history.TRACKED)}",
    )
    add_output_options(parser, resumable=True)
    add_figure_option(parser)
    problem.add_options(parser)
    images.add_image_options(parser)
    options = parser.read(argv, ["image", "out"])
    as_count("steps", options.steps)
    as_count("startup", options.startup, least=0)
    options.every = as_count(
        "every", math.ceil(options.steps / 10) if options.every is None else options.every
    )
    if not is_sample(options.image):  # so that config.yaml repeats the run from any folder
        options.image = str(Path(options.image).absolute())
    with ranks.together(options.device):
        _simulate(options)
    seconds, peak = time.perf_counter() - began, _peak_memory(options.device)
    peak += " on the first rank" * (ranks.mesh(options.device) is not None)
    costs = f"Wall time {seconds:.1f} s, peak memory {peak}."
    print(f"{options.steps} steps are in {Path(options.out)}. {costs}")
    return 0


def _simulate(options: argparse.Namespace) -> None:
    out = Path(options.out)
    files = [*FILES, *[grains_file()] * (options.equation == "grain-growth")]
    earlier = claim(figures_of([out / name for name in files], options), options)
    fields = images.load_image(options.image, options, ranks.mesh(options.device))
    step, u = problem.set_up(fields, options)
    measures = history.History(step.pde, fields, options)
    with unwrapped(step, u) as (slab, partition):  # bad settings raise, while no file is touched
        step.bind_on(partition, slab, 0.0, {}, 0).diagnose([impossible_run], slab, options.steps)
    del slab
    images.show(images.describe(fields, options))
    print(problem.describe_units(fields, options), f"The stepper is {options.stepper}.")
    if earlier and options.overwrite:  # if the memory is too small, the earlier results stay
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            step(u, dt=options.dt / 2**options.startup)
    stream, marks = _open_stream(out, fields, slab_of(u), options)
    del u
    with torch.no_grad():
        pictures = RunPictures(step.pde, fields, options)
        _advance(step, fields, stream, marks, pictures, options)
        pictures.finish(stream, marks * options.dt)
        _report(measures, stream, marks * options.dt, options)


def _open_stream(
    out: Path, fields: HeldFields, u: Tensor, options: argparse.Namespace
) -> tuple[FrameStream, np.ndarray]:
    """The file with at least its first frame, and the step number of every frame."""
    path, settings, first = out / "frames.h5", settings_of(options), u[0].cpu().numpy()
    partition = fields.partition
    earlier, marks = None, [0]
    if options.resume and path.exists():
        before = read_config(out / "config.yaml")
        if before.get("unit") and settings.get("spacing") == [1.0]:  # once implied by a unit alone
            before.setdefault("spacing", [1.0])
        check_same_run(before, settings, free=("steps", "image", "max_gb", "track"))
        earlier = FrameStream(path, FIELD, partition)
        if not partition.agree(_begins_with(earlier, first, fields.shape)):
            raise ValueError("The image has changed since this run began. Choose another --out.")
        marks = [round(t / options.dt) for t in earlier.times[: max(earlier.finished, 1)]]
        if marks[-1] > options.steps:
            raise ValueError(f"The run is already at step {marks[-1]}. Raise --steps to go on.")
    while marks[-1] < options.steps:
        marks.append(min((marks[-1] // options.every + 1) * options.every, options.steps))
    times = np.array(marks) * options.dt
    if earlier is not None and np.array_equal(earlier.times, times):
        stream = earlier
    else:
        stream = FrameStream.create(path, FIELD, fields, len(first), times, earlier, partition)
    with partition.together():
        if not partition.place:
            write_config(out / "config.yaml", settings)
            for name in FILES[2:] if earlier is None else ():
                (out / name).unlink(missing_ok=True)
    if not stream.finished:
        stream.append(first)
    return stream, np.array(marks)


def _begins_with(stream: FrameStream, first: np.ndarray, shape: tuple[int, ...]) -> bool:
    if stream.frame_shape != (len(first), *shape):
        return False
    return not stream.finished or np.array_equal(stream.frame(0), first)


def _advance(
    step: Stepper,
    fields: HeldFields,
    stream: FrameStream,
    marks: np.ndarray,
    pictures: RunPictures,
    options: argparse.Namespace,
) -> None:
    u = torch.from_numpy(stream.frame(stream.finished - 1))[None].to(options.device)
    done, shown = int(marks[stream.finished - 1]), time.perf_counter()
    with tqdm(total=options.steps, initial=done, unit="step", disable=not shows_progress()) as bar:
        for mark in marks[stream.finished :].tolist():
            layer = Rollout(step, mark - done, startup=0 if done else options.startup)
            if options.temperature:  # anew for each frame, so that a resumed run repeats it
                torch.manual_seed(stream_seed(options.seed or 0, done))
            with planned(options.steps / (layer.steps + layer.startup)):
                u = slab_of(layer(fields.spread(u), done * options.dt))
            stream.append(u[0].cpu().numpy())
            bar.update(mark - done)
            done = mark
            if fields.partition.agree(time.perf_counter() - shown > _SECONDS_BETWEEN_PICTURES):
                pictures.follow(u[0].cpu().numpy(), done * options.dt)
                shown = time.perf_counter()


def _report(
    measures: history.History, stream: FrameStream, times: np.ndarray, options: argparse.Namespace
) -> None:
    frames = (torch.from_numpy(stream.frame(index))[None] for index in range(len(times)))
    rows, out = [measures.measure(u.to(options.device)) for u in frames], Path(options.out)
    if not ranks.is_first():
        return
    timed = zip(times.tolist(), rows, strict=True)
    write_csv(out / "history.csv", [{"time": t} | row for t, row in timed])
    for path in with_figures(out / "history.png", options):
        plots.save(history.figure(times, rows), path)
    images.show(history.changes(rows))


def _peak_memory(device: str) -> str:
    if device != "cpu":
        return f"{torch.cuda.max_memory_allocated(device) / 1e6:.0f} MB on the GPU"
    if sys.platform == "win32":
        return "unknown"
    if sys.platform == "linux":  # there, getrusage also counts the process that started this one
        status = Path("/proc/self/status").read_text()
        return f"{int(status.partition('VmHWM:')[2].split()[0]) * 1024 / 1e6:.0f} MB"
    import resource

    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.0f} MB"
