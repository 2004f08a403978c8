"""Nothing is lost, and a result is not computed from what is no label image."""

import errno
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import evoxels_nn as enn
from evoxels_nn import properties
from evoxels_nn.backend import memory
from evoxels_nn.cli.commands import measure
from evoxels_nn.steppers.base import BoundStepper
from tests.fields.forms import saved


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "measure scan.tif --csv scan.tif",
        "measure link.tif --csv ./scan.tif",
        "measure stack --csv stack/s3.tif",
        "measure stack/s*.tif --csv stack/s3.tif",
        "measure v.mhd --csv v.raw",
        "measure v.h5 --csv detector.h5",
        "measure v.zarr --csv v.zarr/zarr.json",
        "measure scan.tif --config config.yaml --csv config.yaml",
        "simulate scan.tif --config config.yaml --out .",
        "simulate old/frames.h5 --out old",
        "demo old/frames.h5 --out old",
        "generate --config data.yaml --image scan.tif --out scan.tif",
        "design --config design.yaml --out old",
    ],
)
def test_an_input_is_never_replaced(run, line):
    for form in ("calibrated-slices", "itk-v.mhd", "external-link", "zarr"):
        saved(form, Path().absolute())
    Path("link.tif").symlink_to("scan.tif")
    Path("config.yaml").write_text("phase: 1")
    Path("data.yaml").write_text("step: {}\nshape: [4, 4, 4]")
    voxels = {"start": "old/design.tif"}
    parametrisation = {"class_path": "evoxels_nn.design.Voxels", "init_args": voxels}
    target = {"parametrisation": parametrisation, "surface_area": 0.1}
    Path("design.yaml").write_text(json.dumps(target))
    for name in ("frames.h5", "design.tif"):
        enn.VoxelFields.load("scan.tif").save(f"old/{name}")
    before, phase = contents(), "" if line.startswith(("generate", "design")) else "--phase 1"
    assert "would replace the input" in run(f"{line} {phase} --overwrite", 2)
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "measure scan.tif --phase 1 --csv scan.tif/all.csv",
        "measure scan.tif --phase 1 --csv . --overwrite",
        "simulate scan.tif --phase 1 --out scan.tif/run",
        "demo --out scan.tif",
        "design --shape 8 8 --fraction 0.5 --tortuosity 2 --out scan.tif",
    ],
)
def test_an_unwritable_output_is_found_before_computing(run, line, monkeypatch):
    monkeypatch.setattr(properties.EffectiveDiffusivity, "forward", pytest.fail)
    assert "Nothing was computed" in run(line, 2)


def test_a_result_is_printed_though_its_table_cannot_be_written(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(measure, "write_csv", full)
    text = run("measure scan.tif --phase 1 --csv all.csv", 2)
    assert "No space left" in text
    assert re.search(r"fraction +0.6", text)


def test_grey_levels_and_nan_are_named(run):
    scan = enn.VoxelFields.load("scan.tif")["image"]
    grey = 20000 * scan.astype(int) + np.random.default_rng(0).integers(0, 9000, scan.shape)
    tifffile.imwrite("grey.tif", (grey - grey.min()).astype("u2"))
    for command in ("measure", "simulate --out o"):
        assert run(f"{command} grey.tif --phase 0", 2).count("--threshold") == 1
    assert "--threshold" in run("info grey.tif")
    assert re.search(r"fraction +0.6\n", run("measure grey.tif --threshold 15000"))
    np.save("nan.npy", np.where(np.arange(14) < 1, np.nan, scan))
    for command in ("info", "measure --phase 1"):
        assert re.search("120 voxels.* are NaN", run(f"{command} nan.npy"))
    assert "120 NaN voxels" in run("simulate nan.npy --out o", 2)


def test_one_frame_is_an_image_and_a_channel_can_be_chosen(run):
    scan = enn.VoxelFields.load("scan.tif")["image"]
    enn.VoxelFields(np.stack([1 - scan, scan])[None], shape=scan.shape, times=[0]).save("v.h5")
    assert "--channel" in run("measure v.h5 --phase 1", 2)
    assert re.search(r"fraction +0.6\n", run("measure v.h5 --phase 1 --channel 1"))


def test_a_job_that_cannot_fit_says_what_it_needs(run, monkeypatch):
    enn.synthetic.voronoi((64, 64, 64), 200).save("grains.npz")
    monkeypatch.setattr(memory, "available", lambda: 2e8)
    text = run("simulate grains.npz --equation multi-phase --out o", 1)
    assert re.search(r"200 fields.*needs 0.839 to [\d.]+ GB of memory, and 0.2 GB are free", text)
    assert not Path("o").exists()


def test_running_out_of_memory_is_a_message_and_keeps_the_earlier_run(run, monkeypatch):
    run("simulate scan.tif --phase 1 --steps 1 --out o")
    before = contents()
    monkeypatch.setattr(BoundStepper, "advance", lambda *_: torch.empty(10**15, dtype=torch.uint8))
    text = run("simulate scan.tif --phase 0 --out o --overwrite", 1)
    assert "needed another 1e+06 GB" in text
    assert contents() == before


FULL_DISK = """
import resource, signal, numpy as np, evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.training import generate
names = [f"v.{end}" for end in ("h5", "npz", "tif", "vti", "vtk", "pvd", "zarr")]
for name in names:
    enn.VoxelFields(np.ones((2, 2))).save(name)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
large = enn.VoxelFields(np.random.default_rng(0).random((200, 200)))
step = enn.IMEX(enn.CahnHilliard(), 1.0, compiled=False)
jobs = [(large.save, name) for name in names] + [(generate, "v.h5", step, (32, 32))]
for job, name, *arguments in jobs:
    try:
        job(name, *arguments)
    except OSError as error:
        assert enn.VoxelFields.load(name)["image"].sum() == 4
        print(error)
print(main("simulate scan.tif --phase 1 --out o".split()))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It limits the size of files")
def test_a_full_disk_is_a_message_with_the_old_file_intact_and_a_clean_exit(run):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    child = subprocess.run(
        [sys.executable, "-c", FULL_DISK], capture_output=True, text=True, env=environment
    )
    assert child.returncode == 0, child.stderr
    assert len(re.findall("Cannot write.*intact. Free some disk space", child.stdout)) == 8
    assert child.stdout.endswith("\n2\n")
    assert "Cannot write o/frames.h5" in child.stderr
    assert "Traceback" not in child.stderr
    assert not list(Path().rglob("*partial*"))
