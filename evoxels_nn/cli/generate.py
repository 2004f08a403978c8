"""Write seeded trajectories to HDF5, for fit to train on.

The config holds the arguments of evoxels_nn.training.generate; configs/data/ has examples.

example:
  evoxels-nn generate --config configs/data/cahn_hilliard.yaml
"""

from collections.abc import Sequence
from pathlib import Path

from evoxels_nn.cli.config import call
from evoxels_nn.cli.options import Parser, claim, settings_of


def main(argv: Sequence[str]) -> int:
    parser = Parser("generate", __doc__, sections=("step", "initial", "parameters", "predictors"))
    parser.add_output_options(kind="FILE")
    add = parser.add_argument
    add("--shape", nargs="+", type=int, metavar="N", help="the grid")
    add("--trajectories", type=int, help="how many")
    add("--frames", type=int, help="per trajectory")
    add("--every", type=int, help="the steps between frames")
    add("--warmup", type=int, help="the steps before the first frame")
    add("--startup", type=int, help="graded first steps, for sharp starts")
    add("--image", help="a scan to crop, for the config's predictors")
    add("--noise", type=float, help="the standard deviation of noise on the frames")
    add("--seed", type=int, help="fixes everything")
    add("--batch-size", type=int, help="how many trajectories run at once")
    options = parser.read(argv, ["config", "out", "shape"])
    if options.step is None:
        raise ValueError("The config has no step. Copy one from configs/data/.")
    if not options.overwrite:
        claim([Path(options.out)], overwrite=False)
    from evoxels_nn.training import generate

    call(
        generate,
        settings_of(options) | {"path": options.out, "device": options.device, "progress": True},
    )
    print(f"The trajectories are in {options.out}.")
    return 0
