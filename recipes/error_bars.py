"""How often the 95% intervals of a fit hold the truth, over many draws of the noise.

python -m recipes.error_bars [--equations NAME ...] [--data frames projections] [--draws 100]

The noise is a share of each channel's range. "frames" are whole, and the fit is told nothing of
their noise. "projections" follow a noisy `start`, whose noise the fit is told.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch

import evoxels_nn as enn
from evoxels_nn.fields.tables import as_text
from evoxels_nn.training import CoefficientFit, Projection, TrajectoryData
from recipes.learn_from_measurements import fitted, series

FRAMES = 5
GUESS = 0.7  # of the truth


class Case(NamedTuple):
    equation: type[enn.Equation]
    truth: dict[str, float]
    first: Callable[[tuple[int, int], int], torch.Tensor]  # from a shape and a seed
    warm_up: float
    interval: float
    dt: float


def rough(shape, seed):
    return enn.synthetic.noise(shape, 0.5, 0.4, seed=seed).tensor()


def discs(shape, seed):
    return enn.synthetic.spheres(shape, 0.3, 4, seed=seed).tensor().float()


def spots(shape, seed):
    return torch.cat([1 - 0.5 * discs(shape, seed), 0.5 * discs(shape, seed)], 1)


CASES = {
    "diffusion": Case(enn.ReactionDiffusion, {"diffusivity": 0.1}, rough, 15, 2.0, 2.0),
    "allen_cahn": Case(enn.AllenCahn, {"mobility": 0.15}, discs, 4, 3.0, 0.5),
    "cahn_hilliard": Case(
        enn.CahnHilliard, {"diffusivity": 1.0, "epsilon": 3.0}, rough, 20, 3.0, 0.125
    ),
    "gray_scott": Case(enn.GrayScott, {"feed": 0.055, "kill": 0.117}, spots, 10, 6.0, 0.5),
}


def true_states(case, side, seed):
    """From a solver of higher order with smaller steps, so that the fit's own error counts."""
    fine = enn.ETDRK(case.equation(**case.truth), case.dt / 5, order=4, compiled=False)
    start = enn.Rollout(fine, round(case.warm_up / fine.dt))(case.first((side, side), seed))
    return series(fine, start, FRAMES - 1, case.interval)


def with_noise(values, level, random):
    """Of `(time, channels, *space)`, and the noise's size in each channel."""
    by_channel = values.transpose(0, 1).flatten(1)
    sizes = level * (by_channel.amax(1) - by_channel.amin(1))
    noise = torch.randn(values.shape, generator=random)
    return values + noise * sizes.view(-1, *[1] * (values.ndim - 2)), sizes.tolist()


def one_fit(case, states, times, kind, level, random, optimizer):
    """Its `Uncertainty`, and whether it warned."""
    options = {"optimizer": optimizer}
    if kind == "projections":
        start, sizes = with_noise(states[:1], level, random)
        options |= {"observe": Projection(0), "start": start, "start_time": 0, "start_noise": sizes}
        states, times = states[1:].mean(2), times[1:]
    data = TrajectoryData(with_noise(states, level, random)[0][None], times=times)
    pde = case.equation(**{name: GUESS * value for name, value in case.truth.items()})
    fit = CoefficientFit(enn.ETDRK(pde, case.dt), list(case.truth), **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", enn.AccuracyWarning)
        found = fitted(fit, data)
    return found, [str(w.message) for w in caught if w.category is enn.AccuracyWarning]


def coverage(equation, kind, level, draws=100, side=32, seed=0, optimizer="lm"):
    """A row for each coefficient. "width" is the interval's over the one that the scatter needs."""
    case, began = CASES[equation], time.perf_counter()
    states, times = true_states(case, side, seed)
    random = torch.Generator().manual_seed(1000 * seed + round(100 * level))
    results = [one_fit(case, states, times, kind, level, random, optimizer) for _ in range(draws)]
    warned = torch.tensor([bool(messages) for _, messages in results])
    rows = []
    for name, truth in case.truth.items():
        columns = [[x.values[name], x.errors[name], *x.intervals[name]] for x, _ in results]
        value, error, low, high = torch.tensor(columns).T
        held = (low <= truth) & (truth <= high)
        rows.append(
            {"equation": equation, "data": kind, "noise": level, "coefficient": name}
            | {"held": int(held.sum()), "warned": int(warned.sum())}
            | {"silent misses": int((~held & ~warned).sum())}
            | {"scatter": round(float(value.std()) / truth, 4)}
            | {"bias / scatter": round(float((value.mean() - truth) / value.std()), 2)}
            | {"error / scatter": round(float(error.median() / value.std()), 2)}
            | {"width": round(float((high - low).median() / (2 * 1.96 * value.std())), 2)}
            | {"seconds per fit": round((time.perf_counter() - began) / draws, 2)}
        )
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--equations", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--data", nargs="+", default=["frames", "projections"])
    parser.add_argument("--noise", nargs="+", type=float, default=[0.01, 0.03, 0.1])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0, help="of the structure and of the noise")
    parser.add_argument("--optimizer", default="lm")
    options = parser.parse_args()
    rest = options.draws, options.side, options.seed, options.optimizer
    for chosen in product(options.equations, options.data, options.noise):
        print(as_text(coverage(*chosen, *rest)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
