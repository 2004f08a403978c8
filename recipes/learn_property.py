"""Trains a network for the permeability, with and without gradient labels, and tries it out.

python -m recipes.learn_property

`python -m recipes.benchmarks.learned_property` then times it.
"""

import time
import warnings
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

import evoxels_nn as enn
from evoxels_nn.cli.commands import train
from evoxels_nn.design import Design, Match, Voxels
from evoxels_nn.training import draws
from recipes.common import report

SCANS = {"sample:nmc_cathode": 0, "sample:electrode": 0, "sample:sofc_anode": 0}  # and their pores
CROPS = 60


def _crops(name, shape):
    scan, random = (
        enn.VoxelFields.load(name).tensor(phase=SCANS[name]),
        np.random.default_rng(0),
    )
    return torch.cat([draws.crop(scan, shape, random) for _ in range(CROPS)])


@torch.no_grad()
def _on_scan(surrogate, crops):
    truth = surrogate.layer(crops)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        guess = torch.cat([surrogate(crop[None]) for crop in crops])
    return (guess / truth - 1)[truth > 0].abs().median().item(), len(caught) / len(crops)


def _alignment(surrogate, samples):
    """The cosine between the network's gradient and the solver's, over blocks of 4³."""
    batch = torch.utils.data.default_collate([samples[k] for k in range(len(samples))])
    structures = batch["structure"].requires_grad_()
    (slope,) = torch.autograd.grad(surrogate.estimate(structures).log().sum(), structures)
    ours, theirs = (functional.avg_pool3d(x, 4).flatten(1) for x in (slope, batch["gradient"]))
    return functional.cosine_similarity(1e4 * ours, theirs).median().item()


def learn(name, out="runs", options=()):
    began = time.perf_counter()
    places = [
        f"--data.path={Path(out, 'data', 'permeability.h5')}",
        f"--checkpoint.dirpath={Path(out, name)}",
    ]
    places += [f"--trainer.logger.save_dir={out}", f"--trainer.logger.name={name}"]
    run = train.run(["fit", "--config", "configs/permeability.yaml", *places, *options])
    figures, surrogate = {"seconds": time.perf_counter() - began}, run.model.surrogate
    figures |= run.trainer.test(run.model, run.datamodule, verbose=False)[0]
    figures["cosine of the gradients"] = _alignment(surrogate, run.datamodule.test)
    for scan in SCANS:
        error, warned = _on_scan(surrogate, _crops(scan, run.datamodule.shape))
        figures |= {f"error on {scan}": error, f"warned on {scan}": warned}
    return surrogate, report(name, figures)


def design(surrogate, target=0.6, iterations=200):
    """The same design with the solver alone, and steered by the network."""
    figures = {}
    for name, layer in {"solver": surrogate.layer, "network": surrogate}.items():
        voxels, began = Voxels(surrogate.shape.tolist(), feature_size=8), time.perf_counter()
        result = Design(voxels, [Match(layer, target)], 0.5, iterations).run()
        figures[f"seconds with the {name}"] = time.perf_counter() - began
        figures[f"iterations with the {name}"] = len(result.history)
        value = surrogate.layer(result.labels.float()).item()
        figures[f"true error with the {name}"] = value / target - 1
    return report("design", figures)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Pores are too narrow")
    trained, _ = learn("permeability")
    learn("permeability_without_gradients", options=["--model.gradient_weight=0"])
    design(trained)
