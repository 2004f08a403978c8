"""A learned permeability against the solver, on new structures of the kind that it knows.

python -m recipes.benchmarks.learned_property [CHECKPOINT]
"""

import sys
import warnings
from functools import partial

import torch

import evoxels_nn as enn
from recipes.benchmarks.clock import race
from recipes.common import report


def _in_batches(layer, structures, size):
    return torch.cat([layer(batch) for batch in structures.split(size)])


@torch.no_grad()
def speed(surrogate, count=16, repeats=5):
    shape, fractions = surrogate.shape.tolist(), torch.linspace(0.4, 0.7, count).tolist()
    made = [enn.synthetic.gaussian_field(shape, f, 2.5, k) for k, f in enumerate(fractions)]
    structures = torch.cat([fields.tensor() for fields in made])
    runs = {
        "solver": partial(_in_batches, surrogate.layer, structures, 1),
        "one at a time": partial(_in_batches, surrogate, structures, 1),
        "in one batch": partial(_in_batches, surrogate, structures, count),
    }
    with warnings.catch_warnings(action="ignore"):
        seconds = race(runs, repeats)[0]
    figures = {f"speed-up, {name}": seconds["solver"] / seconds[name] for name in list(runs)[1:]}
    return report("permeability", figures | {"solver, ms": 1e3 * seconds["solver"] / count})


if __name__ == "__main__":
    path = sys.argv[1] if sys.argv[1:] else "runs/permeability/last.ckpt"
    speed(enn.training.PropertyFit.load_from_checkpoint(path).surrogate)
