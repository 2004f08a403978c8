"""A checkpoint gives the results that it gave when it was saved."""

import numpy as np
import pytest
import torch
from torch import nn

import evoxels_nn as enn
from evoxels_nn.networks import HybridStep, NeuralStep, UNet
from evoxels_nn.training import CoefficientFit, SurrogateFit, TrajectoryData
from tests.helpers import noise


@pytest.fixture
def saved(make_trainer, tmp_path):
    def save(module):
        trainer = make_trainer(max_steps=0)
        trainer.fit(module, TrajectoryData(noise(1, 2, 1, 8, 8)))
        trainer.save_checkpoint(tmp_path / "a.ckpt")
        return tmp_path / "a.ckpt"

    return save


def hybrid(dt=1.0, periodic=True, stepper=enn.IMEX, pde=None, **options):
    network = UNet(2, width=2, levels=1, periodic=periodic)
    nn.init.normal_(network.head.weight)
    return HybridStep(stepper(enn.CahnHilliard(**pde or {}), dt), network, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"scale": np.float64(0.05)},
        {"dt": 0.5},
        {"bounds": (0.45, 0.55), "conserve_mass": True},
        {"periodic": False},
        {"pde": {"epsilon": 2.0, "spacing": (1, 2), "bc": (enn.Dirichlet(0.4), "neumann")}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_settings_come_back_with_a_word(options, saved):
    step, u = hybrid(**options), noise(1, 1, 8, 8)
    path = saved(SurrogateFit(step))
    SurrogateFit.load_from_checkpoint(path, step=hybrid(**options), weights_only=True)  # quietly
    with pytest.warns(enn.AccuracyWarning, match="restored"):
        loaded = SurrogateFit.load_from_checkpoint(path, step=hybrid(), weights_only=True).step
    assert torch.equal(loaded(u), step(u))
    assert loaded.dt == step.dt


@pytest.mark.parametrize("options", [{"stepper": enn.ETDRK}, {"pde": {"mobility": torch.abs}}])
def test_another_model_is_refused(options, saved):
    path = saved(SurrogateFit(hybrid(**options)))
    with pytest.raises(ValueError, match=r"another model.*load_state_dict"):
        SurrogateFit.load_from_checkpoint(path, step=hybrid(), weights_only=True)


def test_a_setting_of_torchs_own_layers_is_named(saved):
    def step(mode):
        return NeuralStep(nn.Conv2d(1, 1, 3, padding=1, padding_mode=mode), 1.0)

    path = saved(SurrogateFit(step("circular")))
    with pytest.warns(enn.AccuracyWarning, match="padding_mode was 'circular'.*kept"):
        SurrogateFit.load_from_checkpoint(path, step=step("zeros"), weights_only=True)


def test_a_fit_remembers_which_values_are_logarithms_and_resumes_with_a_new_dt(saved, make_trainer):
    def step(dt=1.0):
        return enn.IMEX(enn.CahnHilliard(gamma=0.7), dt)

    path = saved(CoefficientFit(step(), ["gamma"], positive=[]))
    with pytest.warns(enn.AccuracyWarning, match="positive was"):
        loaded = CoefficientFit.load_from_checkpoint(path, step=step(), positive=None)
    assert loaded.step.pde.gamma == pytest.approx(0.7)
    resumed, data = CoefficientFit(step(0.5), ["gamma"], []), TrajectoryData(noise(1, 2, 1, 8, 8))
    with pytest.warns(enn.AccuracyWarning, match="dt was 1.0.*kept"):
        make_trainer(max_steps=0).fit(resumed, data, ckpt_path=path)
    assert resumed.step.dt == 0.5
