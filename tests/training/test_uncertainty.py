"""Error bars, against textbook formulas and against repeated experiments."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

import evoxels_nn as enn
from evoxels_nn.training import CoefficientFit, Slice, TrajectoryData
from recipes import learn_from_measurements as recipes
from recipes.learn_from_measurements import fitted, series

pytestmark = pytest.mark.usefixtures("eager")


class Relaxation(enn.Equation):
    def rhs(self, u, t, grid, c):
        return c.supply - c.rate * u

    def symbol(self, u, grid, c):
        return -c.peak.rate + 0 * grid.k2


def relaxing(learn, stepper=enn.ETDRK, dt=1.0, **options):
    step = stepper(Relaxation(rate=0.2, supply=0.3), dt)
    return CoefficientFit(step, learn, optimizer="lm", **options)


def test_values_errors_and_correlations_are_scipys():
    def solution(t, rate, supply):
        return supply / rate + (3 - supply / rate) * np.exp(-rate * t)

    times = np.linspace(0, 12, 150)
    curve = solution(times, 0.3, 0.2) + 0.02 * np.random.default_rng(0).standard_normal(150)
    values, covariance = curve_fit(solution, times, curve, [0.2, 0.3])
    fit = relaxing(["rate", "supply"], observe=Slice(), start=torch.full((1, 1, 2), 3.0))
    found, errors = (
        fitted(fit, TrajectoryData(curve[None], times=times)),
        covariance.diagonal() ** 0.5,
    )
    assert list(found.values.values()) == pytest.approx(values, abs=0.15 * errors.min())
    assert list(found.errors.values()) == pytest.approx(errors, rel=0.12)
    assert found.correlations[0, 1] == pytest.approx(covariance[0, 1] / errors.prod(), abs=0.02)


def test_the_error_of_a_coarse_step_widens_the_interval():
    curve = 1.5 + (-0.2 * torch.arange(30.0)).exp() + 1e-4 * torch.randn(30)
    fit = relaxing(["rate"], enn.IMEX, observe=Slice(), start=torch.full((1, 1, 2), 2.5))
    fit.step = enn.RungeKutta(fit.step.pde, 0.5, order=1)
    with pytest.warns(enn.AccuracyWarning, match="correlated"):
        found = fitted(fit, TrajectoryData(curve[None]))
    miss = 0.2 - found.values["rate"]
    assert found.shifts["rate"]["dt"] == pytest.approx(miss, rel=0.15)
    assert found.intervals["rate"][0] < 0.2 < found.intervals["rate"][1]


@pytest.fixture(scope="module")
def separating():
    step = enn.ETDRK(enn.CahnHilliard(), 1.0, compiled=False)
    start = enn.Rollout(step, 30)(enn.synthetic.noise((16, 16), 0.5, 0.25).tensor())
    states, times = series(step, start, 4, 3.0)
    noise = torch.randn(states.shape, generator=torch.Generator().manual_seed(0))
    return TrajectoryData((states + 0.003 * noise)[None], times=times)


def test_a_product_is_named_and_leaves_the_rest_determined(separating):
    step = enn.ETDRK(enn.CahnHilliard(epsilon=4.0, gamma=0.7, diffusivity=0.5), 1.0)
    fit = CoefficientFit(step, ["diffusivity", "epsilon", "gamma"], optimizer="lm")
    with pytest.warns(
        enn.AccuracyWarning, match=r"product.*diffusivity × gamma = (0.99|1\.0|1\. )"
    ):
        found = fitted(fit, separating)
    assert found.errors["gamma"] == found.errors["diffusivity"] == math.inf
    assert abs(found.values["epsilon"] - 3) < 3 * found.errors["epsilon"] < 0.03
    assert "undetermined" in str(found)


@pytest.mark.parametrize("kind", ["series", "network"])
def test_a_laws_band_holds_the_truth_and_widens_beyond_the_data(kind, separating):
    if kind == "series":
        law, optimizer = enn.laws.Legendre([0.15, 0.0, -0.1, 0.0]), "lm"
    else:
        law, optimizer = enn.laws.Neural(10, 1), "lbfgs"
        law.layers[-1].weight.data.mul_(0.1), law.layers[-1].bias.data.fill_(0.2)
    fit = CoefficientFit(enn.ETDRK(enn.CahnHilliard(mobility=law), 1.0), optimizer=optimizer)
    u = torch.tensor([0.3, 0.5, 0.7, 1.6])
    low, high = fitted(fit, separating, 4).band("mobility", u)
    deviation = ((low + high) / 2 - u * (1 - u)) / ((high - low) / (2 * 1.96))
    assert deviation[:3].abs().max() < 3
    assert (high - low)[:3].max() < min(0.03, (high - low)[3] / 3)


def test_the_band_of_a_potential_leaves_its_level_out(separating):
    law = enn.laws.Legendre([0.0, 0.0, -0.05, 0.0, 0.03])
    fit = CoefficientFit(enn.ETDRK(enn.CahnHilliard(free_energy=law), 1.0), optimizer="lm")
    u = torch.linspace(0.1, 0.9, 9)
    low, high = fitted(fit, separating).band("free_energy", u)
    true = enn.laws.DoubleWell().derivative(u) + law.derivative(u).mean()
    assert ((low < true) & (true < high) & (high - low < 0.02)).all()


def test_errors_follow_from_a_checkpoint_and_its_data(separating, make_trainer, tmp_path):
    fit = CoefficientFit(enn.ETDRK(enn.CahnHilliard(), 1.0), ["diffusivity"], optimizer="lm")
    with pytest.raises(ValueError, match="Fit first"):
        fit.uncertainty()
    trainer = make_trainer(max_epochs=5)
    trainer.fit(fit, separating)
    assert trainer.global_step == 1  # it has settled
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = CoefficientFit.load_from_checkpoint(tmp_path / "a.ckpt")
    assert loaded.uncertainty(separating).errors == pytest.approx(fit.uncertainty().errors)


def test_levenberg_marquardt_takes_fewer_passes(tmp_path):
    data = ["--shape", "16", "16", "--trajectories=3", "--every=10", "--warmup=100"]
    figures = recipes.passes(tmp_path, data)
    assert figures["lm in all"] < 2 * figures["lbfgs in all"]
    assert figures["lm diffusivity"] == pytest.approx(figures["lbfgs diffusivity"], abs=5e-3)


def test_a_learned_table_of_times_has_an_error_for_each_value(make_trainer, eager):
    def step(values):
        return enn.IMEX(enn.ReactionDiffusion(enn.Schedule([0, 4], values)), 1.0)

    frames = enn.Rollout(step([0.2, 0.05]), 4, every=1)(torch.rand(6, 1, 8, 8))
    fit = CoefficientFit(step(torch.nn.Parameter(torch.full([2], 0.1))), optimizer="lm")
    data = TrajectoryData(frames + 1e-3 * torch.randn_like(frames), times=[1, 2, 3, 4])
    make_trainer(max_epochs=1).fit(fit, data)
    found = fit.uncertainty()
    for index, truth in enumerate([0.2, 0.05]):
        name = f"diffusivity.values[{index}]"
        assert abs(found.values[name] - truth) < 4 * found.errors[name] < 0.01
