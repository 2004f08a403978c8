import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.networks import FNO, HybridStep, NeuralStep, UNet
from evoxels_nn.networks.pooling import block_means
from evoxels_nn.training import SurrogateFit, TrajectoryData, generate

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "runs.h5"
    step, rates = enn.IMEX(enn.CahnHilliard(), 2.0), {"diffusivity": (0.7, 1.4)}
    generate(path, step, (16, 16), trajectories=6, frames=11, warmup=40, parameters=rates)
    return path


def scrambled(network):
    for parameter in network.parameters():
        nn.init.normal_(parameter, std=0.2)
    return network


def make_module(kind="hybrid", **options):
    torch.manual_seed(0)
    shared = {"conditions": ["diffusivity"], "conserve_mass": True}
    if kind == "hybrid":
        step = HybridStep(enn.IMEX(enn.CahnHilliard(), 20.0), UNet(3, width=4, levels=2), **shared)
    else:
        network = FNO(2, 1, [6, 6], 4, 1) if kind == "fno" else UNet(2, width=4, levels=2)
        step = NeuralStep(network, 20.0, **shared)
    return SurrogateFit(step, **options)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_unet_wraps_periodic_axes_only(ndim):
    network = scrambled(UNet(ndim=ndim, width=2, periodic=[True] + [False] * (ndim - 1)))
    x = torch.rand(1, 1, *[8] * ndim)
    torch.testing.assert_close(network(x.roll(4, 2)), network(x).roll(4, 2))
    assert not torch.allclose(network(x.roll(4, 3)), network(x).roll(4, 3), atol=1e-4)
    assert network(x[..., 1:, :1]).shape == x[..., 1:, :1].shape


def test_any_network_conserves_mass_by_construction(device):
    step = NeuralStep(scrambled(UNet(width=2)), 1.0, conserve_mass=True, bounds=[0, 1]).to(device)
    u = torch.rand(2, 1, 8, 8, device=device)
    end = enn.Rollout(step, 200)(u)
    assert (end - u).abs().max() > 0.1
    assert (end - u).double().mean((2, 3)).abs().max() < 1e-5
    with pytest.raises(TypeError, match="conditioned on"):
        step(u, gamma=1.0)


def test_training_makes_the_hybrid_beat_its_solver(file, make_trainer):
    module, data = (
        make_module(learning_rate=0.01),
        TrajectoryData(file, horizon=2, batch_size=2, augment=True),
    )
    trainer = make_trainer(max_epochs=8)
    (before,) = trainer.test(module, data, verbose=False)
    trainer.fit(module, data)
    (after,) = trainer.test(module, data, verbose=False)
    assert after["test/nrmse"] < 0.8 * before["test/nrmse"] < 0.8 * after["test/persistence_nrmse"]
    assert after["test/mass_drift"] < 1e-6


@pytest.mark.parametrize("workers", [0, 1])
def test_an_interrupted_training_resumes_to_the_same_weights(file, workers, make_trainer, tmp_path):
    def train(*callbacks, start=None):
        module = make_module(noise=0.01)
        data = TrajectoryData(file, window=3, augment=True, workers=workers)
        saver = ModelCheckpoint(tmp_path / str(len(callbacks)), save_last=True)
        make_trainer(max_epochs=3, callbacks=[saver, *callbacks]).fit(module, data, ckpt_path=start)
        return module.state_dict()

    def interrupt(trainer, *_):
        if trainer.global_step == 5:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        train(LambdaCallback(on_train_batch_end=interrupt))
    torch.testing.assert_close(train(start=tmp_path / "1" / "last.ckpt"), train(), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["hybrid", "unet", "fno"])
def test_bf16_trains_and_checkpoints_load_safely_compiled_or_not(
    file, kind, make_trainer, tmp_path
):
    module, trainer = make_module(kind), make_trainer(max_steps=2, precision="bf16-mixed")
    module.step.network = torch.compile(
        module.step.network, disable=kind != "unet", backend="eager"
    )
    trainer.fit(module, TrajectoryData(file))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    u, untrained = torch.rand(1, 1, 16, 16), make_module(kind).step
    expected = module.step(u, diffusivity=1.0)
    assert not torch.equal(untrained(u, diffusivity=1.0), expected)
    for step in (untrained, torch.compile(make_module(kind).step, backend="eager")):
        loaded = SurrogateFit.load_from_checkpoint(
            tmp_path / "a.ckpt", weights_only=True, step=step
        )
        torch.testing.assert_close(loaded.step(u, diffusivity=1.0), expected)


