"""Fits to noisy frames and starts, against closed forms and repeated experiments."""

import copy

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize_scalar

import evoxels_nn as enn
from evoxels_nn.training import CoefficientFit, Projection, TrajectoryData
from recipes import error_bars
from recipes.learn_from_measurements import fitted
from tests.training.diffusing import TIMES, diffusing, exact_step, noisy
from tests.training.test_uncertainty import Relaxation

pytestmark = pytest.mark.usefixtures("eager")


def fit_of(**options):
    return CoefficientFit(exact_step(0.05), ["diffusivity"], **{"optimizer": "lm"} | options)


def frames_with(noise, side=48, seed=0):
    return TrajectoryData(noisy(diffusing(side), noise, seed), times=TIMES)


def deviation(found, name="diffusivity", truth=0.1):
    return (found.values[name] - truth) / found.errors[name]


@pytest.mark.parametrize(
    "options",
    [{}, {"optimizer": "lbfgs"}, {"noise": 0.03}, {"optimizer": "lbfgs", "noise": 0.03}],
    ids=str,
)
def test_noisy_frames_leave_no_bias_after_one_epoch(options, device, make_trainer):
    fit = fit_of(**options)
    make_trainer(max_epochs=1, accelerator=device).fit(fit, frames_with(0.03))
    found = fit.uncertainty()
    assert abs(deviation(found)) < 3
    assert found.errors["diffusivity"] < 0.002
    assert found.noise == pytest.approx([0.03], rel=0.03)


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
def test_adam_allows_for_noise_too(on_failure, make_trainer):
    fit = fit_of(optimizer="adam", learning_rate=0.15, on_failure=on_failure)
    make_trainer(max_epochs=60).fit(fit, frames_with(0.03))
    assert fit.step.pde.diffusivity == pytest.approx(0.1, rel=0.06)


def test_with_noise_0_the_loss_is_the_plain_one(make_trainer):
    fit = fit_of(noise=0)
    make_trainer(max_epochs=1).fit(fit, frames_with(0.03))
    assert fit.step.pde.diffusivity > 0.12


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
@pytest.mark.parametrize("first", ["smooth", "rough"])
def test_clean_frames_give_exactly_the_plain_result(optimizer, first, make_trainer):
    start = diffusing(16)[:, 0] if first == "smooth" else torch.rand(1, 1, 16, 16)
    data = TrajectoryData(enn.Rollout(exact_step(0.1), 4, every=1)(start), times=TIMES[1:])
    fits = [fit_of(optimizer=optimizer, noise=noise) for noise in (None, 0)]
    for fit in fits:
        make_trainer(max_epochs=2).fit(fit, data)
    assert fits[0].step.pde.diffusivity == fits[1].step.pde.diffusivity


@pytest.mark.parametrize("windows", [{}, {"window": 3, "stride": 1}], ids=["joined", "overlapping"])
@pytest.mark.parametrize("noise", [0.05, 0.4])
def test_value_and_error_are_those_of_total_least_squares(windows, noise):
    """Against 400 fits of the closed form. With strong noise, its products make the scatter."""
    length, truth = windows.get("window", 2), np.exp(-0.1 * np.arange(9))[:, None] * np.ones(400)
    draws = truth + noise * np.random.default_rng(0).standard_normal((400, *truth.shape))

    def best(y):
        pairs = [(y[: 10 - length], y[k : 10 - length + k]) for k in range(1, length)]
        aa, ab, bb = np.array([[(a * a).sum(), (a * b).sum(), (b * b).sum()] for a, b in pairs]).T

        def ratio(rate):
            gain = np.exp(-rate * np.arange(1, length))
            return (aa * gain**2 - 2 * ab * gain + bb).sum() / (1 + gain**2).sum()

        return minimize_scalar(ratio, (0.05, 0.2)).x

    rates = np.array([best(y) for y in draws])
    step = enn.ETDRK(Relaxation(rate=0.2, supply=0.0), 1.0)
    fit = CoefficientFit(step, ["rate"], optimizer="lm")
    found = fitted(fit, TrajectoryData(draws[:1, :, None], **windows))
    assert found.values["rate"] == pytest.approx(rates[0], abs=0.15 * rates.std())
    assert found.errors["rate"] == pytest.approx(rates.std(), rel=0.2)
    assert abs(rates.mean() - 0.1) < 0.2 * rates.std()


