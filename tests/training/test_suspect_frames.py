"""A fit names the frames that are at fault, and no others."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import evoxels_nn as enn
from evoxels_nn.training import CoefficientFit, Projection, TrajectoryData
from recipes.learn_from_measurements import fitted
from tests.training.diffusing import diffusing, exact_step, noisy
from tests.training.test_uncertainty import Relaxation

pytestmark = pytest.mark.usefixtures("eager")
TIMES = [2.0 * k for k in range(8)]
EACH_WAY = pytest.mark.parametrize("way", ["windows", "long windows", "start"])
EACH_NOISE = pytest.mark.parametrize("noise", [0, 0.01])


def fit_to(frames, way, noise=0.0):
    options = {"start": frames[:, 0], "start_noise": 0} if way == "start" else {}
    fit = CoefficientFit(exact_step(0.05), ["diffusivity"], optimizer="lm", **options)
    windows = {"window": 3} if way == "long windows" else {}
    return fit, TrajectoryData(noisy(frames, noise), times=TIMES, **windows)


@EACH_WAY
@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_sound_frames_are_not_named(way, noise):
    assert fitted(*fit_to(diffusing(48, TIMES), way, noise)).doubts == []


@EACH_WAY
@EACH_NOISE
@pytest.mark.parametrize(
    ("true_times", "message"),
    [
        ([0, 2, 4, 6, 6, 8, 10, 12], r"Frame 4 \(t = 8\) hardly changed.*repeated"),
        ([0, 2, 4, 6, 10, 12, 14, 16], r"Frame 4 \(t = 8\) changed far more.*missing"),
    ],
    ids=["repeated", "missing"],
)
def test_a_fit_names_a_frame_out_of_step_by_itself(true_times, message, way, noise, make_trainer):
    with pytest.warns(enn.AccuracyWarning, match=message):
        make_trainer(max_epochs=1).fit(*fit_to(diffusing(48, true_times), way, noise))


def test_frames_that_inherit_a_fault_within_a_window_are_not_blamed():
    frames = diffusing(48, [0, 2, 4, 6, 8, 12, 14, 16])
    with pytest.warns(enn.AccuracyWarning, match=r"Frame 5 \(t = 10\) changed far more"):
        fitted(*fit_to(frames, "long windows", 0.01))


@pytest.mark.parametrize("kind", ["curve", "frames"])
def test_the_picture_has_the_data_the_fit_its_band_and_the_residuals(kind):
    if kind == "curve":
        times = np.arange(40) / 4
        data = np.exp(-0.3 * times) + 0.003 * np.random.default_rng(0).standard_normal(40)
        found, truth = fit_to_curve(data, times), np.exp(-0.3 * times)
    else:
        frames = diffusing(48, TIMES)
        found, change = (
            fitted(*fit_to(frames, "start", 0.01)),
            (frames - frames[:, :1]).flatten(2)[0],
        )
        weights = gaussian_filter(change[-1].view(48, 48).numpy(), 2.0).flatten()
        data = truth = change.numpy() @ weights / (change[-1].numpy() @ weights)
    top, bottom = found.plot().axes
    (dots, line), (band,) = top.lines, top.collections
    np.testing.assert_allclose(dots.get_ydata(), data, atol=1e-6 if kind == "curve" else 0.03)
    np.testing.assert_allclose(line.get_ydata(), truth, atol=0.01)
    assert band.get_paths()[0].contains_point((line.get_xdata()[3], truth[3]))
    assert np.abs(bottom.lines[0].get_ydata()).max() == pytest.approx(0.009, rel=0.3)


def test_a_file_that_was_copied_is_named_whatever_the_noise():
    frames = noisy(diffusing(24, TIMES), 0.1)
    frames[:, 6] = frames[:, 5]
    with pytest.warns(enn.AccuracyWarning, match=r"Frame 6 \(t = 12\) hardly changed"):
        fitted(*fit_to(frames, "windows"))


@pytest.mark.parametrize("way", ["windows", "start"])
@EACH_NOISE
@pytest.mark.parametrize("fault", ["level", "shift", "garbled"])
def test_a_drift_is_named_with_its_frames(fault, way, noise):
    frames = diffusing(48, TIMES)
    if fault == "level":
        frames[:, 3:] += 0.01 * torch.tensor([1, 2, 3, 3, 3]).view(5, 1, 1, 1)
        message = r"Frames 3 to 5 \(t = 6 to 10\) changed in mean value"
    elif fault == "shift":
        frames[:, 5:] = 0.7 * frames[:, 5:] + 0.3 * frames[:, 5:].roll(1, 4)
        message = r"Frames? 5 .*\(t = 10.* moved along axis 1"
    else:
        frames[:, 7, :, :8] = frames[:, 7, :, :8].flip(-1)
        message = r"Frame 7 \(t = 14\) missed the prediction far more"
    with pytest.warns(enn.AccuracyWarning, match=message):
        fitted(*fit_to(frames, way, noise))


def test_the_trajectories_at_fault_are_named_in_any_batch():
    frames = torch.cat([diffusing(16, TIMES, seed) for seed in range(6)])
    frames[[4, 5], 7] = frames[[4, 5], 6]
    fit = CoefficientFit(exact_step(0.05), ["diffusivity"], optimizer="lm")
    data = TrajectoryData(frames, times=TIMES, validation=0, test=0, batch_size=4)
    with pytest.warns(enn.AccuracyWarning, match=r"Frame 7 \(t = 14\) of trajectories 4 and 5 h"):
        fitted(fit, data)


def test_a_wrong_equation_is_named_with_the_frames_that_it_misses_most():
    """The data also react, at first."""
    step = enn.ETDRK(
        enn.ReactionDiffusion(0.1, source=lambda u, t: 0.3 * (t < 4) * (u - 0.5) ** 3), 0.5
    )
    first = diffusing(48)[:, 0]
    frames = torch.cat([first[:, None], enn.Rollout(step, 28, every=4)(first)], 1)
    with pytest.warns(enn.AccuracyWarning, match=r"Frames 1 to 2 \(t = 2 to 4\) missed the pred"):
        fitted(*fit_to(frames, "windows", 0.003))


def fit_to_curve(curve, times):
    step = enn.ETDRK(Relaxation(rate=0.2, supply=0.0), 1.0)
    options = {"optimizer": "lm", "observe": Projection(0), "start": torch.ones(1, 1, 2)}
    return fitted(
        CoefficientFit(step, ["rate"], **options), TrajectoryData(curve[None], times=times)
    )


def test_an_outlier_in_a_curve_is_named():
    times = np.arange(40) / 4
    curve = np.exp(-0.3 * times) + 0.003 * np.random.default_rng(0).standard_normal(40)
    assert fit_to_curve(curve, times).doubts == []
    curve[12] += 0.1
    with pytest.warns(enn.AccuracyWarning, match=r"Frame 12 \(t = 3\) jumped"):
        fit_to_curve(curve, times)


def test_the_stretch_of_a_curve_that_drifts_away_is_named():
    times = np.arange(60) / 4
    curve = np.exp(-0.3 * times) + 0.01 * (times - 10).clip(0)
    curve += 0.002 * np.random.default_rng(0).standard_normal(60)
    with pytest.warns(enn.AccuracyWarning, match=r"Frames [34]\d to 59 .* above the prediction"):
        fit_to_curve(curve, times)


def test_errors_are_widened_for_noise_with_a_memory():
    """Against the covariance of least squares under such noise."""
    times, memory = np.arange(300) / 30, 0.6
    covariance = 0.01**2 * memory ** np.abs(np.subtract.outer(*[np.arange(300)] * 2))
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal(300)
    effect = times * np.exp(-0.3 * times)
    with pytest.warns(enn.AccuracyWarning, match="correlated.*widened"):
        found = fit_to_curve(np.exp(-0.3 * times) + noise, times)
    expected = (effect @ covariance @ effect) ** 0.5 / (effect @ effect)
    assert found.errors["rate"] == pytest.approx(expected, rel=0.25)
