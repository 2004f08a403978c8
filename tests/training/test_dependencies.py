"""Faults of the libraries that we build on do not pass through."""

import copy
from pathlib import Path

import pytest
import torch
from lightning.fabric.utilities.rank_zero import rank_zero_only
from neuralop import models

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.design import Design, Match, Voxels
from evoxels_nn.networks import FNO
from evoxels_nn.training import generate

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("shape", [(9,), (9, 7), (5, 8), (3, 5, 4)])
def test_the_fno_commutes_with_shifts_on_any_grid(shape, device):
    network = FNO(1, 1, [4] * len(shape), width=4, layers=2).to(device, torch.float64)
    x = torch.rand(1, 1, *shape, dtype=torch.float64, device=device)
    torch.testing.assert_close(network(x.roll(2, 2)), network(x).roll(2, 2), rtol=0, atol=1e-13)


@pytest.mark.parametrize("shape", [(12, 10), (4, 4)])
@pytest.mark.parametrize("modes", [(6, 6), (5, 7)])
def test_stored_weights_give_neuraloperators_result_on_even_grids(modes, shape):
    ours, x = FNO(1, 1, modes, width=4, layers=2), torch.rand(2, 1, *shape)
    theirs = models.FNO(modes, 1, 1, 4, 2, positional_embedding=None)
    theirs.load_state_dict(ours.operator.state_dict())
    torch.testing.assert_close(ours(x), theirs(x))
    for dtype in (torch.float32, torch.float64):
        torch.testing.assert_close(copy.deepcopy(ours).to(dtype)(x.to(dtype)).float(), ours(x))


def test_the_fno_gives_irfftn_a_hermitian_spectrum(monkeypatch):
    inverse, checked = torch.fft.irfftn, []

    def spy(spectrum, s, dim, norm):
        result = inverse(spectrum, s, dim, norm)
        checked.append(torch.allclose(torch.fft.rfftn(result, s, dim, norm), spectrum, atol=1e-6))
        return result

    monkeypatch.setattr(torch.fft, "irfftn", spy)
    FNO(1, 1, [4, 8], width=2, layers=1)(torch.rand(1, 1, 7, 6))
    assert checked == [True]


def test_one_device_runs_inside_a_slurm_job(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(rank_zero_only, "rank", 2)  # as on importing Lightning in that job
    generate(
        "a.h5",
        enn.IMEX(enn.CahnHilliard(), 2.0),
        (8, 8),
        trajectories=3,
        frames=5,
        parameters={"diffusivity": (1, 2)},
    )
    options = ["--data.source=a.h5", "--data.horizon=1", "--trainer.max_epochs=1", "--device=cpu"]
    assert main(["fit", f"--config={CONFIGS / 'unet.yaml'}", *options]) == 0
    assert {"last.ckpt", "metrics.csv", "config.yaml"} <= {p.name for p in Path().rglob("*")}
    Design(Voxels((12, 12)), [Match(enn.Tortuosity(), 1.5)], 0.6, 10).run("design")
    assert Path("design/checkpoint.ckpt").exists()