def test_each_channel_has_its_own_noise():
    frames = torch.cat([diffusing(48), diffusing(48, seed=1)], 2)
    sizes = torch.tensor([0.01, 0.04]).view(2, 1, 1)
    step = enn.ETDRK(enn.ReactionDiffusion([0.05, 0.05], channels=2), 2.0, order=1)
    fit = CoefficientFit(step, ["diffusivity"], optimizer="lm")
    found = fitted(fit, TrajectoryData(noisy(frames, sizes), times=TIMES))
    assert found.noise == pytest.approx([0.01, 0.04], rel=0.04)
    assert max(abs(deviation(found, name)) for name in found.values) < 3


def test_noise_that_grows_with_the_signal_leaves_no_bias():
    frames = diffusing(48)
    data = TrajectoryData(noisy(frames, 0.04 * frames.clamp(min=0).sqrt()), times=TIMES)
    assert abs(deviation(fitted(fit_of(), data))) < 3


@pytest.mark.parametrize("sizes", [[0, 3, 3, 3, 3], [6, 3, 3, 3, 3], [1, 2, 3, 4, 5]], ids=str)
def test_noise_that_differs_between_frames_is_named_and_its_remedy_works(sizes):
    frames = noisy(diffusing(48), 0.01 * torch.tensor(sizes).view(5, 1, 1, 1))
    with pytest.warns(enn.AccuracyWarning, match="in the first frame and 0.0[2-5].* start="):
        found = fitted(fit_of(), TrajectoryData(frames, times=TIMES))
    assert abs(deviation(found)) > 4
    assert found.intervals["diffusivity"][0] < 0.1 < found.intervals["diffusivity"][1]
    fit = fit_of(start=frames[:, 0], start_time=0, start_noise=0.01 * sizes[0])
    assert abs(deviation(fitted(fit, TrajectoryData(frames[:, 1:], times=TIMES[1:])))) < 3


def test_a_first_frame_that_is_rough_by_nature_is_no_noisier():
    first = torch.rand(1, 1, 48, 48)
    frames = torch.cat([first[:, None], enn.Rollout(exact_step(0.1), 4, every=1)(first)], 1)
    found = fitted(fit_of(), TrajectoryData(noisy(frames, 0.03, seed=7), times=TIMES))
    assert abs(deviation(found)) < 3
    assert found.shifts["diffusivity"]["starts"] == 0


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_values_that_follow_the_last_batch_are_pointed_out(make_trainer):
    frames = torch.cat([diffusing(16, seed=seed) for seed in range(10)])
    data = TrajectoryData(noisy(frames, 0.03), times=TIMES, batch_size=1, validation=0, test=0)
    make_trainer(max_epochs=1).fit(fit := fit_of(optimizer="lbfgs"), data)
    with pytest.warns(enn.AccuracyWarning, match="last batch"):
        low, high = fit.uncertainty().intervals["diffusivity"]
    assert low < 0.1 < high


def test_a_mask_after_a_whole_first_frame_leaves_no_bias():
    frames = noisy(diffusing(48), 0.03)
    frames[:, 1:, :, :16] = torch.nan
    assert abs(deviation(fitted(fit_of(), TrajectoryData(frames, times=TIMES)))) < 3


def test_a_nonlinear_step_is_free_of_bias_too():
    (row,) = error_bars.coverage("allen_cahn", "frames", 0.1, draws=6, seed=3)
    assert row["held"] >= 5
    assert abs(row["bias / scatter"]) < 1.5


def test_a_wrong_noise_is_contradicted():
    with pytest.warns(enn.AccuracyWarning, match=r"noise of 0\.0(29|3).*told noise=0\.02"):
        fitted(fit_of(noise=0.02), frames_with(0.03))


