import csv
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import evoxels_nn as enn
from evoxels_nn import plots
from evoxels_nn.cli.commands.simulate import FILES
from evoxels_nn.cli.config import read_config
from evoxels_nn.simulation.problem import EQUATIONS

CONFIGS = Path(__file__).parents[2] / "configs"
BASE = "simulate scan.tif --phase 1"


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(plots, "gif", lambda *_: None)
    monkeypatch.setattr(plots.LiveView, "update", lambda *_: None)


def history(folder):
    rows = csv.DictReader((Path(folder) / "history.csv").read_text("utf-8-sig").splitlines())
    return [{name: float(value) for name, value in row.items()} for row in rows]


def frames(folder):
    return enn.VoxelFields.load(Path(folder) / "frames.h5")["u"]


def killed_in_write(fatal_write, line):
    """Runs a command line in a process that dies halfway through that write to a stream."""
    script = f"""
import os, signal
from evoxels_nn.cli import main
from evoxels_nn.fields.stream import FrameStream
write, calls = FrameStream._write, []
def dying(self, offset, data):
    calls.append(offset)
    if len(calls) == {fatal_write}:
        write(self, offset, data.ravel()[: data.size // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    write(self, offset, data)
FrameStream._write = dying
main("{line}".split())
"""
    return subprocess.run([sys.executable, "-c", script], capture_output=True)


def test_simulate_is_the_library_rollout_with_all_its_files(run):
    text = run(f"{BASE} --steps 7 --every 3 --out a")
    assert "1 voxel = 0.5 um" in text
    assert "epsilon = 3 voxels" in text
    assert "Wall time" in text
    assert {path.name for path in Path("a").iterdir()} == set(FILES)
    saved = enn.VoxelFields.load("a/frames.h5")
    assert (saved.times.tolist(), saved.spacing, saved.unit) == ([0, 3, 6, 7], (0.5,) * 3, "um")
    layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(bc="neumann"), 1.0), 7, startup=6)
    expected = layer(enn.VoxelFields.load("scan.tif").tensor(phase=1))
    np.testing.assert_array_equal(saved["u"][-1], expected[0])


