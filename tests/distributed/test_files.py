"""Each rank reads and writes its own slab, also under the commands."""

import contextlib
import csv
import io
import json
import os

import numpy as np
import pytest
import tifffile
import torch

import evoxels_nn as enn
from evoxels_nn import cli
from tests.distributed.ranks import assert_agrees, launch, rank, split

pytestmark = pytest.mark.slow

SHAPE = (17, 12, 10)


@pytest.fixture
def scan(tmp_path):
    labels = enn.synthetic.gaussian_field(SHAPE, 0.6, 1.5)["image"].astype(np.uint8)
    labels[-3:, :4] = 2  # in the last slab alone
    enn.VoxelFields(labels, 0.5, unit="um").save(path := tmp_path / "scan.h5")
    return path


def reads(path, options):
    choice = {name: options.pop(name) for name in ("phase", "threshold") if name in options}
    u = enn.VoxelFields.load_split(path, **choice, **options)
    assert u.to_local().shape[2] < u.shape[2]
    assert_agrees(u, enn.VoxelFields.load(path, **options).tensor(**choice), 0)


@pytest.mark.parametrize("suffix", [".h5", ".tif", ".zarr", ".npz"])
def test_slabs_are_read_from_any_format(three, scan, suffix):
    enn.VoxelFields.load(scan).save(path := scan.with_name(f"copy{suffix}"))
    three(reads, path, {"phase": 2})
    three(reads, path, {"threshold": 0.5, "crop": [slice(1, None, 2), (2, 9), None]})


def refuses(path, message, options):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        enn.VoxelFields.load_split(str(path).format(rank()), **options)


def test_faults_of_a_file_reach_every_rank(two, scan):
    two(refuses, scan, "Its labels are 0, 1, 2", {"phase": 5})
    scan.with_name("0.h5").write_bytes(scan.read_bytes())
    two(refuses, scan.with_name("{}.h5"), "There is no file", {})
    scan.with_name("1.h5").write_bytes(scan.read_bytes())
    two(refuses, scan.with_name("{}.h5"), "different files", {})


def test_colours_that_slabs_would_number_differently_are_refused(two, tmp_path):
    stack = np.zeros((4, 6, 6, 3), np.uint8)
    stack[0, :3], stack[-1, :3] = (255, 0, 0), (0, 130, 0)  # equally bright
    tifffile.imwrite(path := tmp_path / "colours.tif", stack, photometric="rgb")
    two(refuses, path, "number them differently", {})


def writes(path, channels):
    u = torch.rand(1, channels, *SHAPE, dtype=torch.float64)
    enn.VoxelFields.save_split(path, split(u), spacing=(1, 2, 3), unit="nm")
    stored = enn.VoxelFields.load(path)
    assert (stored.spacing, stored.unit) == ((1, 2, 3), "nm")
    assert torch.equal(stored.tensor(dtype=torch.float64), u)
    with pytest.raises(TypeError, match="save_split"):
        stored["u"] = split(u)
    with pytest.raises(OSError, match="Cannot write"):
        enn.VoxelFields.save_split(path / "below_a_file.h5", split(u))


@pytest.mark.parametrize("channels", [1, 3])
def test_the_ranks_write_one_ordinary_file(three, tmp_path, channels):
    three(writes, tmp_path / "u.h5", channels)
    assert os.listdir(tmp_path) == ["u.h5"]


def command(*words):
    with (
        contextlib.redirect_stdout(out := io.StringIO()),
        contextlib.redirect_stderr(err := io.StringIO()),
    ):
        status = cli.main([str(word) for word in words])
    return status, out.getvalue(), err.getvalue()


def _numbers(value):
    if isinstance(value, dict | list):
        return [
            x for v in (value.values() if isinstance(value, dict) else value) for x in _numbers(v)
        ]
    return [] if isinstance(value, str | bool | None) else [value]


@pytest.mark.parametrize(
    "options", [["--conductivity", "0=1", "1=0.1"], ["--phase", "1", "--sides", "periodic"]]
)
def test_measure_gives_the_figures_of_one_process(three, scan, options):
    words = "measure", scan, "--json", "--rtol", "1e-6", *options
    first, *others = three(command, *words)
    assert (first[0], others) == (0, [(0, "", "")] * 2)
    expected = _numbers(json.loads(command(*words)[1]))
    assert _numbers(json.loads(first[1])) == pytest.approx(expected, rel=2e-3)


def test_measure_names_what_needs_the_whole_volume(two, scan):
    status, _, text = two(command, "measure", scan, "--with", "permeability")[0]
    assert status == 2
    assert "--with permeability needs the whole volume" in text


def _table(path):
    with path.open(encoding="utf-8-sig") as file:
        return [float(x) for row in csv.DictReader(file) for x in row.values()]


@pytest.mark.parametrize(
    "options",
    [
        "--phase 1 --mask 0 --contact-angle 60 --track tortuosity triple-lines",
        "--equation grain-growth",
        "--phase 1 --stepper bdf2",
        "--equation smoothed-boundary --phase 1 --stepper runge-kutta --bc 1:0 neumann periodic",
    ],
)
def test_simulate_gives_the_run_of_one_process(two, scan, options):
    words = "simulate", scan, "--steps", 2, "--every", 2, *options.split(), "--out"
    ours, theirs = scan.with_name("ours"), scan.with_name("theirs")
    first, second = two(command, *words, ours)
    assert (first[0], second) == (0, (0, "", "")), first
    assert command(*words, theirs)[0] == 0
    frames = [enn.VoxelFields.load(out / "frames.h5")["u"] for out in (ours, theirs)]
    np.testing.assert_allclose(*frames, atol=1e-5)
    assert _table(ours / "history.csv") == pytest.approx(_table(theirs / "history.csv"), rel=1e-3)
    assert {p.stem for p in ours.iterdir()} == {p.stem for p in theirs.iterdir()}


DYING = """
import os, sys
from evoxels_nn.cli import main
from evoxels_nn.fields.stream import FrameStream
write = FrameStream._write
def dying(self, offset, data):
    if os.environ["RANK"] == "1" and self.finished == 3:
        write(self, offset, data[:2])
        os.kill(os.getpid(), 9)
    write(self, offset, data)
FrameStream._write = dying
sys.exit(main(sys.argv[1:]))
"""


def test_a_run_killed_on_two_ranks_resumes_on_three(three, scan):
    words = ["simulate", scan, "--phase", "1", "--steps", "10", "--every", "2", "--out"]
    survivor, killed = launch(2, "-c", DYING, *words, out := scan.with_name("killed"))
    assert (survivor[0], killed[0]) == (1, -9)
    assert "has ended" in survivor[1]
    assert enn.VoxelFields.load(out / "frames.h5").times.tolist() == [0, 2, 4]
    statuses = three(command, "simulate", "--out", out, "--resume", "--steps", 12)
    assert [status for status, *_ in statuses] == [0, 0, 0], statuses
    assert command(*words, scan.with_name("whole"), "--steps", 12)[0] == 0
    runs = [enn.VoxelFields.load(scan.with_name(n) / "frames.h5") for n in ("killed", "whole")]
    np.testing.assert_allclose(runs[0]["u"], runs[1]["u"], atol=2e-6)
