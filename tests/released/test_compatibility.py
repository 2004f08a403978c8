"""Each folder here was written by a release. Never rewrite one: `pin.py` adds the next."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Trainer

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.design import Reconstruction
from evoxels_nn.training import CoefficientFit, PropertyFit, SurrogateFit, TrajectoryData
from tests.released import interface, models

pytestmark = pytest.mark.versions

RELEASES = sorted(Path(__file__).parent.glob("v*"))
SINCE_V2 = pytest.mark.parametrize("released", RELEASES[1:], ids=lambda p: p.name, indirect=True)


@pytest.fixture(autouse=True, params=RELEASES, ids=lambda path: path.name)
def released(request, tmp_path, monkeypatch):
    """The names of a release. The test runs in a copy of its files."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))
    return json.loads(Path("interface.json").read_text())


def result_of(name):
    return torch.load("results.pt", weights_only=True)[name]


def test_arguments_keep_their_place_and_default_and_new_ones_are_optional(released):
    present = interface.signatures()
    for name, arguments in released["signatures"].items():
        assert present[name][: len(arguments)] == arguments, name
        assert all("=" in added for added in present[name][len(arguments) :]), name


def test_commands_keep_their_options(released):
    for command, options in released["options"].items():
        assert set(options) <= set(interface.options(command))


@pytest.mark.parametrize("suffix", ["h5", "npz", "tif"])
def test_fields_open_whole(suffix):
    fields = enn.VoxelFields.load(f"fields.{suffix}")
    np.testing.assert_array_equal(fields["c/α"], np.arange(48).reshape(2, 1, 2, 3, 4))
    assert (fields.spacing, fields.origin, fields.unit) == ((2, 0.5, 0.25), (1, -2, 3), "µm")
    assert fields.times.tolist() == [0.5, 4]


def test_a_simulation_resumes_to_the_result_of_a_fresh_one():
    assert main(["simulate", "--out=run", "--resume", "--steps=6"]) == 0
    assert main(["simulate", "--config=run/config.yaml", "--out=fresh"]) == 0
    resumed, fresh = (enn.VoxelFields.load(f"{folder}/frames.h5") for folder in ("run", "fresh"))
    assert resumed.times.tolist() == [0, 2, 4, 6]
    np.testing.assert_allclose(resumed["u"], fresh["u"], atol=1e-5)


def test_trajectories_follow_from_their_stored_parameters():
    data = TrajectoryData("trajectories.h5", validation=0, test=0)
    data.setup("fit")
    batch = next(iter(data.train_dataloader()))
    layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 2)
    first, second = batch["frames"].unbind(1)
    assert len(first) == 6
    torch.testing.assert_close(layer(first, **batch["parameters"]), second)


@pytest.mark.parametrize("name", ["fit", "surrogate"])
def test_a_checkpoint_predicts_what_it_did(name):
    fresh = getattr(models, name)()
    assert not torch.allclose(fresh.step(models.STATE), result_of(name), atol=1e-4)
    options = {"learn": ["diffusivity"]} if name == "fit" else {}
    loaded = type(fresh).load_from_checkpoint(
        f"{name}.ckpt", "cpu", weights_only=True, step=fresh.step, **options
    )
    torch.testing.assert_close(loaded.step(models.STATE), result_of(name))


def test_a_design_resumes_with_its_best_structure():
    assert torch.equal(models.design().run("design", resume=True).labels, result_of("design"))


def test_state_dicts_load_strictly():
    stored, layers = torch.load("state_dicts.pt", weights_only=True), models.layers()
    models.others().load_state_dict(stored["others"])
    layers.load_state_dict(stored["layers"])
    torch.testing.assert_close(layers(models.STATE), result_of("layers"))
    if "since_v2" in stored:
        models.since_v2().load_state_dict(stored["since_v2"])


@SINCE_V2
@pytest.mark.parametrize("suffix", ["zarr", "pvd", "vti", "vtk"])
def test_fields_for_viewers_open_whole(suffix):
    fields = enn.VoxelFields.load(f"fields.{suffix}")
    is_series = suffix in ("zarr", "pvd")
    np.testing.assert_array_equal(fields["c/α"].ravel(), np.arange(48 if is_series else 24))
    assert (fields.spacing, fields.origin, fields.unit) == ((2, 0.5, 0.25), (1, -2, 3), "µm")
    assert fields.shape == (2, 3, 4)


@SINCE_V2
@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # they have seen next to nothing
def test_models_load_by_themselves():
    for name, kind in {"fit": CoefficientFit, "surrogate": SurrogateFit}.items():
        step = kind.load_from_checkpoint(f"{name}.ckpt", "cpu").step
        torch.testing.assert_close(step(models.STATE), result_of(name))
    surrogate = PropertyFit.load_from_checkpoint("property.ckpt", "cpu").surrogate
    torch.testing.assert_close(surrogate(result_of("structure")), result_of("property"))
    volume = Reconstruction.load("reconstruction.pt").sample((8, 8, 8))["image"]
    assert (volume == result_of("reconstruction").numpy()).mean() > 0.95


@SINCE_V2
def test_labelled_structures_are_read_and_not_solved_again(monkeypatch):
    monkeypatch.setattr(enn.Tortuosity, "solve", None)
    data, fit = models.structures(), PropertyFit.load_from_checkpoint("property.ckpt", "cpu")
    Trainer(logger=False, accelerator="cpu").validate(fit, data)
    torch.testing.assert_close(next(iter(data.val_dataloader()))["value"], result_of("labels"))