@pytest.mark.usefixtures("no_pictures")
class TestWithoutPictures:
    @pytest.mark.parametrize("equation", EQUATIONS)
    def test_every_equation_runs_and_its_config_repeats_it(self, run, equation):
        walls = "neumann" if equation in ("intercalation", "grain-growth") else "1:0"
        run(f"{BASE} --equation {equation} --steps 12 --bc {walls} neumann periodic --out a")
        run("simulate --config a/config.yaml --out b")
        assert np.abs(frames("a")[-1] - frames("a")[0]).max() > 0.01
        np.testing.assert_array_equal(frames("a"), frames("b"))

    def test_a_phase_coarsens_on_a_fixed_solid_and_its_properties_are_tracked(self, run):
        labels = enn.synthetic.voronoi((14, 14, 14), 12)["image"] % 3
        enn.VoxelFields(labels).save("anode.tif")
        text = run(f"simulate anode.tif --config {CONFIGS}/nickel.yaml --steps 4 --every 2 --out a")
        assert "The stepper is rkc" in text
        assert not frames("a")[:, 0, labels == 2].any()
        first, *_, last = history("a")
        phases = enn.MultiPhaseField(3).from_labels(enn.VoxelFields(labels).tensor())
        assert first["triple lines (1/voxel²)"] == pytest.approx(enn.TriplePhaseBoundary()(phases))
        assert first["τ along axis 0 of the solid"] == pytest.approx(
            enn.Tortuosity()(phases[:, 2:])
        )
        assert last["mean φ"] == pytest.approx((labels == 1).mean(), abs=1e-6)
        assert f"{first['fraction of the phase']:.4g} → {last['fraction of the phase']:.4g}" in text

    def test_a_discharge_has_its_voltages_and_may_not_overfill(self, run):
        line = f"simulate scan.tif --config {CONFIGS}/discharge.yaml --out a"
        assert "full or empty after a time of 990" in run(f"{line} --steps 500", 2)
        assert not Path("a").exists() or not list(Path("a").iterdir())
        run(f"{line} --steps 4 --every 2")
        assert [row["filling"] for row in history("a")] == pytest.approx([0.01, 0.014, 0.018])
        assert history("a")[0]["voltage (kT/e)"] > history("a")[-1]["voltage (kT/e)"]

    def test_grains_keep_their_ids(self, run):
        ids = 1000 + 77 * enn.synthetic.voronoi((48, 48), 9)["image"].astype(np.int32)
        enn.VoxelFields(ids, 0.5, unit="um").save("grains.tif")
        run(f"simulate grains.tif --config {CONFIGS}/grain_growth.yaml --steps 6 --out a")
        last = enn.VoxelFields.load("a/grains.tif")
        assert 0.8 < (last["image"] == ids).mean() < 1
        assert (last.spacing, history("a")[0]["grains"]) == ((0.5, 0.5), 9)

    def test_a_noisy_run_is_seeded_and_resumes_alike(self, run):
        line = f"{BASE} --temperature 0.001 --every 2"
        run(f"{line} --steps 4 --out a")
        run(f"{line} --steps 2 --out b")
        run("simulate --out b --resume --steps 4")
        run(f"{line} --steps 4 --seed 1 --out c")
        np.testing.assert_array_equal(frames("a"), frames("b"))
        assert np.abs(frames("a") - frames("c")).max() > 1e-3

    @pytest.mark.parametrize(
        ("options", "dt"),
        [
            ("--diffusivity 0.1", 1),
            ("--diffusivity 100", 0.01),
            ("--equation allen-cahn --mobility 30", 0.03),
            ("--equation reaction-diffusion --stepper runge-kutta", 0.1),
            ("--equation intercalation --current 0.05 --rate-constant 0.5", 0.04),
        ],
    )
    def test_the_default_step_is_one_unless_that_is_unsafe(self, run, options, dt):
        assert "arning" not in run(f"{BASE} {options} --steps 8 --out a")
        assert read_config("a/config.yaml")["dt"] == dt

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ("--mask 0", "cover the whole image"),
            ("--contact-angle 60", "in --mask the other labels"),
            ("--mask 0 --equation gray-scott", "is for cahn-hilliard"),
            ("--track triple-lines", "need three phases"),
            ("--equation intercalation --bc 1", "fed through its mask"),
        ],
    )
    def test_options_that_cannot_work_are_refused(self, run, options, message):
        assert message in run(f"{BASE} {options} --out a", 2)

    def test_an_earlier_result_is_only_replaced_when_asked(self, run):
        run(f"{BASE} --steps 2 --out a")
        assert "--overwrite" in run(f"{BASE} --steps 4 --out a", 2)
        assert "dt=1.0, not 0.5" in run(f"{BASE} --dt 0.5 --out a --resume", 2)
        assert len(frames("a")) == 3
        run("simulate --out a --resume --steps 4")
        run(f"{BASE} --steps 4 --out b")
        np.testing.assert_array_equal(frames("a"), frames("b"))
        run(f"{BASE} --steps 1 --out a --overwrite")
        assert len(frames("a")) == 2
        enn.synthetic.spheres((10, 12, 14), radius=2).save("scan.tif")
        assert "has changed" in run("simulate --out b --resume", 2)

    @pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-8"])
    def test_configs_in_any_encoding_give_the_same_run(self, run, encoding):
        text = "# µm\r\nphase: 1\r\ndt: 1e-3\r\nsteps: 2\r\ncrop: [2:9, 0:12, 1:13]\r\n"
        Path("c.yaml").write_bytes(text.encode(encoding))
        run("simulate scan.tif --config c.yaml --out a")
        run(f"{BASE} --dt 0.001 --steps 2 --crop 2:9 0:12 1:13 --out b")
        np.testing.assert_array_equal(frames("a"), frames("b"))
        assert read_config("c.yaml")["dt"] == 0.001

    @pytest.mark.parametrize(
        ("text", "message"),
        [
            ("stpes: 3", "Unknown key 'stpes' in c.yaml. Did you mean 'steps'"),
            ("dt: 1,000", "dt cannot be '1,000'"),
            ("dt: 1\ndt: 2", "'dt' twice"),
            ("equation: heat", "Choose from cahn-hilliard"),
            ("dt: [", "not valid YAML"),
        ],
    )
    def test_a_bad_config_names_the_key(self, run, text, message):
        Path("c.yaml").write_text(text)
        assert message in run(f"{BASE} --config c.yaml --out a", 2)

    def test_physical_lengths_agree_with_voxels_and_a_thin_interface_is_reported(self, run):
        run(f"{BASE} --steps 3 --out a")
        text = run(f"{BASE} --steps 3 --unit m --lengths physical --diffusivity 1.25e-19 --out b")
        assert "epsilon = 1.5e-06 m" in text
        np.testing.assert_allclose(frames("a"), frames("b"), atol=1e-5)
        assert "cannot resolve" in run(f"{BASE} --steps 1 --dt 0.01 --epsilon 0.8 --out c")

    @pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
    @pytest.mark.parametrize(("fatal_write", "kept"), [(7, 3), (8, 3), (1, 0)])
    def test_a_run_killed_in_mid_write_keeps_its_frames_and_resumes(self, run, fatal_write, kept):
        """Writes alternate between a frame and the count; one is cut short by SIGKILL."""
        child = killed_in_write(fatal_write, f"{BASE} --steps 12 --every 2 --out killed")
        assert child.returncode == -signal.SIGKILL
        run(f"{BASE} --steps 12 --every 2 --out whole")
        if kept:
            np.testing.assert_array_equal(frames("killed"), frames("whole")[:kept])
        run("simulate --out killed --resume")
        np.testing.assert_array_equal(frames("killed"), frames("whole"))
