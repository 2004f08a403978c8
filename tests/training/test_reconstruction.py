"""Volumes from sections. recipes/reconstruction.py holds them against real scans."""

import copy
import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.design import Design, Match, Realistic, Reconstruction
from evoxels_nn.design.reconstruction import likeness
from evoxels_nn.design.reconstruction.comparison import Comparison
from evoxels_nn.design.reconstruction.sections import Sections

PORE, SOLID = 3, 200


def blobs(shape, fraction=0.5, length=1.5, seed=0):
    return enn.synthetic.gaussian_field(shape, fraction, length, seed)["image"]


def chords(volume, label=PORE):
    phase = torch.from_numpy(volume == label).float()[None, None]
    return [enn.ChordLengths(axis)(phase).item() for axis in range(3)]


@pytest.fixture(scope="module")
def scan():
    """Twice as long along axis 1."""
    return np.where(blobs((24, 12, 24), 0.6, 1.0).repeat(2, 1), PORE, SOLID).astype(np.uint8)


@pytest.fixture(scope="module")
def model(scan):
    sections = [enn.VoxelFields(np.moveaxis(scan, a, 0), 0.5, unit="um") for a in range(3)]
    return Reconstruction(sections, steps=250, width=8, learning_rate=0.01).run()


def test_a_correction_that_runs_away_is_taken_back_and_a_bad_sample_warns():
    class Sabotaged(Reconstruction):
        def on_train_batch_start(self, batch, index):
            if self.global_step == 224:
                self.network.exit.mix.weight.data *= -1
            super().on_train_batch_start(batch, index)

    image = blobs((48, 48))
    model = Sabotaged(image, steps=250, batch_size=4, width=4, learning_rate=0.01).run()
    assert model.setbacks == 1
    wanted = enn.ChordLengths()(enn.VoxelFields(image).tensor()).item()
    assert chords(model.sample((32, 32, 32))["image"], 1) == pytest.approx([wanted] * 3, rel=0.15)
    model.network.exit.mix.weight.data *= -1
    with pytest.warns(enn.AccuracyWarning, match="does not look like the sections"):
        model.sample((32, 32, 32))


def test_a_trained_model_samples_steers_fills_and_survives_its_file(model, scan, tmp_path):
    """One test, so that one process trains the model."""
    volume = model.sample((24, 30, 20), seed=1)
    image = volume["image"]
    assert (volume.spacing, volume.unit, image.dtype) == ((0.5,) * 3, "um", np.uint8)
    assert (image == PORE).mean() == pytest.approx((scan == PORE).mean(), abs=1e-4)
    assert chords(image) == pytest.approx(chords(scan), rel=0.2)
    assert (image != model.sample((24, 30, 20), seed=2)["image"]).mean() > 0.4

    def seam(x, after=-1):
        return (x[after] != x[after + 1]).mean()

    assert seam(model.sample((16, 32, 32), periodic=True)["image"]) < 0.36
    assert seam(model.sample((16, 32, 32))["image"]) > 0.4
    extended = model.sample((32, 24, 24), known=scan[:12])["image"]
    assert np.array_equal(extended[:12], scan[:12])
    assert seam(extended, 11) < 0.36

    for known in (enn.VoxelFields(scan[:12], 500, unit="nm"), enn.VoxelFields(scan[:12], 0.5)):
        assert model.kept((32, 24, 24), known, None).shape == (32, 24, 24)
    with pytest.raises(ValueError, match="Resample it"):
        model.sample((32, 24, 24), known=enn.VoxelFields(scan[:12], 5, unit="um"))
    with pytest.raises(ValueError, match="Resample it"):
        Realistic(model, start=enn.VoxelFields(scan, 0.5, unit="nm"))

    model.save(tmp_path / "model.pt")
    again = Reconstruction.load(tmp_path / "model.pt").sample((24, 30, 20), seed=1)
    assert np.array_equal(again["image"], image)

    layer, fixed = enn.Tortuosity(axis=0), np.zeros(image.shape)
    fixed[:2], target = 1, 1.15 * layer(volume.tensor(phase=PORE)).item()
    steered = Realistic(tmp_path / "model.pt", start=volume, fixed=fixed)
    result = Design(steered, [Match(layer, target, values=[1, 0])], iterations=30).run()
    assert layer((result.labels == PORE).float()).item() == pytest.approx(target, rel=0.02)
    assert np.array_equal(result.labels[0, 0, :2], image[:2])
    assert chords(result.labels[0, 0].numpy()) == pytest.approx(chords(image), rel=0.15)
    assert result.phases == [f"label {PORE}", f"label {SOLID}"]


