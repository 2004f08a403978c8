"""Data as other programs store it."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import IterableDataset, TensorDataset

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.networks import NeuralStep
from evoxels_nn.training import CoefficientFit, SurrogateFit, TrajectoryData, sources
from tests.training import layouts

FRAMES = np.random.default_rng(0).random((4, 6, 3, 8, 10), np.float32)
LAST = np.moveaxis(FRAMES, 2, -1)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(source, **request):
    found = sources.read(source, sources.Request(**request))
    return np.stack([t.read(slice(0, len(t.times))) for t in found]), found[-1]


WRITERS = {
    "well": lambda path, x: layouts.write_well(path, {"B": x[:, :, 0], "A": x[:, :, 1]}),
    "arrays": lambda path, x: layouts.write_pdebench_arrays(
        path, {"pressure": x[:, :, 1], "density": x[:, :, 0]}
    ),
    "groups": lambda path, x: layouts.write_pdebench_groups(path, np.moveaxis(x[:, :, :2], 2, -1)),
}


@pytest.mark.parametrize("layout", WRITERS)
def test_a_public_layout_reads_whole_and_trains_from_a_config(layout, capsys):
    WRITERS[layout]("a.hdf5", FRAMES)
    frames, last = read("a.hdf5")
    np.testing.assert_array_equal(frames, FRAMES[:, :, :2])
    assert last.grid.spacing == (0.5, 0.5)
    assert np.diff(last.times) == pytest.approx(0.01, rel=1e-4)
    line = "fit --config configs/public_data.yaml --data.source a.hdf5 --model.step.dt 0.01"
    assert main([*line.split(), "--trainer.max_epochs=1", "--model.step.network.width=2"]) == 0
    step = SurrogateFit.load_from_checkpoint(next(Path().rglob("last.ckpt"))).step
    assert step.network.head.weight.any()


def test_the_well_has_vectors_constants_walls_and_its_own_split():
    for name, part in {"train": slice(2), "valid": slice(2, 3), "test": slice(3, 4)}.items():
        Path("set/data", name).mkdir(parents=True)
        scalars = {"A": FRAMES[part, :, 0]}
        layouts.write_well(f"set/data/{name}/a.hdf5", scalars, LAST[part, ..., 1:], walls=True)
    frames, last = read("set", fields=["velocity", "A"])
    np.testing.assert_array_equal(frames, FRAMES[:, :, [1, 2, 0]])
    assert last.channels == ["velocity_x", "velocity_y", "A"]
    data = TrajectoryData("set", augment=True, bc="periodic")
    data.setup("fit")
    assert data.train.trajectories[0].symmetries == ([0, 1], [], [])
    window = data.test[0]
    np.testing.assert_array_equal(window["frames"], FRAMES[3, :2])
    assert window["conditions"]["F"] == 0.25
    assert torch.equal(
        window["conditions"]["depth"], torch.arange(8.0).view(1, 8, 1).expand(1, 8, 10)
    )


def test_a_fit_checks_the_wells_grid(make_trainer):
    layouts.write_well("a.hdf5", {"A": FRAMES[:, :, 0]}, walls=True)

    shutil.copy("a.hdf5", "uneven.hdf5")

    def fit(path="a.hdf5", **grid):
        module = CoefficientFit(enn.IMEX(enn.ReactionDiffusion(**grid), 1.0), ["diffusivity"])
        make_trainer(max_epochs=0).fit(module, TrajectoryData(path))

    fit(spacing=0.5, bc=("periodic", "neumann"))
    with pytest.raises(ValueError, match=r"walls on the axes \[1\]"):
        fit(spacing=0.5)
    with h5py.File("uneven.hdf5", "a") as file:
        file["dimensions/y"][1] = 0.1
    with pytest.raises(ValueError, match="unevenly spaced"):
        fit("uneven.hdf5", spacing=0.5, bc="neumann")


def test_pdebench_has_a_layout_for_flow_and_a_steady_one():
    layouts.write_pdebench_flow("flow.h5", LAST)
    np.testing.assert_array_equal(read("flow.h5")[0], FRAMES)
    with h5py.File("darcy.hdf5", "w") as file:
        file.update({"tensor": FRAMES[:, :1, 0], "nu": FRAMES[:, 0, 0], "x-coordinate": [0.0]})
    with pytest.raises(ValueError, match="steady"):
        read("darcy.hdf5")


@given(st.permutations(range(5)).filter(lambda order: order.index(3) < order.index(4)))
def test_an_array_may_have_its_axes_in_any_order(order):
    axes = "".join("NTCYX"[k] for k in order)
    np.testing.assert_array_equal(read(FRAMES.transpose(order), axes=axes)[0], FRAMES)


class Stream(IterableDataset):
    def __iter__(self):
        for k, one in enumerate(FRAMES):
            yield {"frames": one, "times": np.arange(6) ** 2, "parameters": {"gamma": float(k)}}


def test_arrays_fields_and_datasets_give_the_same_frames():
    named = dict(zip("uvw", np.moveaxis(FRAMES, 2, 0), strict=True))
    np.save("a.npy", LAST)
    with h5py.File("a.h5", "w") as file:
        file.update(named)
    pairs = TensorDataset(torch.zeros(4), torch.tensor(LAST))
    for source, request in [
        (FRAMES.astype(">f8"), {}),
        (list(FRAMES), {}),
        (named, {}),
        ("a.npy", {"axes": "NTYXC"}),
        ("a.h5", {"axes": "NTYX", "fields": ["u", "v", "w"]}),
        (TensorDataset(torch.tensor(FRAMES)), {}),
        (pairs, {"dataset": "1", "axes": "TYXC"}),
        (Stream(), {}),
    ]:
        frames, last = read(source, **request)
        assert frames.dtype == np.float32
        np.testing.assert_array_equal(frames, FRAMES)
    assert (last.times[-1], last.parameters) == (25, {"gamma": 3})
    with pytest.raises(ValueError, match='dataset="1"'):
        read(pairs)
    series = {name: x[0, :, None] for name, x in named.items()}
    enn.VoxelFields(series, shape=(8, 10), times=range(6)).save("one.h5")
    np.testing.assert_array_equal(read("one.h5", fields=["w", "u"])[0], FRAMES[:1, :, [2, 0]])


@pytest.mark.parametrize(
    ("frames", "remedy"),
    [
        (LAST[..., :1], '"NTYXC"'),
        (FRAMES[:, :, 0], '"NTYX"'),
        (FRAMES[0, :, :1], r"frames\[None\]"),
    ],
)
def test_a_wrong_layout_is_named(frames, remedy, make_trainer):
    fit = CoefficientFit(enn.IMEX(enn.CahnHilliard(), 1.0), ["gamma"])
    for module in (fit, SurrogateFit(NeuralStep(nn.Conv2d(1, 1, 1), 1.0))):
        with pytest.raises(ValueError, match=f"are read as .*{remedy}"):
            make_trainer(max_epochs=1).fit(module, TrajectoryData(frames))


@pytest.mark.parametrize("devices", [1, 2])
def test_an_axis_for_pdebenchs_devices_holds_more_trajectories(devices):
    stored = FRAMES[:, :, 0, 0].reshape(devices, -1, 6, 10)
    layouts.write_pdebench_arrays("a.hdf5", {"tensor": FRAMES[:, :, 0, 0]})
    with h5py.File("a.hdf5", "a") as file:
        del file["tensor"]
        file["tensor"] = stored
    np.testing.assert_array_equal(read("a.hdf5")[0], FRAMES[:, :, :1, 0])
    with h5py.File("a.hdf5", "a") as file:
        del file["tensor"]
        file["tensor"] = stored[..., :7]
    with pytest.raises(ValueError, match=rf"shape \({devices}, \d, 6, 7\)"):
        read("a.hdf5")
