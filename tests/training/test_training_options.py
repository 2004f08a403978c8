"""A user's own loss and optimiser, unrolling, families of dt, and windows that blow up."""

import math
import warnings
from functools import partial

import h5py
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.optim import SGD, lr_scheduler

import evoxels_nn as enn
from evoxels_nn.networks import HybridStep, NeuralStep
from evoxels_nn.training import CoefficientFit, SurrogateFit, TrajectoryData, generate
from tests.helpers import noise

ALL = {"validation": 0, "test": 0}


class Gain(nn.Module):
    """As a `NeuralStep`, it multiplies u by 1 + weight, or by 1 + weight × its condition."""

    def __init__(self, weight=-0.2):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(weight))

    def forward(self, x):
        return self.weight * x.prod(1, keepdim=True)


def halving(count=2, frames=4):
    return (0.5 ** torch.arange(frames)).view(1, -1, 1, 1).expand(count, -1, 1, 3).clone()


def after_steps(make_trainer, steps=1, window=4, **options):
    """The weight, from plain gradient descent at the rate 0.1."""
    constant = partial(lr_scheduler.ConstantLR, factor=1.0)
    options = {"optimizer": SGD, "learning_rate": 0.1, "schedule": constant} | options
    fit = SurrogateFit(NeuralStep(Gain(), 1.0), **options)
    make_trainer(max_steps=steps).fit(fit, TrajectoryData(halving(), window=window, **ALL))
    return fit.step.network.weight.item()


def test_the_users_loss_optimiser_and_schedule_take_the_steps_of_a_hand_calculation(make_trainer):
    options = {"loss": nn.L1Loss(), "schedule": partial(lr_scheduler.ExponentialLR, gamma=0.5)}
    options |= {"optimizer": partial(SGD, lr=0.1), "learning_rate": 2e-3}
    first = 0.8 - 0.1 * (1 + 2 * 0.8 + 3 * 0.8**2) / 3
    second = first - 0.05 * (1 + 2 * first + 3 * first**2) / 3
    assert 1 + after_steps(make_trainer, 2, **options) == pytest.approx(second)


def test_pushforward_learns_from_the_last_jump_alone(make_trainer):
    found = after_steps(make_trainer, loss=nn.MSELoss(), pushforward=2)
    assert found == pytest.approx(-0.2 - 0.1 * 2 * (0.8**3 - 0.125) * 0.8**2)


