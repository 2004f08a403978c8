"""Design a microstructure for target properties.

The options design voxels from noise. A config's `parametrisation` and `objectives` reach all the
rest; configs/design/ has examples. DIR gets design.tif (label 1 is the designed phase), design.h5,
design.png, volume.png, history.csv, targets.csv and phases.csv. A run that misses a target exits
with status 1, and keeps its best design.

examples:
  evoxels-nn design --shape 48 48 48 --fraction 0.4 --tortuosity 1.8 2.5 2.5 --out DIR
  evoxels-nn design --config configs/design/process.yaml --out DIR
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from evoxels_nn.cli import images, targets, values
from evoxels_nn.cli.config import build
from evoxels_nn.cli.outputs import add_figure_option, add_output_options, begin_run, figures_of
from evoxels_nn.cli.parser import Parser, add_list, one_or_all
from evoxels_nn.cli.terminal import shows_progress
from evoxels_nn.fields.tables import describe_grid
from evoxels_nn.inputs import as_spacing


def main(argv: Sequence[str]) -> int:
    parser = Parser("design", __doc__, sections=("parametrisation", "objectives"))
    add = parser.add_argument
    add_list(parser, "--shape", values.wholes, "N", "the grid, in 2D or 3D")
    add_list(parser, "--fraction", values.decimals, "F", "of label 1 (and of label 2)")
    targets.add_target_options(parser, "label 1", "all but label 1", 200)
    add("--feature-size", type=float, help="the thinnest features, in voxels (4)")
    add("--learning-rate", type=float, help="by default the parametrisation's own")
    add("--seed", type=int, default=0, help="fixes the run (%(default)s)")
    images.add_spacing_options(parser, "the voxel size, such as 0.4um (1)")
    add_output_options(parser, resumable=True)
    add_figure_option(parser)
    options = parser.read(argv, ["out"])
    if len(options.spacing or []) > 1:
        raise ValueError("A design has cubic voxels. Give one --spacing.")
    options.spacing = as_spacing(one_or_all(options.spacing or [1.0]))
    from evoxels_nn.design.result import FILES
    from evoxels_nn.training.trainer import CHECKPOINT

    design, out = _design(options), Path(options.out)
    begin_run(figures_of([out / name for name in FILES], options), [out / CHECKPOINT], options)
    result = design.run(out, options.resume, options.device, progress=shows_progress())
    result.save(out, options.spacing, options.unit, options.figures or ())
    if not result.variables:
        (out / "variables.csv").unlink(missing_ok=True)
    shape = result.labels.shape[2:]
    grid = describe_grid(shape, [options.spacing] * len(shape), options.unit, "zyx"[-len(shape) :])
    images.show(grid | {"phase": "labels 1, 2" if len(result.percolation) > 2 else "label 1"})
    print(f"{result}\nThe design is {out / 'design.tif'}.")
    return targets.status(result, "design", "more --iterations, a smaller --feature-size")


def _design(options: argparse.Namespace) -> Any:
    from evoxels_nn.design import Design, Voxels

    torch.manual_seed(options.seed)  # for the weights of a generator
    if (options.shape is None) == (options.parametrisation is None):
        raise ValueError("Give either --shape, or a parametrisation in --config.")
    if options.shape is None:
        for name in ("feature_size", *targets.PER_AXIS):
            if getattr(options, name) is not None:
                flag = "--" + name.replace("_", "-")
                raise ValueError(f"{flag} goes with --shape. Set it in the config instead.")
        parametrisation = build(options.parametrisation)
    else:
        size = {} if options.feature_size is None else {"feature_size": options.feature_size}
        phases = min(len(options.fraction or [0]) + 1, 3)
        parametrisation = Voxels(options.shape, phases=phases, seed=options.seed, **size)
    solid = [float(label != 1) for label in range(parametrisation.phases)]
    asked = targets.objectives(options, len(options.shape or ()), options.spacing, None, solid)
    objectives = [*build(options.objectives or []), *asked]
    fraction = one_or_all(options.fraction)
    training = options.iterations, options.learning_rate, options.seed
    return Design(parametrisation, objectives, fraction, *training)
