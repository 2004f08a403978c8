"""What a training shows: its pictures, and the digits of its progress bar."""

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import RichProgressBar

import evoxels_nn as enn
from evoxels_nn.training import CoefficientFit, TrajectoryData, pictures


def texts_of(figure):
    return {text.get_text() for text in figure.findobj(lambda x: hasattr(x, "get_text"))}


@pytest.mark.parametrize("space", [(6, 5), (4, 6, 5)])
def test_images_show_the_last_observed_frame_with_its_time_and_a_scale_for_the_error(space):
    truth = np.random.default_rng(0).random((2, 3, 1, *space))
    prediction = truth + 1e-3 * np.arange(1, 4).reshape(3, *[1] * (len(space) + 1))
    truth[1, -1] = np.nan
    figure = pictures.comparison(prediction, truth, np.array([[5.0, 10, 15]] * 2), ["φ"], "Test")
    assert {"t = 15", "t = 10", "φ", "prediction − data"} <= texts_of(figure)
    errors = [ax.images[0] for ax in figure.axes[4:6]]
    assert [image.get_array().mean() for image in errors] == pytest.approx([3e-3, 2e-3])
    assert errors[0].get_clim() == pytest.approx((-3e-3, 3e-3))


def test_a_curve_is_drawn_against_time_above_its_residual():
    times, truth = np.array([[0.0, 1, 4]]), np.array([[[1.0], [2], [3]]])
    top, bottom = pictures.comparison(truth + 0.5, truth, times, ["area"], "Test").axes
    assert top.lines[0].get_xydata().tolist() == [[0, 1], [1, 2], [4, 3]]
    assert bottom.lines[0].get_ydata().tolist() == [0.5] * 3
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("area", "time")


def test_an_endless_band_still_leaves_the_law_visible():
    u = np.linspace(0, 1, 5)
    (ax,) = pictures.laws(u, {"mobility": u}, {"mobility": (u - np.inf, u + np.inf)}).axes
    assert -3 < ax.get_ylim()[0] < -1
    assert "95% band" in texts_of(ax)


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_the_progress_bar_shows_the_digits_of_a_small_loss(make_trainer, capsys):
    pytest.importorskip("rich")
    step = enn.IMEX(enn.ReactionDiffusion(), 1.0, compiled=False)
    data = TrajectoryData(1e-3 * torch.rand(1, 2, 1, 8))
    trainer = make_trainer(max_epochs=1, enable_progress_bar=True, callbacks=[RichProgressBar()])
    trainer.fit(CoefficientFit(step, ["diffusivity"], optimizer="adam"), data)
    assert f"{trainer.callback_metrics['train/loss']:.4g}" in capsys.readouterr().out
