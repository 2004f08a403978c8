"""Windows cannot replace a file that is open or mapped, nor fork a worker."""

import gc
import os
import pickle
from pathlib import Path

import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.training import TrajectoryData
from tests.fields.forms import FORMS, saved

pytestmark = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")


@pytest.fixture(autouse=True)
def _without_the_collector():
    gc.disable()
    yield
    gc.enable()


def held_in(folder):
    opened = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    mapped = Path("/proc/self/maps").read_text().splitlines()
    return [entry for entry in opened + mapped if str(folder) in entry]


@pytest.mark.filterwarnings("ignore::evoxels_nn.AssumptionWarning")
@pytest.mark.parametrize("form", FORMS)
def test_no_form_of_file_is_held_once_it_is_read(form, tmp_path):
    path, options = saved(form, tmp_path)
    before = held_in(tmp_path)  # by the other library that wrote it
    fields = enn.VoxelFields.load(path, **options)
    assert held_in(tmp_path) == before
    assert fields["image"].any()


@pytest.mark.parametrize("suffix", ["tif", "h5", "npz", "zarr", "pvd"])
def test_a_time_series_is_not_held_by_its_data_module(suffix, tmp_path):
    frames, path = torch.rand(1, 4, 1, 8, 8), tmp_path / f"series.{suffix}"
    enn.VoxelFields({"u": frames}, shape=(8, 8), times=[0, 1, 2, 3]).save(path)
    data = TrajectoryData(path)
    data.setup("fit")
    for windows in (data.train, pickle.loads(pickle.dumps(data.train))):
        torch.testing.assert_close(windows[0]["frames"], frames[0, :2])
    assert not held_in(tmp_path)


def test_generated_data_can_be_replaced_and_the_old_module_then_refuses(tmp_path):
    def generate(frames):
        step = enn.IMEX(enn.ReactionDiffusion(), 1.0)
        enn.training.generate(tmp_path / "d.h5", step, (4, 4), trajectories=1, frames=frames)

    generate(3)
    data = TrajectoryData(tmp_path / "d.h5")
    data.setup("fit")
    assert pickle.loads(pickle.dumps(data.train))[0]["frames"].equal(data.train[0]["frames"])
    assert not held_in(tmp_path)
    generate(2)
    with pytest.raises(ValueError, match="has changed since"):
        data.train[0]
