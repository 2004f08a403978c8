"""`simulate --until`, and the other jobs that can use BDF2."""

import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.cli.commands import simulate
from evoxels_nn.cli.config import read_config
from evoxels_nn.training.trainer import plain_trainer
from tests.cli.test_simulate import BASE, frames, killed_in_write, no_pictures  # noqa: F401
from tests.helpers import rms

pytestmark = pytest.mark.usefixtures("no_pictures")


def times(folder):
    return enn.VoxelFields.load(Path(folder) / "frames.h5").times.tolist()


def test_it_is_the_library_rollout_and_its_config_repeats_it(run):
    assert "The stepper is bdf2" in run(f"{BASE} --until 120 --frames 3 --out a")
    layer = enn.Rollout(enn.Adaptive(enn.CahnHilliard(bc="neumann"), 40.0, "bdf2"), 3, every=1)
    expected = layer(enn.VoxelFields.load("scan.tif").tensor(phase=1))
    assert times("a") == [0, 40, 80, 120]
    np.testing.assert_array_equal(frames("a")[1:], expected[0])
    run("simulate --config a/config.yaml --out b")
    np.testing.assert_array_equal(frames("a"), frames("b"))


def test_frames_lie_evenly_in_log_t_and_a_run_can_be_extended(run):
    run(f"{BASE} --until 100 --frames 4 --spaced log --out a")
    assert times("a") == pytest.approx([0, 0.1, 1, 10, 100])
    run("simulate --out a --resume --until 1000 --frames 5")
    run(f"{BASE} --until 1000 --frames 5 --spaced log --first-frame 0.1 --out b")
    assert times("a") == pytest.approx(times("b"))
    np.testing.assert_allclose(frames("a"), frames("b"), atol=1e-4)


def test_progress_counts_the_time(run, monkeypatch):
    monkeypatch.setattr(simulate, "shows_progress", lambda: True)
    assert "t = 50 of 50" in run(f"{BASE} --until 50 --out a")


@pytest.mark.parametrize(
    ("options", "stepper"),
    [("--equation smoothed-boundary", "rkc"), ("--temperature 1e-4", "imex"), ("--dt 1", "imex")],
)
def test_what_bdf2_does_not_suit_takes_fixed_steps_to_the_time(run, options, stepper):
    run(f"{BASE} {options} --until 2.5 --frames 2 --out a")
    assert (times("a"), read_config(Path("a/config.yaml"))["stepper"]) == ([0, 1.25, 2.5], stepper)


def test_fixed_steps_end_on_time(run):
    words = f"{BASE} --equation reaction-diffusion --source 1 --until 2.5 --frames 2"
    run(f"{words} --dt 1 --out a")
    assert (frames("a")[-1] - frames("a")[0]).mean() == pytest.approx(2.5)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
@pytest.mark.parametrize("fatal_write", [11, 13])
def test_a_killed_run_resumes_to_the_same_result(run, fatal_write):
    """The kill comes while the third frame's rate is written, or the frame itself."""
    child = killed_in_write(fatal_write, f"{BASE} --until 200 --frames 5 --out killed")
    assert (child.returncode, len(frames("killed"))) == (-signal.SIGKILL, 3)
    run(f"{BASE} --until 200 --frames 5 --out whole")
    run("simulate --out killed --resume")
    np.testing.assert_array_equal(frames("killed"), frames("whole"))


@pytest.mark.filterwarnings("default")
def test_without_its_history_a_run_goes_on_and_says_so(run):
    run(f"{BASE} --until 50 --frames 1 --out a")
    Path("a/resume-1.h5").write_bytes(b"damaged")
    assert "starts anew" in run("simulate --out a --resume --until 100")
    run(f"{BASE} --until 100 --frames 2 --out b")
    assert 0 < rms(frames("a") - frames("b")) < 0.005


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--until 10 --steps 5", "--steps counts steps"),
        ("--until 0", "--until must be positive"),
        ("--until inf", "--until"),
        ("--frames 3", "needs --until"),
        ("--until 10 --first-frame 1", "needs --spaced log"),
        ("--until 10 --spaced log --first-frame 20", "between 0 and 10"),
        ("--until 10 --stepper bdf2 --dt 1", "its own steps"),
        ("--until 10 --stepper bdf2 --equation smoothed-boundary", "in a mask"),
        ("--rtol 1e-3", "imex has no choice of rtol"),
    ],
)
def test_options_that_do_not_fit_are_named_before_a_file_is_made(run, options, cause):
    assert cause in run(f"{BASE} {options} --out a", 2)
    assert not Path("a/frames.h5").exists()


def test_generated_trajectories_give_back_their_diffusivity(tmp_path):
    def stepper(diffusivity, rtol):
        return enn.Adaptive(enn.CahnHilliard(diffusivity=diffusivity), 20.0, "bdf2", rtol)

    path, start = tmp_path / "runs.h5", {"kind": "gaussian_field"}
    options = {"trajectories": 1, "frames": 3, "every": 1, "warmup": 1, "initial": start}
    enn.training.generate(path, stepper(1.0, 1e-6), (16, 16), **options)
    fit = enn.training.CoefficientFit(stepper(0.5, 1e-4), learn=["diffusivity"])
    plain_trainer(10, "cpu", False).fit(fit, enn.training.TrajectoryData(path))
    assert fit.learned()["diffusivity"].item() == pytest.approx(1.0, rel=0.02)


def test_a_process_has_the_result_and_the_gradients_of_small_steps():
    found = []
    for options in ({"dt": 0.1}, {"method": "bdf2"}):
        process = enn.design.Process((16, 16), time=80.0, amplitude=0.3, **options)
        variance = process.anneal().var()
        found.append([variance, *torch.autograd.grad(variance, [*process.parameters()][1:])])
    torch.testing.assert_close(*found, rtol=0.03, atol=0)