def test_a_told_noise_gives_the_errors_of_a_short_curve():
    times, start = np.arange(1.0, 5), torch.ones(1, 1, 2)
    curve = np.exp(-0.3 * times) + 0.01 * np.array([0.5, -1, 1, -0.5])
    step = enn.ETDRK(Relaxation(rate=0.2, supply=0.0), 1.0)
    options = {"observe": Projection(0), "start": start, "start_time": 0, "noise": 0.01}
    fit = CoefficientFit(step, ["rate"], optimizer="lm", **options)
    found = fitted(fit, TrajectoryData(curve[None], times=times))
    expected = 0.01 / np.linalg.norm(times * np.exp(-0.3 * times))
    assert found.errors["rate"] == pytest.approx(expected, rel=0.02)
    assert np.ptp(found.intervals["rate"]) == pytest.approx(2 * 1.96 * expected, rel=0.03)


def test_with_a_loss_of_ones_own_the_noise_must_be_told():
    options = {"optimizer": "lbfgs", "loss": torch.nn.HuberLoss(delta=0.08)}
    with pytest.warns(enn.AccuracyWarning, match=r"pass noise=0\.0(29|3)"):
        untold = fitted(fit_of(**options), frames_with(0.03))
    assert untold.intervals["diffusivity"][0] < 0.105 < 0.12 < untold.values["diffusivity"]
    assert abs(deviation(fitted(fit_of(noise=0.03, **options), frames_with(0.03)))) < 3


def test_continuity_says_that_noise_biases_it(make_trainer):
    with pytest.warns(enn.AccuracyWarning, match="Leave continuity out"):
        make_trainer(max_epochs=1).fit(fit_of(optimizer="lbfgs", continuity=1), frames_with(0.03))


@pytest.mark.parametrize("kind", ["blurred", "the same in each frame", "of the state"])
def test_noise_that_is_not_independent_is_named(kind):
    frames = diffusing(48)
    noise = 0.02 * torch.randn_like(frames)
    if kind == "blurred":
        noise = 2 * torch.from_numpy(gaussian_filter(noise.numpy(), 0.6, axes=(3, 4), mode="wrap"))
    elif kind == "of the state":
        for k in range(1, len(TIMES)):
            noise[:, k] += exact_step(0.1)(noise[:, k - 1])
    else:
        noise = noise[:, :1]
    data = TrajectoryData(frames + noise, times=TIMES)
    with pytest.warns(enn.AccuracyWarning, match="correlated"):
        fitted(fit_of(), data)
    if kind == "of the state":  # for which the plain loss is the right one
        assert abs(deviation(fitted(fit_of(noise=0), data))) < 3


def from_a_start(true_noise, seed=0, observe=None, **options):
    frames = diffusing(24)
    start = noisy(frames[:, 0], true_noise, seed + 100)
    seen = frames[:, 1:] if observe is None else observe(frames[0, 1:])[None]
    fit = fit_of(start=start, start_time=0, observe=observe, **options)
    return fitted(
        fit, TrajectoryData(noisy(seen, 0.03 / (5 if observe else 1), seed), times=TIMES[1:])
    )


def test_the_noise_of_a_start_is_in_the_value_and_in_the_error():
    """Against the linear theory: the start's noise acts through Jᵀ times D's effect."""
    found = from_a_start(0.03, start_noise=0.03)
    first = diffusing(24)[:, 0].requires_grad_()
    low, frames, high = (enn.Rollout(exact_step(d), 4, every=1)(first) for d in (0.099, 0.1, 0.101))
    effect = (high - low).detach() / 0.002
    (through_start,) = torch.autograd.grad(frames, first, effect)
    least = 0.03 * (effect.norm() ** 2 + through_start.norm() ** 2).sqrt() / effect.norm() ** 2
    assert least < found.errors["diffusivity"] < 1.4 * least
    assert abs(deviation(found)) < 3


