"""Build a volume whose sections look like the given ones.

Give one file for an isotropic material, or one per axis with the sections normal to it, in stored
order. A file may hold several independent sections, with 2 to 5 labels. Targets steer the volume,
and a run that misses one exits with status 1.

DIR gets reconstruction.tif with the input's labels and spacing, comparison.png and comparison.csv
with input against output, and model.pt for further samples.

examples:
  evoxels-nn reconstruct slice.tif --shape 64 64 64 --out DIR
  evoxels-nn reconstruct --model DIR/model.pt --shape 64 64 64 --phase 0 --tortuosity 2 --out DIR2
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evoxels_nn.backend import memory
from evoxels_nn.cli import images, targets, values
from evoxels_nn.cli.config import build
from evoxels_nn.cli.outputs import add_figure_option, add_output_options, begin_run, with_figures
from evoxels_nn.cli.parser import Parser, add_list
from evoxels_nn.cli.terminal import shows_progress
from evoxels_nn.fields import VoxelFields, selection
from evoxels_nn.fields.tables import as_text, describe_grid, write_csv
from evoxels_nn.inputs import as_count, per_axis

_BYTES_PER_VOXEL_AND_LABEL = 20, 40  # at least, and usually
_STEERING = "steering"


def _read(argv: Sequence[str]) -> argparse.Namespace:
    parser = Parser("reconstruct", __doc__, sections=("objectives",))
    add = parser.add_argument
    add("images", nargs="*", type=values.path, help=f"one or three, each {images.HELP}")
    add("--model", type=values.path, metavar="FILE", help="an earlier model.pt, in place of images")
    add_list(parser, "--shape", values.wholes, "N", "of the volume (64 64 64)")
    add("--periodic", action="store_true", help="make a volume that wraps around")
    add("--seed", type=int, default=0, help="each gives another volume (%(default)s)")
    add("--steps", type=int, default=2500, help="of the training (%(default)s)")
    add("--known", type=values.path, metavar="FILE", help="a volume to keep, at the low corner")
    add("--gap", type=float, metavar="VALUE", help="marks the voxels of --known to fill")
    add_list(parser, "--phase", values.labels, "LABEL", "that the targets refer to")
    targets.add_target_options(parser, "--phase", "--phase, or the rest if it must conduct", 60)
    group = parser.add_argument_group("reading the sections")
    add = group.add_argument
    add("--dataset", help="the array to read from a file with several")
    add_list(group, "--crop", values.ranges, "START:STOP", "one per axis")
    add("--threshold", type=float, metavar="X", help="for grey images: label 1 is X and above")
    add("--coarsen", type=int, metavar="N", help="keep one pixel in N along each side")
    images.add_spacing_options(group, "the pixel size, such as 0.4um: one, or per volume axis")
    add_output_options(parser, resumable=True)
    add_figure_option(parser)
    options = parser.read(argv, ["out"])
    if bool(options.images) == bool(options.model):
        raise ValueError("Give either one or three images of sections, or --model.")
    for name in ("dataset", "crop", "threshold", "coarsen", "spacing", "unit"):
        if options.model and getattr(options, name) is not None:
            raise ValueError(f"--{name} is for reading sections, and --model has its own. Drop it.")
    return options


def main(argv: Sequence[str]) -> int:
    options = _read(argv)
    from evoxels_nn.design import Design, Realistic, Reconstruction
    from evoxels_nn.design.reconstruction.comparison import Comparison
    from evoxels_nn.fields import plots
    from evoxels_nn.training.trainer import CHECKPOINT

    if options.model:
        model = Reconstruction.load(options.model).to(options.device)
    else:
        given = [_sections(number, options) for number in range(len(options.images))]
        model = Reconstruction(given, options.steps, seed=options.seed)
    sections, out = model.sections, Path(options.out)
    shape = options.shape or (None if options.known else [64] * 3)
    known = options.known and VoxelFields.load(options.known)
    kept = model.kept(shape, known, options.gap)
    objectives, size = _objectives(options, sections), kept.numel() * len(sections.labels)
    least, usual = (size * each for each in _BYTES_PER_VOXEL_AND_LABEL)
    memory.require(least, usual, "Sampling it", options.device)
    checkpoints = [out / CHECKPOINT, out / _STEERING / CHECKPOINT]
    files = ["reconstruction.tif", "comparison.csv", "targets.csv", "history.csv"]
    files += [] if options.model else ["model.pt"]
    paths = [*(out / name for name in files), *with_figures(out / "comparison.png", options)]
    begin_run(paths, checkpoints, options)
    progress = shows_progress()
    grid = describe_grid(kept.shape, sections.spacing, sections.unit, "zyx")
    images.show(grid | {"labels": ", ".join(map(str, sections.labels))})
    if not options.model:
        model.run(out, options.resume, options.device, progress).save(out / "model.pt")
    volume = model.sample(shape, options.seed, options.periodic, known, options.gap, progress)
    result = None
    for name in ("targets.csv", "history.csv"):
        (out / name).unlink(missing_ok=True)
    if objectives:
        start = Realistic(
            model, start=volume, fixed=kept >= 0, periodic=options.periodic, seed=options.seed
        )
        design = Design(start, objectives, iterations=options.iterations)
        result = design.run(out / _STEERING, options.resume, options.device, progress)
        volume["image"] = result.labels[0, 0].numpy().astype(sections.dtype)
        result.save_tables(out)
    volume.save(out / "reconstruction.tif")
    comparison = Comparison(sections, volume)
    write_csv(out / "comparison.csv", table := comparison.table())
    figure = comparison.figure()
    for path in with_figures(out / "comparison.png", options):
        plots.save(figure, path)
    print(f"\n{as_text(table)}\n" + (f"\n{result}\n" if result else ""))
    print(f"The volume is {out / 'reconstruction.tif'}.")
    return targets.status(result, "reconstruct", "more --iterations") if result else 0


def _sections(number: int, options: argparse.Namespace) -> VoxelFields:
    fields = VoxelFields.load(
        options.images[number],
        dataset=options.dataset,
        crop=options.crop and [values.as_slice(text) for text in options.crop],
        spacing=options.spacing and options.spacing[0],
        unit=options.unit,
    )
    array, spacing = fields[fields.main_name()], list(fields.spacing)
    if options.spacing and len(options.spacing) > 1:
        spacing[-2:] = np.delete(per_axis(tuple(options.spacing), 3), number % 3).tolist()
    if options.threshold is not None:
        array = selection.by_threshold(array, options.threshold)
    if array.ndim > 1 and options.coarsen is not None:
        step = as_count("--coarsen", options.coarsen)
        array, spacing = array[..., ::step, ::step], [h * step for h in spacing]
    return VoxelFields(array, spacing, unit=fields.unit, shape=array.shape[-len(spacing) :])


def _objectives(options: argparse.Namespace, sections: Any) -> list[Any]:
    """Checked now, and not after the training."""
    has_targets = any(getattr(options, n) is not None for n in (*targets.PER_AXIS, "surface_area"))
    if has_targets != (options.phase is not None):
        raise ValueError(
            "--phase names the labels that targets such as --tortuosity refer to. Give both, or "
            f"neither. The labels are {sections.labels}."
        )
    if strangers := sorted(set(options.phase or ()) - set(sections.labels)):
        raise ValueError(f"--phase {strangers[0]} is not among the labels, {sections.labels}.")
    phase = [float(label in (options.phase or ())) for label in sections.labels]
    solid = [1 - x for x in phase] if options.tortuosity or options.permeability else phase
    asked = targets.objectives(options, 3, sections.spacing, phase, solid)
    found = [*build(options.objectives or []), *asked]
    as_count("--iterations", options.iterations)
    for objective in found:
        objective.check(sections.fractions().tolist())
    return found
