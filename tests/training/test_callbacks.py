"""Lightning's own callbacks leave a model with one answer."""

from functools import partial

import pytest
import torch
from lightning.pytorch import callbacks

import evoxels_nn as enn
from evoxels_nn.design import Reconstruction
from evoxels_nn.training import (
    CoefficientFit,
    PropertyFit,
    StructureData,
    SurrogateFit,
    TrajectoryData,
)

pytestmark = pytest.mark.usefixtures("eager")
AVERAGES = [
    partial(callbacks.EMAWeightAveraging, decay=0.7),
    callbacks.WeightAveraging,
    partial(callbacks.StochasticWeightAveraging, 1e-2, 2, 1),
]


def frames():
    layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 6, every=2)
    return TrajectoryData(layer(0.3 + 0.4 * torch.rand(10, 1, 8, 8)), times=[2, 4, 6], batch_size=4)


def fit_with(optimizer, **options):
    step = enn.IMEX(enn.CahnHilliard(diffusivity=0.5), 1.0)
    return CoefficientFit(step, ["diffusivity"], optimizer=optimizer, **options)


@pytest.mark.filterwarnings("ignore:Do not trust this fit")
@pytest.mark.parametrize("average", AVERAGES)
def test_the_equation_the_fit_and_the_checkpoint_hold_the_average(average, make_trainer, tmp_path):
    class Last(callbacks.Callback):
        def on_train_batch_end(self, trainer, fit, *_):
            self.value = fit.learned()["diffusivity"].item()

    fit, last = fit_with("adam", continuity=1.0), Last()
    trainer = make_trainer(max_epochs=3, callbacks=[average(), last], enable_checkpointing=False)
    trainer.fit(fit, frames())
    trainer.save_checkpoint(tmp_path / "fit.ckpt")
    loaded = CoefficientFit.load_from_checkpoint(tmp_path / "fit.ckpt")
    held = [fit.step.pde.diffusivity, loaded.step.pde.diffusivity]
    assert held == pytest.approx([fit.learned()["diffusivity"].item()] * 2)
    assert 0.5 < held[0] < last.value


@pytest.mark.parametrize("average", AVERAGES)
def test_a_normalised_step_keeps_its_statistics(average, make_trainer):
    step = enn.networks.NeuralStep(torch.nn.Conv2d(1, 1, 3, padding=1), 2.0, normalise=True)
    make_trainer(max_epochs=3, callbacks=[average()]).fit(SurrogateFit(step), frames())
    assert step.scaling.mean.item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    "callback", [AVERAGES[1], partial(callbacks.ModelPruning, "l1_unstructured", amount=0.2)]
)
def test_a_learned_property_keeps_its_shape(callback, make_trainer):
    fit = PropertyFit(enn.Tortuosity(), enn.networks.PropertyNet(0, 2, width=4, depth=1))
    trainer = make_trainer(max_epochs=3, callbacks=[callback()], enable_checkpointing=False)
    trainer.fit(fit, StructureData((12, 12), count=6))
    assert fit.surrogate.shape.tolist() == [12, 12, 0]


@pytest.mark.parametrize(
    "callback",
    [partial(callbacks.BatchSizeFinder, max_trials=1, steps_per_trial=1), callbacks.SpikeDetection],
)
def test_levenberg_marquardt_finds_the_value_beside_other_callbacks(callback, make_trainer):
    make_trainer(max_epochs=2, callbacks=[callback()]).fit(fit := fit_with("lm"), frames())
    assert fit.step.pde.diffusivity == pytest.approx(1, 1e-3)


def test_a_reconstruction_refuses_averaging(make_trainer):
    model = Reconstruction(enn.synthetic.gaussian_field((32, 32), length=1.5))
    with pytest.raises(ValueError, match="Leave out WeightAveraging"):
        make_trainer(max_steps=2, callbacks=[callbacks.WeightAveraging()]).fit(model)
