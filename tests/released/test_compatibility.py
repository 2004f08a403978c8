"""`v1/` was written by the first release. Never rewrite it: add a folder for each new version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.training import TrajectoryData
from tests.released import interface, models

STORED = Path(__file__).with_name("v1")
INTERFACE = json.loads((STORED / "interface.json").read_text())


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "v1"))


def result_of(name):
    return torch.load("results.pt", weights_only=True)[name]


def test_arguments_keep_their_place_and_default_and_new_ones_are_optional():
    present = interface.signatures()
    for name, released in INTERFACE["signatures"].items():
        assert present[name][: len(released)] == released, name
        assert all("=" in added for added in present[name][len(released) :]), name


@pytest.mark.parametrize("command", INTERFACE["options"])
def test_commands_keep_their_options(command):
    assert set(INTERFACE["options"][command]) <= set(interface.options(command))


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