def test_a_curriculum_gives_each_window_its_share(make_trainer):
    lengths = []

    def loss(prediction, data):
        lengths.append(len(prediction) // 2 + 1)
        return (prediction - data).square().mean()

    after_steps(make_trainer, 6, loss=loss, curriculum=[2, 3, 4])
    assert lengths == [2, 2, 3, 3, 4, 4]
    with pytest.raises(ValueError, match="window=5"):
        after_steps(make_trainer, curriculum=[2, 5])


def test_steps_without_a_gradient_do_not_spoil_those_after_them_under_autocast():
    step = NeuralStep(nn.Conv1d(1, 1, 1), 1.0)
    with torch.autocast("cpu", torch.bfloat16):
        result = enn.Rollout(step, 3, truncate=1)(torch.rand(1, 1, 4))
    result.sum().backward()
    assert step.network.bias.grad == 4


def test_a_checkpoint_loads_without_the_users_functions(make_trainer, tmp_path):
    step = NeuralStep(enn.networks.UNet(1, ndim=1, width=2, levels=1), 1.0, history=1)
    options = {"schedule": lr_scheduler.ReduceLROnPlateau, "loss": lambda a, b: (a - b).abs().max()}
    fit = SurrogateFit(
        step, optimizer=torch.optim.AdamW, curriculum=[2, 3], pushforward=True, **options
    )
    trainer = make_trainer(max_epochs=2)
    trainer.fit(fit, TrajectoryData(halving(4), window=3))
    trainer.save_checkpoint(tmp_path / "fit.ckpt")
    loaded = SurrogateFit.load_from_checkpoint(tmp_path / "fit.ckpt")
    torch.testing.assert_close(loaded.state_dict(), fit.state_dict())
    assert (loaded.curriculum, loaded.pushforward) == ([2, 3], 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": "adam"}, "function that makes it"),
        ({"optimizer": SGD([nn.Parameter(torch.ones(1))])}, "function that makes it"),
        ({"optimizer": partial(SGD, lr=1.0), "learning_rate": 0.1}, "Leave learning_rate out"),
        ({"loss": nn.L1Loss}, r"nn.L1Loss\(\)"),
        ({"curriculum": [1, 2]}, "at least 2"),
        ({"on_failure": "nan"}, "'raise', 'skip'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SurrogateFit(NeuralStep(Gain(), 1.0), **options)


@pytest.fixture
def family(tmp_path):
    """∂u/∂t = −u/10, with a dt of its own in each trajectory."""
    step = enn.RungeKutta(enn.ReactionDiffusion(0.0, source=lambda u, t: -u / 10), 1.0)
    options = {"trajectories": 6, "frames": 3, "every": 2, "parameters": {"dt": [0.05, 0.2]}}
    generate(tmp_path / "dt.h5", step, (4,), batch_size=4, **options)
    return tmp_path / "dt.h5"


def test_each_trajectory_of_a_family_has_its_own_times(family):
    with h5py.File(family) as file:
        times, frames, dt = file["times"][()], file["frames"][()], file["parameters/dt"][()]
        assert file.attrs["version"] == 2
    assert len(set(dt)) == 6
    np.testing.assert_allclose(times, dt[:, None] * [0, 2, 4])
    np.testing.assert_allclose(frames[:, :, 0, 0] / frames[:, :1, 0, 0], np.exp(-times / 10), 1e-6)


@pytest.mark.parametrize("has_parameter", [True, False])
def test_one_network_learns_all_jumps_of_a_family(family, has_parameter, make_trainer):
    with h5py.File(family) as file:
        given = {"source": file["frames"][()], "times": torch.tensor(file["times"][()])}
    data = TrajectoryData(**{"source": family} if has_parameter else given, **ALL)
    fit = SurrogateFit(NeuralStep(Gain(), 1.0, ["dt"]), 0.02)
    make_trainer(max_epochs=40).fit(fit, data)
    assert fit.step.network.weight.item() == pytest.approx(-0.1, rel=0.03)


def test_a_coefficient_is_fitted_to_a_family(tmp_path, make_trainer):
    truth = enn.ETDRK(enn.ReactionDiffusion(0.3), 1.0)
    generate(tmp_path / "dt.h5", truth, (8,), trajectories=3, every=1, parameters={"dt": [0.2, 1]})
    fit = CoefficientFit(enn.ETDRK(enn.ReactionDiffusion(), 1.0), ["diffusivity"], optimizer="lm")
    make_trainer(max_epochs=8).fit(fit, TrajectoryData(tmp_path / "dt.h5", batch_size=32, **ALL))
    assert fit.step.pde.diffusivity == pytest.approx(0.3, rel=1e-3)


def test_coarse_frames_are_block_means_in_a_file_that_earlier_releases_open(tmp_path):
    step = enn.IMEX(enn.CahnHilliard(spacing=0.5), 0.1)
    for factor in (1, 3):
        generate(tmp_path / f"{factor}.h5", step, (6, 9), trajectories=2, frames=2, coarsen=factor)
    with h5py.File(tmp_path / "1.h5") as fine, h5py.File(tmp_path / "3.h5") as coarse:
        means = fine["frames"][()].reshape(2, 2, 1, 2, 3, 3, 3).mean((4, 6))
        np.testing.assert_allclose(coarse["frames"], means, 1e-6)
        assert (coarse.attrs["version"], *coarse.attrs["spacing"]) == (1, 1.5, 1.5)
    with pytest.raises(ValueError, match="does not divide"):
        generate(tmp_path / "2.h5", step, (6, 9), coarsen=2)


def test_a_hybrid_gives_the_solver_only_its_own_coefficients():
    solver, u = enn.IMEX(enn.CahnHilliard(), 1.0), noise(2, 1, 6)
    step = HybridStep(solver, lambda x: x[:, -1:], ["diffusivity", "composition"])
    result = step(u, diffusivity=0.5, composition=torch.tensor([0.1, 0.2]))
    torch.testing.assert_close(
        result, solver(u, diffusivity=0.5) + torch.tensor([[[0.1]], [[0.2]]])
    )
    with pytest.raises(ValueError, match="Did you mean 'diffusivity'"):
        HybridStep(solver, nn.Identity(), ["diffusivty"])


def test_a_hybrids_correction_shrinks_with_a_graded_step():
    solver, u = enn.IMEX(enn.ReactionDiffusion(), 2.0), noise(2, 1, 6)
    step = HybridStep(solver, lambda x: torch.ones_like(x[:, :1]), scale=0.1)
    expected = enn.Rollout(solver, 2, startup=3)(u) + 0.2
    torch.testing.assert_close(enn.Rollout(step, 2, startup=3)(u), expected)


@pytest.mark.parametrize("start", [1.0, nn.Parameter(torch.tensor(1.0))])
def test_a_stabiliser_is_learned_like_any_coefficient(start, make_trainer, tmp_path):
    pde = enn.ReactionDiffusion()
    frames = enn.Rollout(enn.IMEX(pde, 1.0, stabiliser=2.5), 2, at=[0, 1, 2])(torch.rand(3, 1, 8))
    fit = CoefficientFit(enn.IMEX(pde, 1.0, stabiliser=start), ["stabiliser"], optimizer="lm")
    (trainer := make_trainer(max_epochs=8)).fit(fit, TrajectoryData(frames, **ALL))
    trainer.save_checkpoint(tmp_path / "fit.ckpt")
    loaded = CoefficientFit.load_from_checkpoint(tmp_path / "fit.ckpt")
    assert loaded.learned()["stabiliser"].item() == pytest.approx(2.5, rel=1e-3)
    torch.testing.assert_close(loaded.step(frames[:, 0]), frames[:, 1], rtol=0, atol=1e-4)


def fit_that_skips(kind):
    solver = enn.IMEX(enn.ReactionDiffusion(source=lambda u: u**3), 0.1)
    if kind == "coefficient":
        # The probes of noise go by a trajectory's number, which changes if one is left out.
        return CoefficientFit(solver, ["diffusivity"], optimizer="adam", on_failure="skip", noise=0)
    torch.manual_seed(0)
    step = HybridStep(enn.Rollout(solver, 10), nn.Conv1d(2, 1, 1), scale=0.01)
    return SurrogateFit(step, on_failure="skip", pushforward=kind == "pushforward")


def frames_of_which_one_blows_up():
    frames = 0.3 * torch.rand(8, 3, 1, 6, generator=torch.Generator().manual_seed(0))
    frames[3] += 9
    return frames


@pytest.mark.parametrize("kind", ["coefficient", "surrogate", "pushforward"])
def test_a_fit_that_skips_a_window_ends_as_one_without_it(kind, make_trainer):
    frames, counts = frames_of_which_one_blows_up(), []
    fit, without = fit_that_skips(kind), fit_that_skips(kind)
    note = LambdaCallback(
        on_train_end=lambda t, _: counts.append(t.callback_metrics["train/skipped"])
    )
    with pytest.warns(enn.AccuracyWarning, match="1 of 8 windows still blew up"):
        make_trainer(max_epochs=3, callbacks=[note]).fit(
            fit, TrajectoryData(frames, window=3, **ALL)
        )
    with warnings_ignored():
        make_trainer(max_epochs=3).fit(
            without, TrajectoryData(frames[np.r_[:3, 4:8]], window=3, **ALL)
        )
    torch.testing.assert_close(fit.state_dict(), without.state_dict())
    assert counts == [1]


def warnings_ignored():
    return warnings.catch_warnings(action="ignore", category=enn.AccuracyWarning)


def test_skipping_everything_is_an_error_and_no_good_validation(make_trainer):
    data = TrajectoryData(9 + torch.rand(4, 2, 1, 6))
    with pytest.raises(enn.NonFiniteError, match="Every window"):
        make_trainer(max_epochs=1).fit(fit_that_skips("surrogate"), data)
    (scores,) = make_trainer().validate(fit_that_skips("coefficient"), data, verbose=False)
    assert scores == {"val/skipped": 1, "val/loss": math.inf}
    with pytest.raises(ValueError, match='needs optimizer="adam"'):
        CoefficientFit(enn.IMEX(enn.CahnHilliard(), 1.0), ["gamma"], on_failure="skip")