def test_frames_that_the_jump_does_not_divide_are_refused(file, make_trainer):
    with pytest.raises(ValueError, match="Make dt divide"):
        make_trainer().fit(SurrogateFit(NeuralStep(UNet(), 15.0)), TrajectoryData(file))


def test_fit_test_and_predict_from_a_utf16_config(file, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("c.yaml").write_text(
        (CONFIGS / "hybrid.yaml").read_text().replace("0.002", "2e-3"), "utf-16"
    )
    common = ["--config", "c.yaml", f"--data.source={file}", "--device=cpu"]
    assert main(["fit", *common, "--trainer.max_epochs=1"]) == 0
    assert main(["test", *common]) == 2
    assert "--ckpt_path" in capsys.readouterr().err
    (checkpoint,) = Path("runs").rglob("last.ckpt")
    for command in ("test", "predict"):
        assert main([command, *common, f"--ckpt_path={checkpoint}"]) == 0
    assert any("test/persistence_nrmse" in p.read_text() for p in Path("runs").rglob("metrics.csv"))
    (prediction,) = Path("runs").rglob("00000.h5")
    assert enn.VoxelFields.load(prediction)["u"].shape == (10, 1, 16, 16)


def test_an_offline_wandb_run_records_metrics_and_images(file, tmp_path):
    command = [sys.executable, "-m", "evoxels_nn", "fit"]
    command += [f"--config={CONFIGS / name}" for name in ("unet.yaml", "wandb.yaml")]
    homes = {f"WANDB_{kind}_DIR": str(tmp_path) for kind in ("CONFIG", "CACHE", "DATA")}
    command += [f"--data.source={file}", "--trainer.max_epochs=1"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | homes, check=True, capture_output=True)
    (run,) = tmp_path.rglob("offline-run-*")
    assert b"val/loss" in next(run.glob("*.wandb")).read_bytes()
    assert list(run.rglob("validation_*.png"))
    own = tmp_path / "runs" / "evoxels-nn" / run.name.rpartition("-")[2]
    assert {"validation.png", "config.yaml", "checkpoints"} <= {p.name for p in own.iterdir()}
    assert {p.name for p in (tmp_path / "runs").iterdir()} == {"evoxels-nn", "wandb"}


def test_a_history_and_normalisation_learn_oscillators_of_unlike_sizes(make_trainer, tmp_path):
    """One frame does not tell where an oscillator goes, but two do: uₙ₊₁ = 2 cos ω·uₙ − uₙ₋₁."""
    waves = torch.cos(0.9 * torch.arange(10.0).view(10, 1, 1) + 7 * torch.rand(8, 1, 2, 16))
    frames = torch.tensor([[1e5], [0.0]]) + torch.tensor([[1e3], [1e-4]]) * waves
    errors = {}
    for history in (1, 2):
        step = NeuralStep(nn.Conv1d(2 * history, 2, 1), 1.0, history=history, normalise=True)
        module, trainer = SurrogateFit(step, 0.1), make_trainer(max_epochs=10)
        data = TrajectoryData(frames, horizon=4, batch_size=4)
        trainer.fit(module, data)
        errors[history] = trainer.test(module, data, verbose=False)[0]["test/vrmse"]
    assert errors[2] < 0.05 < 0.5 < errors[1]
    fresh = NeuralStep(nn.Conv1d(4, 2, 1), 1.0, history=2, normalise=True)
    with pytest.raises(RuntimeError, match="has seen no data"):
        fresh(frames[:, :2].flatten(1, 2))
    fresh.load_state_dict(step.state_dict())
    end = enn.Rollout(fresh, 3)(frames[:, :2].flatten(1, 2))
    torch.testing.assert_close(end[:, 3], frames[:, 4, 1], rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match="needs frames dt=1 apart"):
        make_trainer().fit(module, TrajectoryData(frames, times=range(0, 20, 2)))


@pytest.mark.parametrize("space", [(4, 6, 8), (5, 7, 3), (1, 9, 2)])
@pytest.mark.parametrize("length", [2, 4])
def test_means_over_blocks_are_those_of_torchs_pooling(space, length):
    x, block = torch.rand(2, 3, *space), [min(n, length) for n in space]
    expected = torch.nn.functional.avg_pool3d(x, block, ceil_mode=True)
    torch.testing.assert_close(block_means(x, length), expected)
