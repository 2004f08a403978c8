"""Trains surrogates, and holds them against the plain solver.

python -m recipes.train_surrogates [missing_physics unet hybrid fno hybrid_3d]
"""

import sys
import time
import warnings
from functools import partial

import torch
from torch.utils.data import default_collate

import evoxels_nn as enn
from evoxels_nn.training import CoefficientFit, TrajectoryData
from evoxels_nn.training.trainer import plain_trainer, quiet_lightning
from recipes.benchmarks.clock import race
from recipes.common import fit_and_test, make_data, report

CASES = {
    "unet": "coarsening",
    "hybrid": "coarsening",
    "fno": "coarsening",
    "hybrid_3d": "coarsening_3d",
}


def _beside_solver(step, start, truth, given):
    """The plain solver's error with one step per jump, and its time at the surrogate's error."""
    jumps = truth.shape[1]

    def error(layer):
        end = layer(start, **given)
        return (
            enn.training.horizon_metrics(end[:, None], truth[:, -1:], start)["nrmse"].mean().item()
        )

    def solver(substeps, compiled=False):
        imex = enn.IMEX(enn.CahnHilliard(), step.dt / substeps, compiled)
        return enn.Rollout(imex, jumps * substeps, check=False)

    surrogate = enn.Rollout(step, jumps, check=False)
    goal = error(surrogate)
    substeps = next(
        (n for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48) if error(solver(n)) <= goal), 64
    )
    layers = {"surrogate": surrogate, "solver": solver(substeps, start.numel() > 1e4)}
    seconds = race({key: partial(layer, start, **given) for key, layer in layers.items()}, 3)[0]
    return {
        "uncorrected solver nrmse": error(solver(1)),
        "solver steps per jump at equal error": substeps,
        "surrogate time / solver time": seconds["surrogate"] / seconds["solver"],
    }


def _long_and_large(step, start, given, jumps):
    frames = enn.Rollout(step, jumps, every=1, check=False)(start, **given)
    drift = (frames.double().flatten(2).mean(2) - start.double().flatten(1).mean(1)[:, None]).abs()
    figures = {f"{jumps} jumps: low": frames.min(), "high": frames.max(), "mass drift": drift.max()}
    if start.ndim == 4 and not isinstance(step.network, enn.networks.FNO):
        noise = enn.synthetic.noise([4 * n for n in start.shape[2:]], amplitude=0.1).tensor()
        fine = enn.ETDRK(enn.CahnHilliard(), step.dt / 80, compiled=False)
        large = enn.Rollout(fine, 320)(noise)
        truth = enn.Rollout(fine, 800)(large)[:, None]
        guess = enn.Rollout(step, 10)(large, diffusivity=1.0)[:, None]
        metrics = enn.training.horizon_metrics(guess, truth, large)
        figures |= {f"4× wider {key}": metrics[key] for key in ("nrmse", "persistence_nrmse")}
    return {key: value.item() for key, value in figures.items()}


def train(name, out="runs", data_options=(), fit_options=(), jumps=200):
    began = time.perf_counter()
    run, metrics = fit_and_test(name, make_data(CASES[name], out, data_options), out, fit_options)
    metrics["seconds"] = time.perf_counter() - began
    step, batch = run.model.step, default_collate(list(run.datamodule.test))
    start, given = batch["frames"][:, 0], batch["parameters"]
    with torch.no_grad():
        metrics |= _beside_solver(step, start, batch["frames"][:, 1:], given)
        metrics |= _long_and_large(step, start[:8], {k: v[:8] for k, v in given.items()}, jumps)
    return report(name, metrics)


def missing_physics(out="runs", data_options=(), fit_options=(), repeats=10):
    """The hybrid against plain Cahn–Hilliard with D, ε and its wells fitted to the same data."""
    source = make_data("ohta_kawasaki", out, data_options)
    began = time.perf_counter()
    run, metrics = fit_and_test("missing_physics", source, out, fit_options)
    figures = {"hybrid": metrics["nrmse"], "persistence": metrics["persistence_nrmse"]}
    figures["seconds"], horizon = time.perf_counter() - began, run.datamodule.horizon
    for window in (3, horizon + 1):  # as the hybrid was trained, and as it is tested
        data = TrajectoryData(source, window=window, horizon=horizon, batch_size=256)
        step = enn.ETDRK(enn.CahnHilliard(free_energy=enn.laws.DoubleWell()), 1.0)
        fit = CoefficientFit(step, ["diffusivity", "epsilon"], optimizer="lm")
        with quiet_lightning(), warnings.catch_warnings(action="ignore"):
            trainer = plain_trainer(2, "cpu", False)
            trainer.fit(fit, data)
            error = trainer.test(fit, data, verbose=False)[0]["test/nrmse"]
        figures[f"solver fitted on windows of {window}"] = error
    start = default_collate(list(run.datamodule.test))["frames"][:, 0]
    with torch.no_grad():
        frames = enn.Rollout(run.model.step, repeats * horizon, every=1)(start)
    figures |= {"low": frames.min().item(), "high": frames.max().item()}
    return report("missing physics", figures)


if __name__ == "__main__":
    for case in sys.argv[1:] or ("missing_physics", *CASES):
        missing_physics() if case == "missing_physics" else train(case)