def test_a_lost_anisotropy_is_restored(model):
    model = copy.deepcopy(model)
    model.leanings.copy_(torch.tensor([-0.15, 0.3, -0.15]))

    def error():
        made = model._sampled(24, seed=5)
        return (likeness.anisotropy(made) - likeness.anisotropy(model.sections)).abs().max()

    assert error() > 0.15
    model._calibrate()
    assert error() < 0.07


def test_each_statistic_that_the_sections_fix_is_checked():
    volume = torch.from_numpy(blobs((48, 60, 48), length=1.2).astype("i1"))
    sections = Sections.read([volume.movedim(axis, 0)[::8].numpy() for axis in range(3)])
    likeness.warn_if_unlike(volume, sections)
    with pytest.warns(enn.AccuracyWarning, match=r"label 0 along axis 1 are off by -\d\d%"):
        likeness.warn_if_unlike(volume[:, torch.arange(60) % 6 > 0], sections)
    shells = torch.from_numpy(sum(blobs((48, 48, 48), f, 1.5).astype("i1") for f in (0.3, 0.6)))
    sections = Sections.read(shells[::8].numpy())
    apart = torch.from_numpy(blobs((48, 48, 48), 0.5, 1.5, seed=1).astype("i1"))
    found = likeness._missed_contacts(
        likeness.sections_of((shells > 0) * (1 + apart), sections), sections
    )
    assert "between 0 and 1" in next(found)


@settings(max_examples=5)
@given(st.integers(2, 5), st.tuples(*[st.integers(2, 11)] * 3), st.booleans())
def test_any_shape_gets_the_labels_and_their_fractions(count, shape, periodic):
    section = (enn.synthetic.voronoi((64, 64), 150)["image"].astype(np.int16) % count) * 50 - 1
    volume = Reconstruction(section, steps=1, width=2).run().sample(shape, 0, periodic)["image"]
    assert volume.shape == shape
    for label in np.unique(section)[1:]:
        assert (volume == label).sum() == pytest.approx(
            (section == label).mean() * volume.size, abs=1
        )


def test_a_run_that_is_cut_in_its_correction_resumes_to_the_same_model(tmp_path):
    class Fragile(Reconstruction):
        def on_train_batch_end(self, *_):
            if self.global_step == 110:
                raise InterruptedError

    options = blobs((24, 24), length=1.0), 125, 1, 2
    with pytest.raises(InterruptedError):
        Fragile(*options).run(tmp_path)
    with pytest.raises(ValueError, match="other sections"):
        Reconstruction(1 - options[0], *options[1:]).run(tmp_path, resume=True)
    resumed, whole = Reconstruction(*options).run(tmp_path, True), Reconstruction(*options).run()
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert not torch.equal(whole.network.entry.weight, whole.teacher.entry.weight)


