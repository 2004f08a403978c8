"""Fits to measurements of the state. The data come from formulas wherever there is one."""

import math

import pytest
import torch
from torch import nn

import evoxels_nn as enn
from evoxels_nn.training import Blur, CoefficientFit, Projection, Slice, TrajectoryData
from recipes import learn_from_measurements as recipes

pytestmark = pytest.mark.usefixtures("eager")
WAVE = torch.cos(2 * math.pi * torch.arange(16) / 16).view(1, 1, 16)
RATE = 4 * math.sin(math.pi / 16) ** 2  # at which the wave decays on this grid, for D = 1
TIMES = torch.arange(8.0)


def decay(times=TIMES, diffusivity=1.0):
    return (-diffusivity * RATE * times).exp()


def probe(diffusivity=0.4, **options):
    """Watches the wave's crest. ETDRK is exact for it."""
    step = enn.ETDRK(enn.ReactionDiffusion(diffusivity), 4.0)
    defaults = {"learn": ["diffusivity"], "observe": Slice(0, 0), "start": WAVE}
    return CoefficientFit(step, **defaults | options)


@pytest.fixture
def fitted(make_trainer):
    def fit(module, data, epochs=2):
        make_trainer(max_epochs=epochs).fit(module, data)
        return module.step.pde

    return fit


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
def test_a_curve_gives_the_diffusivity(optimizer, device, make_trainer):
    fit, data = probe(optimizer=optimizer), TrajectoryData(decay()[None])
    make_trainer(max_epochs=2, accelerator=device).fit(fit, data)
    assert fit.step.pde.diffusivity == pytest.approx(1, rel=1e-3)


def test_curves_of_unequal_length_each_have_their_own_start_and_times(fitted):
    times = [torch.tensor([0.0, 1, 5]), torch.tensor([2.0, 3, 4, 9]), torch.tensor([6.0])]
    curves = [size * decay(t) for size, t in zip((1, 2, 3), times, strict=True)]
    data = TrajectoryData(curves, times=times, batch_size=2, validation=0, test=0)
    fit = probe(start=torch.cat([WAVE, 2 * WAVE, 3 * WAVE]), start_time=0, optimizer="lm")
    assert fitted(fit, data).diffusivity == pytest.approx(1, rel=1e-3)


def test_the_time_of_the_start_is_never_guessed(fitted):
    data = TrajectoryData(decay()[None], times=TIMES + 3)
    with pytest.raises(ValueError, match=r"start_time=0, or start_time=3"):
        fitted(probe(), data)
    with pytest.raises(ValueError, match="before start_time"):
        fitted(probe(start_time=4), data)
    assert fitted(probe(start_time=3), data).diffusivity == pytest.approx(1, rel=1e-3)


def test_a_learned_start_is_written_back_and_widens_the_error(fitted):
    noise = 0.01 * torch.randn(8, 1, 16)
    data = TrajectoryData((decay().view(8, 1, 1) * WAVE + noise)[None])
    start = nn.Parameter(0.8 * WAVE + 0.1)
    known, learned = probe(observe=None), probe(observe=None, start=start)
    for fit in (known, learned):
        assert fitted(fit, data).diffusivity == pytest.approx(1, rel=0.02)
    assert (start - WAVE).abs().max() < 0.03
    # The amplitude mimics a part of D's effect, as in a regression on two columns.
    effect, other = TIMES * decay(), decay()
    widening = (1 - torch.cosine_similarity(effect, other, 0) ** 2) ** -0.5
    errors = [fit.uncertainty().errors["diffusivity"] for fit in (known, learned)]
    assert errors[1] / errors[0] == pytest.approx(widening, rel=0.25)


def test_a_start_that_the_data_cannot_fix_leaves_nothing_determined(fitted):
    fit = probe(learn=["diffusivity", "start"])
    fitted(fit, TrajectoryData(decay()[None]))
    with pytest.warns(enn.AccuracyWarning, match="nothing is determined"):
        assert fit.uncertainty().errors["diffusivity"] == math.inf