def test_a_start_that_looks_noisy_is_named_and_its_interval_holds():
    with pytest.warns(enn.AccuracyWarning, match=r"start_noise=0\.0[23]"):
        found = from_a_start(0.03)
    assert found.intervals["diffusivity"][0] < 0.1 < found.intervals["diffusivity"][1]
    assert found.shifts["diffusivity"]["starts"] < 0


@pytest.mark.parametrize("first", ["smooth", "random", "sharp"])
def test_an_exact_start_is_not_suspected(first):
    random = torch.rand(1, 1, 24, 24)
    sharp = enn.synthetic.spheres((24, 24), 0.3, 5).tensor()
    start = {"smooth": diffusing(24)[:, 0], "random": random, "sharp": sharp}[first]
    data = TrajectoryData(
        noisy(enn.Rollout(exact_step(0.1), 4, every=1)(start), 0.03), times=TIMES[1:]
    )
    assert fitted(fit_of(start=start, start_time=0), data).doubts == []


def test_a_noisy_start_needs_no_gradient_of_what_is_observed():
    with_gradient = from_a_start(0.01, observe=Projection(0), start_noise=0.01)
    without = from_a_start(0.01, observe=lambda u: u.detach().mean(2), start_noise=0.01)
    assert without.values == with_gradient.values
    assert without.errors == pytest.approx(with_gradient.errors, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -1}, "non-negative"),
        ({"noise": [0.1, 0.2]}, "2 entries for 1 channels"),
        ({"noise": torch.ones(4, 4)}, "one per channel"),
        ({"noise": "3%"}, "standard deviation"),
        ({"start_noise": 0.1}, "pass noise="),
        ({"start_noise": 0.1, "start": torch.nn.Parameter(torch.ones(1, 1, 8, 8))}, "first guess"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(fit_of(**options), frames_with(0.01, 8))


def test_the_noise_that_was_told_is_in_a_checkpoint(make_trainer, tmp_path):
    fit, data, trainer = fit_of(noise=0.03), frames_with(0.03, 24), make_trainer(max_epochs=1)
    trainer.fit(fit, data)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = CoefficientFit.load_from_checkpoint(tmp_path / "a.ckpt").uncertainty(data)
    assert loaded.noise == [0.03]
    assert loaded.errors == pytest.approx(fit.uncertainty().errors)


@pytest.mark.parametrize("kind", ["frames", "start"])
def test_simulated_fits_confirm_the_errors_and_leave_the_fit_as_it_was(kind):
    frames = diffusing(24)
    options = (
        {"start": noisy(frames[:, 0], 0.02, 5), "start_noise": 0.02} if kind == "start" else {}
    )
    fit = fit_of(**options)
    found = fitted(fit, TrajectoryData(noisy(frames, 0.02), times=TIMES))
    before, trainer = copy.deepcopy(fit.state_dict()), fit.trainer
    check = fit.check_uncertainty(draws=12, epochs=1)
    assert check.held["diffusivity"] >= 10
    assert check.scatter["diffusivity"] == pytest.approx(found.errors["diffusivity"], rel=0.5)
    assert f"{check.held['diffusivity']} of 12" in str(check)
    torch.testing.assert_close(fit.state_dict(), before, rtol=0, atol=0)
    assert fit.trainer is trainer
    assert fit.step.pde.diffusivity == pytest.approx(found.values["diffusivity"], rel=1e-6)
    assert fit.uncertainty().intervals == found.intervals


@pytest.mark.filterwarnings("ignore:The errors are too small")
def test_simulated_fits_expose_intervals_that_do_not_hold():
    fit = fit_of(noise=0)
    fitted(fit, frames_with(0.03, 24))
    with pytest.warns(enn.AccuracyWarning, match=r"held in only [01] of 4 .* bias \(\+"):
        fit.check_uncertainty(draws=4, epochs=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["frames", "projections"])
@pytest.mark.parametrize("equation", ["diffusion", "gray_scott"])
def test_the_intervals_of_the_recipe_hold_the_truth(equation, kind):
    rows = error_bars.coverage(equation, kind, 0.03, draws=8, side=24, seed=5)
    assert min(row["held"] for row in rows) >= 6
