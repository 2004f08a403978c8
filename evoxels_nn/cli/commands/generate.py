"""Write seeded trajectories to HDF5, for fit to train on.

The config holds the arguments of evoxels_nn.training.generate; configs/data/ has examples.

example:
  evoxels-nn generate --config configs/data/cahn_hilliard.yaml
"""

from collections.abc import Sequence
from pathlib import Path

from evoxels_nn.cli import images, values
from evoxels_nn.cli.config import build, call
from evoxels_nn.cli.outputs import add_output_options, claim, settings_of
from evoxels_nn.cli.parser import Parser, add_list
from evoxels_nn.cli.terminal import shows_progress
from evoxels_nn.fields.tables import describe_grid
from evoxels_nn.inputs import per_axis


def main(argv: Sequence[str]) -> int:
    parser = Parser("generate", __doc__, sections=("step", "initial", "parameters", "predictors"))
    add_output_options(parser, kind="FILE")
    add = parser.add_argument
    add_list(parser, "--shape", values.wholes, "N", "the grid")
    add("--trajectories", type=int, help="how many")
    add("--frames", type=int, help="per trajectory")
    add("--every", type=int, help="the steps between frames")
    add("--warmup", type=int, help="the steps before the first frame")
    add("--startup", type=int, help="graded first steps, for sharp starts")
    add("--image", type=values.path, help="a scan to crop, for the config's predictors")
    add("--noise", type=float, help="the standard deviation of noise on the frames")
    add("--seed", type=int, help="fixes everything")
    add("--batch-size", type=int, help="how many trajectories run at once")
    add("--coarsen", type=int, help="store the means over blocks of so many voxels per axis")
    options = parser.read(argv, ["config", "out", "shape"])
    if options.step is None:
        raise ValueError("The config has no step. Copy one from configs/data/.")
    claim([Path(options.out)], options)
    from evoxels_nn.training import generate

    step = build(options.step)
    spacing = per_axis(getattr(getattr(step, "pde", None), "spacing", 1.0), len(options.shape))
    images.show(describe_grid(options.shape, spacing, None))
    fixed = {
        "step": step,
        "path": options.out,
        "device": options.device,
        "progress": shows_progress(),
    }
    call(generate, settings_of(options) | fixed)
    print(f"The trajectories are in {options.out}.")
    return 0
