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
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from evoxels_nn import properties
from evoxels_nn.cli import images, values
from evoxels_nn.cli.config import build, read_config, write_config
from evoxels_nn.cli.outputs import (
    add_figure_option,
    add_output_options,
    check_same_run,
    claim,
    figures_of,
    settings_of,
)
from evoxels_nn.cli.parser import Listed, Parser, one_or_all
from evoxels_nn.inputs import as_spacing


def main(argv: Sequence[str]) -> int:
    parser = Parser("design", __doc__, sections=("parametrisation", "objectives"))
    add = parser.add_argument
    add("--shape", action=Listed, read=values.wholes, metavar="N", help="the grid, in 2D or 3D")
    add(
        "--fraction",
        action=Listed,
        read=values.decimals,
        metavar="F",
        help="of label 1 (and of label 2)",
    )
    add(
        "--tortuosity",
        action=Listed,
        read=values.decimals,
        metavar="TAU",
        help="for all axes, or for each",
    )
    add(
        "--young",
        action=Listed,
        read=values.decimals,
        metavar="E",
        help="of all but label 1, as a share of the solid's own; for all axes, or for each",
    )
    add(
        "--permeability",
        action=Listed,
        read=values.decimals,
        metavar="K",
        help="of label 1, in (unit of spacing)²; for all axes, or for each",
    )
    add("--surface-area", type=float, help="per volume, in 1/(unit of spacing)")
    add("--feature-size", type=float, help="the thinnest features, in voxels (4)")
    add("--tolerance", type=float, default=0.02, help="the relative error allowed (%(default)g)")
    add("--iterations", type=int, default=200, help="the most to run (%(default)s)")
    add("--learning-rate", type=float, help="by default the parametrisation's own")
    add("--seed", type=int, default=0, help="fixes the run (%(default)s)")
    add(
        "--spacing",
        action=Listed,
        read=values.lengths,
        metavar="H",
        help="the voxel size, such as 0.4um (1)",
    )
    add("--unit", help="of --spacing, for the saved files")
    add_output_options(parser, resumable=True)
    add_figure_option(parser)
    options = parser.read(argv, ["out"])
    if len(options.spacing or []) > 1:
        raise ValueError("A design has cubic voxels. Give one --spacing.")
    options.spacing = as_spacing(one_or_all(options.spacing or [1.0]))
    from evoxels_nn.design.result import FILES
    from evoxels_nn.training.trainer import CHECKPOINT

    design, out, settings = _design(options), Path(options.out), settings_of(options)
    paths = [out / name for name in (*FILES, CHECKPOINT, "config.yaml")]
    earlier = claim(figures_of(paths, options), options)
    if options.resume and (out / "config.yaml").exists():
        check_same_run(read_config(out / "config.yaml"), settings, free=())
    elif options.resume and earlier:
        raise FileExistsError(f"{out} has results but no config.yaml. Pass --overwrite instead.")
    else:
        (out / CHECKPOINT).unlink(missing_ok=True)
    write_config(out / "config.yaml", settings)
    result = design.run(out, options.resume, options.device, progress=True)
    result.save(out, options.spacing, options.unit, options.figures or ())
    if not result.variables:
        (out / "variables.csv").unlink(missing_ok=True)
    shape = result.labels.shape[2:]
    grid = images.describe_grid(
        shape, [options.spacing] * len(shape), options.unit, "zyx"[-len(shape) :]
    )
    images.show(grid | {"phase": "labels 1, 2" if len(result.percolation) > 2 else "label 1"})
    print(f"{result}\nThe design is {out / 'design.tif'}.")
    if not result.met:
        missed = ", ".join(row.name for row in result.rows if not row.met)
        print(
            f"evoxels-nn design: the target was missed for {missed}; the best design is kept. "
            "Try more --iterations, a smaller --feature-size, another --seed or a milder target.",
            file=sys.stderr,
        )
    return 0 if result.met else 1


def _design(options: argparse.Namespace) -> Any:
    from evoxels_nn.design import Design, Voxels

    torch.manual_seed(options.seed)  # for the weights of a generator
    if (options.shape is None) == (options.parametrisation is None):
        raise ValueError("Give either --shape, or a parametrisation in --config.")
    if options.shape is None:
        for name in ("feature_size", "tortuosity", "young", "permeability"):
            if getattr(options, name) is not None:
                flag = "--" + name.replace("_", "-")
                raise ValueError(f"{flag} goes with --shape. Set it in the config instead.")
        parametrisation = build(options.parametrisation)
    else:
        size = {} if options.feature_size is None else {"feature_size": options.feature_size}
        phases = min(len(options.fraction or [0]) + 1, 3)
        parametrisation = Voxels(options.shape, phases=phases, seed=options.seed, **size)
    objectives = [*build(options.objectives or []), *_targets(options, parametrisation.phases)]
    fraction = one_or_all(options.fraction)
    return Design(
        parametrisation,
        objectives,
        fraction,
        options.iterations,
        options.learning_rate,
        options.seed,
    )


def _targets(options: argparse.Namespace, phases: int) -> Iterator[Any]:
    from evoxels_nn.design import Match

    match = partial(Match, tolerance=options.tolerance)
    for axis, tau in enumerate(_per_axis(options, "tortuosity")):
        yield match(properties.Tortuosity(axis), tau)
    for axis, k in enumerate(_per_axis(options, "permeability")):
        yield match(properties.Permeability(axis, options.spacing), k)
    if moduli := _per_axis(options, "young"):
        solid = [float(label != 1) for label in range(phases)]
        yield match(properties.ElasticConstant("young", None), moduli, values=solid)
    if options.surface_area is not None:
        yield match(properties.SurfaceArea(options.spacing), options.surface_area)


def _per_axis(options: argparse.Namespace, name: str) -> list[float]:
    if not (given := getattr(options, name)):
        return []
    if len(given) not in (1, ndim := len(options.shape)):
        raise ValueError(f"--{name} takes one value, or {ndim}: one per axis.")
    return given * (ndim // len(given))
