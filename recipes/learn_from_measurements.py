"""Coefficients from projections and curves with 1% noise.

python -m recipes.learn_from_measurements [projections area voltage passes]
"""

import sys
import time

import torch

import evoxels_nn as enn
from evoxels_nn.cli.config import build, read_config
from evoxels_nn.training import CoefficientFit, Projection, TrajectoryData
from evoxels_nn.training.trainer import plain_trainer, quiet_lightning
from recipes.common import make_data, report

TRUTH = {"diffusivity": 1.0, "epsilon": 3.0, "rate_constant": 0.01}


def noisy(values, seed=0):
    """The noise is 1% of the values' rms."""
    noise = torch.randn(values.shape, generator=torch.Generator().manual_seed(seed))
    return values + 0.01 * values.square().mean().sqrt() * noise


def series(step, start, count, interval):
    """The states at 0, `interval`, …, as `(count + 1, channels, *space)`, and their times."""
    every = round(interval / step.dt)
    later = enn.Rollout(step, count * every, every=every)(start)
    return torch.cat([start, later[0]]), [interval * k for k in range(count + 1)]


def separating(shape, count, interval, dt=0.1):
    """From a fourth-order solver with small steps, so that the fit's own errors count."""
    fine = enn.ETDRK(enn.CahnHilliard(), dt, order=4)
    start = enn.Rollout(fine, round(20 / dt))(enn.synthetic.noise(shape, 0.5, 0.25).tensor())
    return series(fine, start, count, interval)


def fitted(fit, data, epochs=3):
    with quiet_lightning():
        plain_trainer(epochs, "cpu", False).fit(fit, data)
    return fit.uncertainty()


def _errors(name, fit, data):
    began, found = time.perf_counter(), fitted(fit, data)
    print(found)
    figures = {n: value / TRUTH[n] - 1 for n, value in found.values.items()}
    return report(name, figures | {"seconds": time.perf_counter() - began})


def projections(side=32, **options):
    states, times = separating([side] * 3, 6, 5.0, **options)
    step = enn.ETDRK(enn.CahnHilliard(epsilon=6.0, diffusivity=0.5), 0.5)
    learn = ["diffusivity", "epsilon"]
    fit = CoefficientFit(step, learn, optimizer="lm", observe=Projection(0), start=states[:1])
    return _errors("projections", fit, TrajectoryData(noisy(states.mean(2))[None], times=times))


def area(side=32, count=100, **options):
    states, times = separating([side] * 3, count, 1.0, **options)
    step, measure = (
        enn.ETDRK(enn.CahnHilliard(diffusivity=0.5), 0.5),
        enn.SurfaceArea(periodic=True),
    )
    fit = CoefficientFit(step, ["diffusivity"], optimizer="lm", observe=measure, start=states[:1])
    return _errors("area", fit, TrajectoryData(noisy(measure(states))[None], times=times))


def voltage(side=32, count=40):
    solid = enn.synthetic.spheres((side, side), 0.4, 5).tensor()
    true = enn.Intercalation(solid, current=0.004)
    states, times = series(enn.RKC(true, 0.25), 0.02 * solid, count, 4.0)
    step = enn.RKC(enn.Intercalation(solid, current=0.004, rate_constant=0.03), 2.0)
    fit = CoefficientFit(
        step, ["rate_constant"], optimizer="lm", observe="voltage", start=states[:1]
    )
    return _errors("voltage", fit, TrajectoryData(noisy(true.voltage(states))[None], times=times))


class CountingFit(CoefficientFit):
    """Notes the coefficients of each pass over the data."""

    def on_train_start(self):
        self.trail = []

    def residuals(self, batch):
        self.trail.append(torch.stack([*self.learned().values()]))
        return super().residuals(batch)

    def on_train_end(self):
        """Without the passes that judge the result."""


def passes(out="runs", data_options=()):
    """The forward passes on the `cahn_hilliard` config. Each of L-BFGS has a backward pass too."""
    config, figures = read_config("configs/cahn_hilliard.yaml"), {}
    source = make_data("cahn_hilliard", out, data_options)
    for optimizer in ("lm", "lbfgs"):
        arguments = build(config["model"]["init_args"]) | {"optimizer": optimizer}
        fit, data = CountingFit(**arguments), TrajectoryData(**config["data"] | {"source": source})
        with quiet_lightning():
            plain_trainer(config["trainer"]["max_epochs"], "cpu", False).fit(fit, data)
        result = torch.stack([*fit.learned().values()])
        near = ((torch.stack(fit.trail) / result - 1).abs() < 1e-3).all(1)
        figures[f"{optimizer} in all"] = len(fit.trail)
        figures[f"{optimizer} to within 0.1%"] = int(near.nonzero()[0]) + 1
        figures |= {f"{optimizer} {n}": v.item() / TRUTH[n] - 1 for n, v in fit.learned().items()}
    return report("passes", figures)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ("projections", "area", "voltage", "passes"):
        globals()[chosen]()
