"""Counts how often the 95% intervals of `measure` hold the true fraction and τ."""

from itertools import product

import numpy as np
import torch
from scipy import ndimage

import evoxels_nn as enn
from evoxels_nn.properties.geometry import scatter


def estimates(phase):
    """The fraction and τ along axis 0, each with the half-width of its interval."""
    solution, fraction = enn.EffectiveDiffusivity(rtol=1e-3).solve(phase), enn.VolumeFraction()
    tau = (fraction(phase) / solution.effective).item()
    parts = scatter.tortuosities_of_parts(phase, solution.concentration, 0, (1, 1, 1))
    return [
        [fraction(phase).item(), fraction.uncertainty(phase).item()],
        [tau, tau * scatter.uncertainty_from_parts(parts)],
    ]


def covered(samples, whole):
    """For the fraction and for τ: how many intervals hold the truth, and how many there are."""
    values, halves = np.array([estimates(sample) for sample in samples]).transpose(2, 0, 1)
    known, truth = np.isfinite(halves), np.array(estimates(whole))[:, 0]
    return np.stack([((abs(values - truth) <= halves) & known).sum(0), known.sum(0)], 1).tolist()


def random_fields(count=200, side=48, length=2.0, largest=200, seed=1):
    def draw(n):
        smooth = ndimage.gaussian_filter(random.standard_normal((n,) * 3), length, mode="wrap")
        return torch.tensor(smooth > 0).float()[None, None]

    random = np.random.default_rng(seed)
    return covered([draw(side + 8)[..., :side, :side, :side] for _ in range(count)], draw(largest))


def electrode_crops(label):
    phase = enn.datasets.load("electrode").tensor(phase=label)
    cuts = product([slice(start, start + 64) for start in range(0, 256, 64)], repeat=3)
    return covered([phase[..., *cut] for cut in cuts], phase)


if __name__ == "__main__":
    print("random fields", random_fields())
    for name, label in (("pores", 0), ("binder", 170), ("particles", 85)):
        print(name, electrode_crops(label))
