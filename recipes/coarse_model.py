"""Learns coefficients for a coarser grid, and holds them against every plain solver at equal time.

python -m recipes.coarse_model

The curves of error against time go to runs/coarse_model.
"""

import json
import math
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch.nn.functional import avg_pool3d

import evoxels_nn as enn
from evoxels_nn.backend.compile.patches import STORED_KERNELS, given_up
from recipes.benchmarks.clock import race
from recipes.common import fit_and_test, make_data, report

WARMUP, SPAN = 100, 200  # in time units, as in the training data
MODEL_STEPS = (40.0, 20.0, 10.0)  # each gets coefficients of its own; the config has the first
WIDTHS = (1.0, 0.75, 0.625, 0.5, 0.375)  # of the plain solvers' grids, against the fine one
STEPS = (2, 3, 5, 7, 10, 14, 20, 30, 45, 70, 100, 150, 200)
BY_HAND = "ETDRK2 with stabiliser=0.5"  # shows what is gained without learning
# RungeKutta and the explicit Adaptive need hundreds of steps here, on any of these grids.
FAMILIES = {
    "IMEX": enn.IMEX,
    "ETDRK1": partial(enn.ETDRK, order=1),
    "ETDRK2": partial(enn.ETDRK, order=2),
    "ETDRK4": partial(enn.ETDRK, order=4),
    "RKC1": partial(enn.RKC, order=1),
    "RKC2": partial(enn.RKC, order=2),
    BY_HAND: partial(enn.ETDRK, stabiliser=0.5),
}
TOLERANCES = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3)
SLOWEST = 6.0  # in times of the model; a family ends with its first run beyond that


def held_out(side, count, fine_dt):
    """Starts that no training has seen, on the fine grid, and the coarse means of their ends."""
    random = torch.Generator().manual_seed(2)
    means = torch.linspace(0.45, 0.55, count).view(-1, 1, 1, 1, 1)
    noise = 0.1 * (2 * torch.rand(count, 1, *[side] * 3, generator=random) - 1)
    step = enn.ETDRK(enn.CahnHilliard(), fine_dt)
    first, last = round(WARMUP / fine_dt), round((WARMUP + SPAN) / fine_dt)
    start, end = enn.Rollout(step, last, at=[first, last])(means + noise).unbind(1)
    return start, avg_pool3d(end, 2)


def resampled(u, side):
    """With the waves that both grids hold."""
    for dim in (2, 3, 4):
        u = torch.fft.irfft(torch.fft.rfft(u, dim=dim, norm="forward"), side, dim, norm="forward")
    return u.contiguous()


def error_of(end, truth):
    errors = (end - truth).flatten(1).square().mean(1).sqrt() / truth.flatten(1).std(1)
    return errors.mean().item()


def plain_layers(spacing, compiled):
    """By family, from the cheapest to the dearest."""
    pde = enn.CahnHilliard(spacing=spacing)
    for name, make in FAMILIES.items():
        steps = [make(pde, SPAN / n, compiled=compiled) for n in STEPS]
        yield (
            name,
            [enn.Rollout(s, n, check=False) for s, n in zip(steps, STEPS, strict=True)],
        )
    make = partial(enn.Adaptive, pde, SPAN, "bdf2", compiled=compiled)
    yield "BDF2", [enn.Rollout(make(rtol=rtol), 1, check=False) for rtol in TOLERANCES]


