"""Recovers known coefficients and laws from noisy frames, and reports the relative errors.

python -m recipes.learn_coefficients [CASE ...]
"""

import sys
import time

import torch

import evoxels_nn as enn
from recipes.common import fit_and_test, make_data, report, rms

PHASES = torch.tensor([1.0, 0.3, 0.05])


def _scalars(**truth):
    return lambda run: {
        name: value.item() / truth[name] - 1 for name, value in run.model.learned().items()
    }


def _laws(run):
    """Evenly over the range that the held-out frames visit. The level of μ has no effect."""
    seen = torch.cat([window["frames"] for window in run.datamodule.test])
    u, pde = torch.linspace(seen.min(), seen.max(), 200), run.model.step.pde
    true_mu, mu = enn.laws.RegularSolution(3.0).derivative(u), pde.free_energy.derivative(u)
    true_mu, mu = true_mu - true_mu.mean(), mu - mu.mean()
    return {
        "from": u[0].item(),
        "to": u[-1].item(),
        "chemical potential": rms(mu - true_mu) / rms(true_mu),
        "mobility": rms(pde.mobility(u) - u * (1 - u)) / rms(u * (1 - u)),
    }


def _three_phases(run):
    errors = run.model.predictors["diffusivity"].values / PHASES - 1
    return {f"phase {label}": error for label, error in enumerate(errors.tolist())}


def _field(run):
    images = torch.stack([window["image"] for window in run.datamodule.test])
    truth = PHASES[images.long()]
    return {"field": rms(run.model.predictors["diffusivity"](images) - truth) / rms(truth)}


CASES = {  # the data, and how to judge the fit
    "cahn_hilliard": ("cahn_hilliard", _scalars(diffusivity=1.0, epsilon=3.0)),
    "gray_scott": ("gray_scott", _scalars(feed=0.055, kill=0.117)),
    "laws": ("laws", _laws),
    "three_phases": ("three_phases", _three_phases),
    "diffusivity_network": ("three_phases", _field),
}


def learn(name, out="runs", data_options=(), fit_options=()):
    (data, judge), began = CASES[name], time.perf_counter()
    run, metrics = fit_and_test(name, make_data(data, out, data_options), out, fit_options)
    held_out = {key: metrics[key] for key in ("nrmse", "persistence_nrmse")}
    return report(name, judge(run) | held_out | {"seconds": time.perf_counter() - began})


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        learn(case)