SECTION = blobs((64, 64))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (SECTION[:12], "too small"),
        (np.random.default_rng(0).integers(256, size=(64, 64)), "greyscale"),
        (0 * SECTION, "2 to 5 labels"),
        (np.arange(64)[:, None] % 6 + 0 * SECTION, "2 to 5 labels"),
        ([SECTION] * 2, "or three"),
        (SECTION.repeat(3, 0), "one image per axis"),
        ([SECTION, SECTION, 255 * SECTION], "their labels are"),
        ([SECTION, SECTION, blobs((64, 64), 0.8)], "fraction of label"),
        ([SECTION, SECTION, SECTION.repeat(3, 0)], "chords along axis 0"),
        ([enn.VoxelFields(SECTION, h, unit="um") for h in (1, 1, 2)], "spacing of both"),
        (enn.VoxelFields(SECTION, (1, 2)), "square pixels"),
    ],
)
def test_unsuitable_sections_are_refused(sections, message):
    with pytest.raises(ValueError, match=message):
        Reconstruction(sections)


def test_features_that_are_too_large_are_announced():
    with pytest.warns(enn.AccuracyWarning, match="--coarsen"):
        Reconstruction(SECTION.repeat(6, 0).repeat(6, 1))
    with pytest.warns(enn.AccuracyWarning, match="larger field of view"):
        Reconstruction(np.kron(np.eye(2, dtype=int), np.ones((12, 12), int)))


def test_the_comparison_gives_the_analytic_values_of_a_chequerboard():
    board = (np.indices((48, 48, 48)) // 4).sum(0) % 2
    sections = Sections.read(enn.VoxelFields(board[0], 0.5, unit="um"))
    rows = {row["measure"]: row for row in Comparison(sections, enn.VoxelFields(board)).table()}
    assert {row["difference"] for row in rows.values()} <= {"+0.0%", "-0.0%", ""}
    assert float(rows["mean chord of label 1, axis 2 (µm)"]["input"]) == pytest.approx(2, rel=0.07)
    assert float(rows["two-point correlation of label 0 at 8 voxels"]["output"]) == 0.5


@pytest.mark.filterwarnings("ignore:SurfaceArea is off")  # two steps of training leave noise
def test_the_command_keeps_labels_and_spacing_and_reuses_its_model(tmp_path, monkeypatch, capsys):
    def run(line, status=0):
        assert main(f"reconstruct {line}".split()) == status
        return "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    enn.VoxelFields(255 * SECTION, 0.4, unit="um").save("slice.tif")
    run("slice.tif --shape 8 10 12 --steps 2 --out a")
    first = enn.VoxelFields.load("a/reconstruction.tif")
    assert (first.shape, first.spacing, first.unit) == ((8, 10, 12), (0.4,) * 3, "um")
    assert np.unique(first["image"]).tolist() == [0, 255]
    table = list(csv.DictReader(Path("a/comparison.csv").read_text("utf-8-sig").splitlines()))
    assert float(table[0]["output"]) == pytest.approx(0.5, abs=0.01)
    run("--out a --resume")
    assert np.array_equal(enn.VoxelFields.load("a/reconstruction.tif")["image"], first["image"])

    first["image"][3:5] = 7
    first.save("holed.tif")
    steer = "--phase 0 --surface-area 9 --iterations 10"
    assert "missed" in run(f"--model a/model.pt --known holed.tif --gap 7 {steer} --out b", 1)
    filled = enn.VoxelFields.load("b/reconstruction.tif")["image"]
    assert np.array_equal(filled != first["image"], first["image"] == 7)

    shutil.copy("slice.tif", "model.pt")
    for line, message in {
        "slice.tif --shape 8 8 8 --out a": "--overwrite",
        "slice.tif --shape 8 8 --out c": "3 lengths",
        "slice.tif --tortuosity 2 --out c": "--phase names",
        "slice.tif --phase 1 --tortuosity 2 --out c": "not among the labels",
        "slice.tif --phase 0 --tortuosity 0.5 --out c": "below 1",
        "slice.tif --known holed.tif --out c": "marks a gap",
        "--model model.pt --out c": "not a reconstruction model",
    }.items():
        assert message in run(line, 2)
    assert not Path("c").exists()