def curves(start, truth, models, compiled):
    """Each family's (time, error). Times are in units of the config's model, timed beside each."""
    side, coarse = start.shape[-1], avg_pool3d(start, 2)
    yardstick = partial(models[0], coarse)

    def point(layer, u, finish):
        seconds, _, ends = race({"it": partial(layer, u), "yardstick": yardstick}, 9)
        return seconds["it"] / seconds["yardstick"], error_of(finish(ends["it"]), truth)

    found = {"learned": [point(model, coarse, torch.clone) for model in models]}
    # Moving between the grids is not timed. On the model's own grid, both ways of it count.
    grids = {"block means": (coarse, torch.clone)}
    for n in (round(share * side) for share in WIDTHS):
        grids[f"{n}³"] = resampled(start, n), lambda u: avg_pool3d(resampled(u, side), 2)
    for grid, (u, finish) in grids.items():
        for name, layers in plain_layers(side / u.shape[-1], compiled):
            points = found[f"{name}, {grid}"] = []
            for layer in layers:
                try:
                    points.append(point(layer, u, finish))
                except (ValueError, enn.NonFiniteError, enn.ConvergenceError):  # too long a step
                    continue
                if points[-1][0] > SLOWEST:
                    break
    return {name: [p for p in points if math.isfinite(p[1])] for name, points in found.items()}


def best_within(time, families):
    """The least error and its family. Between two runs of a family, it is interpolated."""
    errors = []
    for name, points in families.items():
        errors += [(error, name) for taken, error in points if taken <= time]
        for (t0, e0), (t1, e1) in pairwise(sorted(points)):
            if t0 < time < t1:
                errors.append((e0 * (e1 / e0) ** (math.log(time / t0) / math.log(t1 / t0)), name))
    return min(errors, default=(math.inf, "none"))


def rivals(found, by_hand=False):
    others = {name: points for name, points in found.items() if name != "learned"}
    return {name: points for name, points in others.items() if (BY_HAND in name) == by_hand}


def draw(results, path):
    figure = Figure(figsize=(5.5 * len(results), 4.2), layout="constrained")
    panels = figure.subplots(1, len(results), squeeze=False)[0]
    for axes, (side, found) in zip(panels, results.items(), strict=True):
        plain, tuned = rivals(found), rivals(found, by_hand=True)
        for points in filter(None, plain.values()):
            axes.loglog(*zip(*points, strict=True), ".-", color="0.8", linewidth=0.7)
        times = torch.logspace(-0.4, math.log10(SLOWEST), 60).tolist()
        axes.loglog(
            times, [best_within(t, plain)[0] for t in times], "k", label="best plain solver"
        )
        axes.loglog(times, [best_within(t, tuned)[0] for t in times], "k:", label=BY_HAND)
        axes.loglog(*zip(*found["learned"], strict=True), "o-", label="learned coefficients")
        axes.set(title=f"{side}³", xlabel="time ÷ the model's", ylabel="nrmse", ylim=(0.01, 1))
        axes.legend()
    figure.savefig(path)


def run(out="runs/coarse_model", sides=(32, 64), fine_dt=0.25, data=(), fit=(), compiled=True):
    path, models = make_data("coarse_grid", out, data), []
    for dt in MODEL_STEPS:
        trained = fit_and_test("coarse_grid", path, out, [f"--model.step.dt={dt}", *fit])[0].model
        report(f"dt = {dt:g}", {name: float(x) for name, x in trained.learned().items()})
        trained.step.compiled = compiled
        models.append(enn.Rollout(trained.step, round(SPAN / dt), check=False))
    results, ratios = {}, {}
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", enn.AccuracyWarning)  # of the plain solvers' longest steps
        for side in sides:
            start, truth = held_out(side, 16 if side <= 32 else 4, fine_dt)
            found = results[side] = curves(start, truth, models, compiled)
            plain, tuned = rivals(found), rivals(found, by_hand=True)
            for dt, (time, error) in zip(MODEL_STEPS, found["learned"], strict=True):
                best, name = best_within(time, plain)
                ratios[side, dt] = error / best
                figures = {"time": time, "nrmse": error, name: best, "ratio": error / best}
                figures["by hand"] = best_within(time, tuned)[0]
                report(f"{side}³, dt = {dt:g}", figures)
    Path(out, "curves.json").write_text(json.dumps(results, indent=1))
    draw(results, Path(out, "curves.png"))
    return ratios


if __name__ == "__main__":
    given_up.add(STORED_KERNELS.name)  # as for the benchmarks
    run()