def test_a_robust_loss_ignores_outliers_and_gaps(fitted):
    times = torch.arange(30.0) / 3
    curve = decay(times) + 0.002 * torch.randn(30)
    curve[[11, 17]], curve[5] = 3.0, torch.nan
    data, fit = TrajectoryData(curve[None], times=times), probe(loss=nn.HuberLoss(delta=0.005))
    assert fitted(fit, data).diffusivity == pytest.approx(1, rel=0.01)
    least = 0.002 / (RATE * times * decay(times)).norm()
    assert least / 2 < fit.uncertainty().errors["diffusivity"] < 2 * least
    with pytest.warns(enn.AccuracyWarning, match="standard error"):
        assert fitted(probe(), data).diffusivity < 0.8


@pytest.mark.parametrize("form", ["name", "method", "function"])
def test_an_operator_that_asks_the_equation_sees_the_trial_coefficients(form, fitted):
    """A uniform surface has V = 2 ln(k₀a(1−c)/I), if the reverse rate is negligible."""
    solid = torch.tensor([0.0, 1, 0]).view(1, 1, 3)
    true = enn.Intercalation(solid, 0.01, rate_constant=1e-4)
    pde = enn.Intercalation(solid, 0.01, rate_constant=3e-4)
    voltages = true.voltage(torch.cat([(0.1 + 0.01 * t) * solid for t in range(3)]))
    observe = {"name": "voltage", "method": pde.voltage, "function": lambda u: pde.voltage(u)}[form]
    fit = CoefficientFit(enn.RKC(pde, 1.0), ["rate_constant"], observe=observe, start=0.1 * solid)
    assert fitted(fit, TrajectoryData(voltages[None]), 1).rate_constant == pytest.approx(1e-4, 0.01)


def test_a_tortuosity_is_an_observation(fitted):
    """Across layers, τ = ⟨D⟩⟨1/D⟩."""
    layers = 1 + 0.8 * decay().view(8, 1) * WAVE[0]
    fit = probe(observe=enn.Tortuosity(), start=1 + 0.8 * WAVE, optimizer="lm")
    data = TrajectoryData((1 / layers).mean(1)[None])
    assert fitted(fit, data).diffusivity == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_blur_is_scipys(periodic):
    from scipy.ndimage import gaussian_filter

    u = torch.rand(5, 12, 3)
    expected = gaussian_filter(u.numpy(), 1.5, mode="wrap" if periodic else "reflect")
    torch.testing.assert_close(Blur(1.5, periodic)(u[None, None])[0, 0], torch.tensor(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": None}, "start="),
        ({"observe": "voltage"}, "method of the equation"),
        ({"observe": Projection}, "module or a function"),
        ({"observe": None}, r"turns a state into \(1, 16\)"),
        ({"observe": lambda u: u.mean()}, r"\(batch, …\)"),
        ({"observe": lambda u: (u > 0).float().mean(2)}, "no gradient"),
        ({"start": torch.cat([WAVE, WAVE])}, "2 states"),
        ({"start": WAVE[0, 0]}, r"u\[None, None\]"),
        ({"loss": torch.sub}, "one number"),
        ({"loss": torch.dist, "optimizer": "lm"}, "minimises squares"),
        ({"learn": ["start"], "optimizer": "lm"}, "lbfgs"),
        ({"continuity": 1.0}, "no windows"),
        ({"start": None, "observe": None}, "observe= and start="),
    ],
)
def test_misuse_is_named(options, message, fitted):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(probe(**options), TrajectoryData(decay()[None]))


def test_the_recipes_recover_their_coefficients_from_noisy_measurements():
    errors = recipes.projections(12, dt=0.5)
    assert max(abs(errors["diffusivity"]), abs(errors["epsilon"])) < 0.03
    assert abs(recipes.area(10, 30, dt=0.5)["diffusivity"]) < 0.03
    assert abs(recipes.voltage(14, 4)["rate_constant"]) < 0.05
