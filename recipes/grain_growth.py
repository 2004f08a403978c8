"""GrainGrowth against the dense MultiPhaseField, and against the laws of growth in 2D.

python -m recipes.grain_growth [agreement gradients laws]
"""

import math
import sys

import numpy as np
import torch
from scipy import stats

import evoxels_nn as enn
from recipes.common import report


def evolved(pde, labels, steps, **given):
    return enn.Rollout(enn.RKC(pde, 0.5), steps, startup=3)(pde.from_labels(labels), **given)


@torch.no_grad()
def agreement(shape=(64, 64, 64), grains=100, steps=40):
    labels = enn.synthetic.voronoi(shape, grains).tensor()
    pdes = enn.GrainGrowth(), enn.MultiPhaseField(grains)
    listed, dense = (pde.to_labels(evolved(pde, labels, steps)) for pde in pdes)
    shares = {
        "changed": (dense != labels).double().mean(),
        "alike": (listed == dense).double().mean(),
    }
    return report("labels", shares)


def energies(angle, strength, a, b):
    return 1 - strength * torch.cos(2 * (angle[a] - angle[b])) ** 2


def gradients(shape=(160, 160), grains=100, steps=10):
    """Of a weighted sum of the grains' areas, by their orientations and by the anisotropy."""
    labels, random = enn.synthetic.voronoi(shape, grains).tensor(), torch.Generator().manual_seed(0)
    angle, weights = torch.rand(2, grains, generator=random)
    unknowns = angle.mul(math.pi).requires_grad_(), torch.tensor(0.3, requires_grad=True)
    ids, pde = torch.arange(grains), enn.GrainGrowth(gamma=lambda a, b: energies(*unknowns, a, b))
    found = []
    for run in (
        lambda: pde.fractions(evolved(pde, labels, steps), ids),
        lambda: _dense(labels, steps, energies(*unknowns, ids[:, None], ids)),
    ):
        found.append(torch.autograd.grad(run().flatten(2).sum(2)[0] @ weights, unknowns))
    errors = [((a - b).norm() / b.norm()).item() for a, b in zip(*found, strict=True)]
    return report("gradients", dict(zip(("orientations", "anisotropy"), errors, strict=True)))


def _dense(labels, steps, gamma):
    pde = enn.MultiPhaseField(len(gamma))
    layer = enn.Rollout(enn.RKC(pde, 0.5, compiled=False), steps, startup=3, checkpoint=True)
    return layer(pde.from_labels(labels), gamma=gamma)


def _areas(state, grains):
    phi, ids = state[0].chunk(2)
    return np.bincount(ids.clamp(min=0).long().flatten(), phi.flatten(), grains)


def _sides(labels, grains):
    pairs = torch.cat([torch.stack([labels, labels.roll(1, d)]).flatten(1) for d in (0, 1)], 1)
    pairs = pairs[:, pairs[0] != pairs[1]].sort(0).values.unique(dim=1)
    return np.bincount(pairs.flatten(), minlength=grains)


@torch.no_grad()
def laws(side=512, grains=1500, frames=30, every=10):
    """dA/dt = (π/3)·Mγ·(n − 6) for a grain with n sides."""
    pde, dt = enn.GrainGrowth(), 2.0
    start = pde.from_labels(enn.synthetic.voronoi((side, side), grains).tensor())
    areas, sides = [], []
    for state in enn.Rollout(enn.RKC(pde, dt), frames * every, every, startup=4).frames(start):
        areas.append(_areas(state, grains))
        sides.append(_sides(pde.to_labels(state)[0, 0], grains))
    areas, sides = np.array(areas)[frames // 5 :], np.array(sides)[frames // 5 :]
    mean_area = side**2 / (sides > 0).sum(1)
    rates, kept = np.diff(areas, axis=0) / (every * dt), (sides[1:] == sides[:-1]) & (sides[1:] > 0)
    figures = {
        "mean diameter in ε": 2 * math.sqrt(mean_area.mean() / math.pi) / pde.epsilon,
        "R² of the mean area": stats.linregress(range(len(areas)), mean_area).rvalue ** 2,
        "slope over theory": stats.linregress(sides[1:][kept], rates[kept]).slope / (math.pi / 3),
    }
    return report(f"{grains} grains", figures)


@torch.no_grad()
def square(width):
    """The rate of one grain with four sides, over the theory's. A quarter lies between mirrors."""
    x, y = torch.meshgrid(*[torch.arange(width * 3 // 4 + 8) + 0.5] * 2, indexing="ij")
    labels = torch.where(x.maximum(y) < width / 2, 0, 1 + (x > y))[None, None]
    pde, steps = enn.GrainGrowth(slots=4, bc="neumann"), width**2 // 20
    frames = enn.Rollout(enn.RKC(pde, 2.0), 2 * steps, steps, startup=4)(pde.from_labels(labels))
    shrinking = -4 * pde.fractions(frames[0], [0]).flatten(1).sum(1).diff().item() / (2 * steps)
    return shrinking / (2 * math.pi / 3)


def sizes():
    report("one grain, by its width", {width: square(width) for width in (24, 48, 96)})
    laws()
    laws(512, 120, every=20)


if __name__ == "__main__":
    for case in sys.argv[1:] or ("agreement", "gradients", "laws"):
        {"agreement": agreement, "gradients": gradients, "laws": sizes}[case]()
