"""Lightning's precisions, and its choice of a device on a Mac."""

from unittest.mock import patch

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.plugins.precision import MixedPrecision
from torch._subclasses.fake_tensor import FakeTensorMode

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.cli.commands import train
from evoxels_nn.design import Design, Match, Reconstruction, Voxels
from evoxels_nn.training import (
    CoefficientFit,
    PropertyFit,
    StructureData,
    SurrogateFit,
    TrajectoryData,
)

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
CONFIG = "--config=configs/cahn_hilliard.yaml --data.source=d.h5 --data.window=2 --data.horizon=2"


def trainer(precision, epochs=2):
    """On the CPU, Lightning turns "16-mixed" into bfloat16, so a GPU's scaler is put in by hand."""
    options = QUIET | {"max_epochs": epochs, "accelerator": "cpu"}
    if precision != "16-mixed":
        return Trainer(precision=precision, **options)
    scaler = torch.amp.GradScaler("cpu")
    return Trainer(plugins=[MixedPrecision(precision, "cpu", scaler)], **options)


def diffusivity_by(optimizer, precision):
    """The frames' times are too close to tell apart in half precision."""
    u = enn.synthetic.gaussian_field((8, 8), 0.5, 1.0).tensor()
    frames = enn.Rollout(enn.ETDRK(enn.ReactionDiffusion(0.3), 0.7), 3, every=1)(u)
    step = enn.ETDRK(enn.ReactionDiffusion(0.5), 1.0, 1)
    fit = CoefficientFit(step, ["diffusivity"], optimizer=optimizer)
    trainer(precision).fit(fit, TrajectoryData(frames, times=[100, 100.7, 101.4]))
    return fit.learned()["diffusivity"].item()


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
def test_a_precision_that_is_taken_finds_the_truth(optimizer, precision):
    assert diffusivity_by(optimizer, precision) == pytest.approx(0.3, rel=1e-3)


@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # of two steps
@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed"])
def test_adam_takes_the_steps_of_float32_in_mixed_precision(precision):
    expected = diffusivity_by("adam", "32-true")
    assert diffusivity_by("adam", precision) == pytest.approx(expected, rel=1e-6) != 0.5


@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed"])
def test_a_design_takes_the_steps_of_float32_in_mixed_precision(precision):
    losses = []
    for each in ("32-true", precision):
        design = Design(Voxels((12, 12)), [Match(enn.Tortuosity(), 1.2, tolerance=1e-4)], 0.7, 10)
        trainer(each, 1).fit(design)
        losses.append([row["loss"] for row in design.history])
    assert losses[1] == pytest.approx(losses[0], rel=1e-4)


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
def test_a_scaler_is_refused_with_a_line_search(optimizer):
    with pytest.raises(ValueError, match=f'"16-mixed".*"{optimizer}".*Use "32-true"'):
        diffusivity_by(optimizer, "16-mixed")


def jobs():
    frames, network = TrajectoryData(torch.rand(1, 3, 1, 4, 4)), torch.nn.Conv2d(1, 1, 1)
    yield CoefficientFit(enn.IMEX(enn.ReactionDiffusion(), 1.0), ["diffusivity"]), frames
    yield SurrogateFit(enn.networks.NeuralStep(network, 1.0)), frames
    yield PropertyFit(enn.SurfaceArea(), network), StructureData((8, 8), count=3)
    yield Design(Voxels((8, 8)), [Match(enn.SurfaceArea(), 0.2)], 0.5), None
    yield Reconstruction(enn.synthetic.gaussian_field((32, 32), length=1.5)), None


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_every_job_refuses_half_precision_before_it_rounds_a_weight(precision):
    for module, data in jobs():
        with pytest.raises(ValueError, match=f'precision="{precision}".*"bf16-mixed"'):
            trainer(precision).fit(module, datamodule=data)
        assert {parameter.dtype for parameter in module.parameters()} == {torch.float32}


@pytest.fixture
def _on_a_mac(tmp_path, monkeypatch):
    mps = "lightning.fabric.accelerators.mps"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    step = enn.IMEX(enn.CahnHilliard(), 1.0)
    enn.training.generate("d.h5", step, (8, 8), trajectories=3, frames=3, every=1)
    with (
        patch(f"{mps}.MPSAccelerator.is_available", lambda *_: True),
        patch(f"{mps}._get_all_available_mps_gpus", lambda: [0]),
    ):
        yield


@pytest.mark.usefixtures("_on_a_mac")
@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # of one step
def test_on_a_mac_fit_takes_the_cpu_and_does_not_recommend_mps(recwarn):
    short = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=1"]
    command = train.run(["fit", *CONFIG.split(), *short])
    assert command.trainer.strategy.root_device.type == "cpu"
    assert not [warning for warning in recwarn if "GPU" in str(warning.message)]


@pytest.mark.usefixtures("_on_a_mac")
@pytest.mark.parametrize(
    "line",
    [
        f"fit {CONFIG} --device mps",
        f"fit {CONFIG} --trainer.accelerator mps",
        "info d --device mps",
    ],
)
def test_a_command_refuses_mps_in_one_sentence(line, capsys):
    assert main(line.split()) == 2
    assert capsys.readouterr().err.endswith(
        "error: Apple's MPS has no float64, which the solvers need, so give --device cpu.\n"
    )


@pytest.mark.usefixtures("_on_a_mac")
def test_python_refuses_mps_too():
    module, data = next(jobs())
    with pytest.raises(ValueError, match=r'MPS.*accelerator="cpu"'):
        Trainer(**QUIET).fit(module, data)
    with pytest.raises(ValueError, match=r'MPS.*device="cpu"'):
        Design(Voxels((8, 8)), [Match(enn.SurfaceArea(), 0.2)], 0.5).run(device="mps")
    with FakeTensorMode():
        u = torch.empty(1, 1, 4, 4, device="mps")
    for layer in (module.step, enn.Tortuosity(), enn.SurfaceArea()):
        with pytest.raises(ValueError, match=r"MPS.*on the CPU"):
            layer(u)
