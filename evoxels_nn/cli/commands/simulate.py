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
  evoxels-nn simulate scan.tif --phase 0 --until 1000 --spaced log --out DIR3
  evoxels-nn simulate scan.tif --phase 1 --mask 0 --contact-angle 120 --steps 5 --out DIR2
"""

import argparse
import dataclasses
import inspect
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evoxels_nn.backend import memory
from evoxels_nn.cli import images, outputs, ranks, values
from evoxels_nn.cli.config import read_config, write_config
from evoxels_nn.cli.parser import Parser, add_choice, add_list
from evoxels_nn.cli.terminal import shows_progress
from evoxels_nn.fields.samples import is_sample
from evoxels_nn.grid import Dirichlet
from evoxels_nn.inputs import as_count, check_range
from evoxels_nn.simulation import history
from evoxels_nn.simulation.drivers import HISTORY_FILES
from evoxels_nn.simulation.pace import STEPPERS
from evoxels_nn.simulation.pictures import grains_file
from evoxels_nn.simulation.problem import COEFFICIENTS, EQUATIONS, describe_units
from evoxels_nn.simulation.run import Simulation
from evoxels_nn.simulation.settings import Settings
from evoxels_nn.simulation.timetable import SPACINGS

FILES: tuple[str, ...] = ("frames.h5", "config.yaml", "first.png", "last.png", "evolution.gif")
FILES += ("energy.csv", "energy.png", "history.csv", "history.png")
_STEPS, _FRAMES = 100, 10
_FREE = ("steps", "until", "frames", "image", "max_gb", "track")  # to change when resuming


def main(argv: Sequence[str]) -> int:
    began = time.perf_counter()
    parser = Parser("simulate", __doc__)
    parser.add_argument("image", nargs="?", type=values.path, help=images.HELP)
    images.add_phase_options(parser)
    parser.add_argument("--dt", type=float, help="the time step; by default one that suits")
    parser.add_argument("--steps", type=int, help=f"how many ({_STEPS})")
    parser.add_argument("--every", type=int, help="the steps between frames; by default a tenth")
    _add_time_options(parser)
    parser.add_argument("--startup", type=int, default=6, help="graded first steps (%(default)s)")
    parser.add_argument("--seed", type=int, help="of the thermal noise (0)")
    meaning = f"also measure in each frame: {', '.join(history.TRACKED)}"
    add_list(parser, "--track", values.choices(*history.TRACKED), "WHAT", meaning)
    outputs.add_output_options(parser, resumable=True)
    outputs.add_figure_option(parser)
    _add_problem_options(parser)
    images.add_image_options(parser)
    options = parser.read(argv, ["image", "out"])
    as_count("startup", options.startup, least=0)
    (_settle_steps if options.until is None else _settle_times)(options)
    if not is_sample(options.image):  # so that config.yaml repeats the run from any folder
        options.image = str(Path(options.image).absolute())
    with ranks.together(options.device):
        _simulate(options)
    seconds, peak = time.perf_counter() - began, memory.peak(options.device)
    peak += " on the first rank" * (ranks.mesh(options.device) is not None)
    costs = f"Wall time {seconds:.1f} s, peak memory {peak}."
    run = f"{options.steps} steps" if options.steps else f"The frames up to t = {options.until:g}"
    print(f"{run} are in {Path(options.out)}. {costs}")
    return 0


def _add_time_options(parser: Parser) -> None:
    add = parser.add_argument
    add("--until", type=float, metavar="T", help="run to this time, in place of --steps")
    add("--frames", type=int, help=f"with --until: how many, after the start ({_FRAMES})")
    add_choice(parser, "--spaced", SPACINGS, "with --until: frames evenly in t, or in log t")
    add("--first-frame", type=float, metavar="T", help="its time if spaced in log t (until/1000)")
    add("--rtol", type=float, help="of bdf2 or adaptive (0.0001)")


def _settle_steps(options: argparse.Namespace) -> None:
    _refuse(
        options, ["frames", "spaced", "first_frame"], "needs --until. Give that, or use --every"
    )
    options.steps = as_count("steps", _STEPS if options.steps is None else options.steps)
    tenth = math.ceil(options.steps / _FRAMES)
    options.every = as_count("every", tenth if options.every is None else options.every)


def _settle_times(options: argparse.Namespace) -> None:
    remedy = "Leave it out, also from --config, and see --frames"
    _refuse(options, ["steps", "every"], f"counts steps, and --until gives a time. {remedy}")
    check_range("--until", options.until, "positive")
    options.frames = as_count("frames", _FRAMES if options.frames is None else options.frames)
    if options.spaced != "log":
        _refuse(options, ["first_frame"], "needs --spaced log")
    elif options.first_frame is None:
        options.first_frame = options.until / 1000
    elif not 0 < options.first_frame < options.until:
        raise ValueError(f"--first-frame must lie between 0 and {options.until:g}, the last one.")


def _refuse(options: argparse.Namespace, names: list[str], reason: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} {reason}.")


def _add_problem_options(parser: Parser) -> None:
    add = parser.add_argument
    add_choice(parser, "--equation", EQUATIONS, "by default %(default)s", default="cahn-hilliard")
    meaning = "by default imex, bdf2 with --until, and rkc in a mask and for grains"
    add_choice(parser, "--stepper", STEPPERS, meaning)
    add("--order", type=int, help="of etdrk, runge-kutta or rkc")
    meaning = (
        "for all axes or for each: neumann (the default), periodic, a fixed value, or "
        "LOW:HIGH such as 1:0 or 1:neumann"
    )
    add_list(parser, "--bc", values.boundaries, None, meaning, default=["neumann"])
    meaning = "count ε and all other lengths in voxels (the default), or in the image's unit"
    add_choice(parser, "--lengths", ("voxels", "physical"), meaning, default="voxels")
    add("--initial", type=float, help="smoothed-boundary, intercalation: a uniform start for c")
    meaning = "cahn-hilliard, allen-cahn: where the phase may move; other labels are a fixed solid"
    add_list(parser, "--mask", values.labels, "LABEL", meaning)
    group = parser.add_argument_group("coefficients (docs/equations.md has their meaning)")
    accepted = {key: inspect.signature(kind).parameters for key, kind in EQUATIONS.items()}
    for name in COEFFICIENTS:
        users = [key for key, names in accepted.items() if name in names]
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, type=float, metavar="X", help=", ".join(users))


def _side(text: str) -> Any:
    try:
        return Dirichlet(float(text))
    except ValueError:
        return text


def _boundaries(entries: list[str]) -> Any:
    axes = [tuple(map(_side, text.split(":"))) if ":" in text else _side(text) for text in entries]
    return axes[0] if len(axes) == 1 else tuple(axes)


def _simulate(options: argparse.Namespace) -> None:
    out = Path(options.out)
    files = [*FILES, *[grains_file()] * (options.equation == "grain-growth")]
    earlier = outputs.claim(outputs.figures_of([out / name for name in files], options), options)
    fields = images.load_image(options.image, options, ranks.mesh(options.device))
    settings = _settings(options)
    simulation = Simulation(fields, settings)
    vars(options).update(settings.coefficients, stepper=settings.stepper, dt=settings.dt)
    images.show(settings.choice.describe(fields))
    print(describe_units(fields, settings), f"The stepper is {settings.stepper}.")
    if earlier and options.overwrite:  # if the memory is too small, the earlier results stay
        simulation.try_step()
    resumes = options.resume and (out / "frames.h5").exists()
    if resumes:
        _check_resumable(read_config(out / "config.yaml"), outputs.settings_of(options))
    simulation.open(out / "frames.h5", resumes)
    with ranks.together(options.device):
        if ranks.is_first():
            write_config(out / "config.yaml", outputs.settings_of(options))
            for name in () if resumes else (*FILES[2:], *HISTORY_FILES):
                (out / name).unlink(missing_ok=True)
    rows = simulation.run(lambda name: outputs.with_figures(out / name, options), shows_progress())
    images.show(history.changes(rows))


def _settings(options: argparse.Namespace) -> Settings:
    given = {name: value for name, value in vars(options).items() if value is not None}
    plain = {field.name: given.get(field.name) for field in dataclasses.fields(Settings)}
    plain["coefficients"] = {name: given[name] for name in COEFFICIENTS if name in given}
    plain["choice"] = images.choice_of(options)
    plain["bc"] = _boundaries(options.bc)
    return Settings(**plain)  # type: ignore[arg-type]


def _check_resumable(before: dict[str, Any], now: dict[str, Any]) -> None:
    if before.get("unit") and now.get("spacing") == [1.0]:  # once implied by a unit alone
        before.setdefault("spacing", [1.0])
    outputs.check_same_run(before, now, free=_FREE)
