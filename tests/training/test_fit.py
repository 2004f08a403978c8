import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import evoxels_nn as enn
from evoxels_nn.training import CoefficientFit, TrajectoryData
from tests.helpers import noise

TIMES = [0.0, 3.0, 8.0, 10.0]


@pytest.fixture(scope="module")
def frames():
    torch.manual_seed(0)
    step = enn.ETDRK(enn.CahnHilliard(), 0.25, order=4)
    return enn.Rollout(step, 80, every=4)(noise(4, 1, 20, 20, amplitude=0.3))[:, [9, 12, 17, 19]]


def make_fit(learn=("diffusivity",), pde=None, **options):
    pde = pde or enn.CahnHilliard(diffusivity=0.5)
    return CoefficientFit(enn.ETDRK(pde, 1.0, compiled=False), learn, **options)


def test_lbfgs_recovers_two_coefficients_from_uneven_frames(frames, make_trainer):
    fit = make_fit(["diffusivity", "epsilon"], enn.CahnHilliard(6.0, diffusivity=0.5))
    make_trainer(max_epochs=2).fit(fit, TrajectoryData(frames, times=TIMES))
    assert (fit.step.pde.diffusivity, fit.step.pde.epsilon) == pytest.approx((1, 3), rel=0.02)


def test_learned_starts_cope_when_half_is_hidden(frames, make_trainer):
    mask, fit = torch.rand(20, 20) < 0.5, make_fit(continuity=1.0)
    hidden = torch.where(mask, frames, 1e6)  # would wreck any fit that looked
    with pytest.warns(enn.AccuracyWarning, match="continuity=0"):
        make_trainer(max_epochs=4).fit(fit, TrajectoryData(hidden, times=TIMES, mask=mask))
    assert fit.step.pde.diffusivity == pytest.approx(1, abs=0.02)
    fresh = make_fit(continuity=1.0)
    fresh.load_state_dict(fit.state_dict())
    assert fresh.step.pde.diffusivity == fit.step.pde.diffusivity


@pytest.mark.parametrize(
    "start", [0.05, nn.Parameter(torch.tensor(0.05))], ids=["named", "parameter"]
)
def test_a_diffusivity_stays_positive_against_the_data(start, make_trainer):
    u = torch.rand(1, 1, 8)
    sharpening = torch.stack([enn.IMEX(enn.ReactionDiffusion(), 1.0)(u), u], 1)
    fit = make_fit(pde=enn.ReactionDiffusion(start), optimizer="adam", learning_rate=0.2)
    with pytest.warns(enn.AccuracyWarning, match="from zero"):
        make_trainer(max_epochs=20).fit(fit, TrajectoryData(sharpening))
    assert 0 < fit.learned()["diffusivity"] < 0.02


def test_a_learned_free_energy_is_plotted_and_the_same_under_test(frames, make_trainer, tmp_path):
    unplottable = enn.laws.Positive(nn.Conv2d(1, 1, 1))
    pde = enn.CahnHilliard(diffusivity=unplottable, free_energy=enn.laws.Neural(4))
    fit = make_fit((), pde, optimizer="adam")
    data, seen = TrajectoryData(frames, times=TIMES), []
    watch = LambdaCallback(
        on_test_batch_end=lambda t, m, output, batch, *_: seen.append((output, batch))
    )
    trainer = make_trainer(max_epochs=1, callbacks=[watch], logger=CSVLogger(tmp_path))
    trainer.fit(fit, data)
    trainer.test(fit, data, verbose=False)
    ((output, _),) = seen
    batch = next(iter(data.test_dataloader()))
    assert torch.equal(output, fit.train()(batch))
    without = make_fit((), enn.CahnHilliard(diffusivity=unplottable, free_energy=lambda u: 0 * u))
    assert not torch.allclose(output, without(batch), atol=1e-4)
    assert {"laws.png", "validation.png", "test.png"} <= {p.name for p in tmp_path.rglob("*.png")}


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_a_non_finite_loss_stops_and_keeps_the_last_checkpoint(
    frames, optimizer, make_trainer, tmp_path
):
    fit = make_fit(optimizer=optimizer)

    def sabotage(trainer, module):
        if trainer.current_epoch == 1:
            module.step.pde.source = lambda u, t: 1e30 * u

    callbacks = [
        LambdaCallback(on_train_epoch_start=sabotage),
        ModelCheckpoint(tmp_path, save_last=True),
    ]
    with pytest.raises(enn.NonFiniteError, match="blew up"):
        make_trainer(max_epochs=3, callbacks=callbacks).fit(
            fit, TrajectoryData(frames, times=TIMES)
        )
    saved = torch.load(tmp_path / "last.ckpt", weights_only=True)
    assert saved["epoch"] == 0
    assert saved["state_dict"]["unknowns.diffusivity"] == fit.unknowns["diffusivity"]


@pytest.mark.slow
def test_two_processes_give_the_gradients_of_one(tmp_path):
    root = Path(__file__).parents[2]
    command = [sys.executable, "-m", "tests.training.ddp_job", str(tmp_path)]
    subprocess.run(command, cwd=root, check=True, capture_output=True, timeout=240)
    one, *two = (torch.load(tmp_path / name) for name in ("1-0.pt", "2-0.pt", "2-1.pt"))
    assert all(gradient.any() for gradient in one.values())
    for rank in two:
        torch.testing.assert_close(rank, one, rtol=1e-4, atol=1e-9)
    one, *two = (torch.load(tmp_path / f"lm-{name}.pt") for name in ("1-0", "2-0", "2-1"))
    assert two == pytest.approx([one, one], rel=1e-4)
    assert one == pytest.approx(0.7, rel=0.1)
    one, *two = (torch.load(tmp_path / f"hybrid-{name}.pt") for name in ("1-0", "2-0", "2-1"))
    torch.testing.assert_close(two, [one, one])
    assert one[1] == 1
    first, second = (torch.load(tmp_path / f"reconstruction-{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert not torch.equal(first["network.entry.weight"], first["teacher.entry.weight"])
    assert b"loss" in next(tmp_path.rglob("*.wandb")).read_bytes()
