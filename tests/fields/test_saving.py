import tempfile
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

import evoxels_nn as enn
from evoxels_nn import synthetic

NAME = 'c/α <b> & "%20"'


@given(
    shape=st.lists(st.integers(1, 5), min_size=2, max_size=3),
    leading=st.sampled_from([(), (3,), (1, 1), (4, 1), (2, 3)]),
    suffix=st.sampled_from([".h5", ".npz", ".tif", ".zarr"]),
    dtype=st.sampled_from(["uint8", "int8", "int32", "float32"]),
)
def test_saving_and_loading_keeps_everything(shape, leading, suffix, dtype):
    array = np.random.default_rng(0).uniform(0, 100, (*leading, *shape)).astype(dtype)
    times = np.arange(leading[0]) ** 2 + 0.5 if len(leading) == 2 else None
    spacing, origin = (2e-8, 3e-10, 0.7)[-len(shape) :], (1.0, -2.0, 3.0)[-len(shape) :]
    fields = enn.VoxelFields({NAME: array}, spacing, origin, "µm", shape, times)
    with tempfile.TemporaryDirectory() as folder:
        fields.save(Path(folder) / f"f{suffix}")
        back = enn.VoxelFields.load(Path(folder) / f"f{suffix}")
    assert (back.shape, back.spacing, back.origin, back.unit) == (
        tuple(shape),
        spacing,
        origin,
        "µm",
    )
    assert back[NAME].shape == array.shape
    np.testing.assert_array_equal(back[NAME], array)
    np.testing.assert_array_equal(back.times, times)


def test_imagej_gets_the_calibration(tmp_path):
    enn.VoxelFields(np.zeros((3, 4, 5), bool), (2, 0.5, 0.25), unit="nm").save(tmp_path / "v.tif")
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert (file.series[0].axes, file.pages[0].resolution) == ("ZYX", (4, 2))
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2, "nm")


def read_vtk(path):
    xml = path.suffix == ".vti"
    reader = vtkIOXML.vtkXMLImageDataReader() if xml else vtkIOLegacy.vtkStructuredPointsReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


@pytest.mark.parametrize("suffix", [".vti", ".vtk"])
def test_vtk_reads_the_values_at_the_right_places(suffix, tmp_path):
    labels, flux = np.arange(24).reshape(2, 3, 4), np.random.default_rng(0).random((3, 2, 3, 4))
    fields = enn.VoxelFields({NAME: labels, "flux": flux}, (2.0, 0.5, 0.25), (10.0, 20.0, 30.0))
    fields.save(tmp_path / f"v{suffix}", vectors=["flux"])
    image = read_vtk(tmp_path / f"v{suffix}")
    assert (image.GetSpacing(), image.GetBounds()) == ((0.25, 0.5, 2), (30, 31, 20, 21.5, 10, 14))
    for z, y, x in np.ndindex(2, 3, 4):
        cell = image.ComputeCellId([x, y, z])
        assert image.GetCellData().GetArray(NAME).GetValue(cell) == labels[z, y, x]
        assert image.GetCellData().GetArray("flux").GetTuple(cell) == tuple(flux[::-1, z, y, x])


def test_a_rollout_becomes_a_paraview_series(tmp_path):
    fields = synthetic.noise((4, 6))
    fields["c"] = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 4, every=2)(fields.tensor())
    fields.times = np.array([2.0, 4.0])
    fields.save(tmp_path / "a&b.pvd")
    entries = ElementTree.parse(tmp_path / "a&b.pvd").findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == [2, 4]
    last = read_vtk(tmp_path / entries[1].get("file")).GetCellData().GetArray("c")
    np.testing.assert_array_equal(vtk_to_numpy(last), fields["c"][1].ravel())


@pytest.mark.parametrize("suffix", [".vti", ".vtk", ".pvd"])
@pytest.mark.parametrize("shape", [(5,), (4, 5), (1, 4, 5), (3, 4, 5)])
def test_our_vtk_files_load_again(suffix, shape, tmp_path):
    frames, ndim = (2,) if suffix == ".pvd" else (), len(shape)
    flux = np.random.default_rng(0).random((*frames, 3, *shape))
    arrays = {NAME: flux, "labels": (9 * flux[:, :1] if frames else 9 * flux[0]).astype("i2")}
    grid = (2e-8, 3e-10, 0.7)[-ndim:], (1.0, -2.0, 3.0)[-ndim:], "µm", shape
    enn.VoxelFields(arrays, *grid, times=[0.5, 4] if frames else None).save(tmp_path / f"v{suffix}")
    back = enn.VoxelFields.load(tmp_path / f"v{suffix}")
    assert (back.spacing, back.origin, back.unit, back.shape) == grid
    np.testing.assert_equal(dict(back), arrays)
    np.testing.assert_equal(back.times, [0.5, 4] if frames else None)


def test_ome_zarr_states_its_grid_for_others_and_replaces_only_its_like(tmp_path):
    for value in (1, 2):
        fields = enn.VoxelFields(np.full((2, 3, 4), value), (2, 0.5, 0.25), unit="µm")
        fields.save(tmp_path / "v.zarr")
    group = zarr.open_group(tmp_path / "v.zarr")
    del group.attrs["evoxels_nn"]
    back = enn.VoxelFields.load(tmp_path / "v.zarr")
    assert (back.spacing, back.origin, back.unit) == ((2, 0.5, 0.25), (0, 0, 0), "um")
    assert (group["0"][...] == 2).all()
    (tmp_path / "notes.zarr/thesis").mkdir(parents=True)
    with pytest.raises(FileExistsError, match="no Zarr folder"):
        fields.save(tmp_path / "notes.zarr")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "f.h5"
    enn.VoxelFields(np.ones(3)).save(path)

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(h5py.Group, "create_dataset", full_disk)
    with pytest.raises(OSError, match="No space"):
        enn.VoxelFields(np.zeros(3)).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert enn.VoxelFields.load(path)["image"].all()


def test_version_1_of_the_hdf5_format_opens_and_a_newer_one_is_refused(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.attrs.update(
            format="evoxels-nn/fields", version=1, spacing=[2.0], origin=[1.0], unit="nm"
        )
        file.update(
            {"fields/u": np.arange(6.0).reshape(3, 1, 2), "times": [0, 5, 9], "finished": [2]}
        )
    fields = enn.VoxelFields.load(tmp_path / "f.h5")
    assert (fields["u"].tolist(), fields.times.tolist()) == ([[[0, 1]], [[2, 3]]], [0, 5])
    assert enn.VoxelFields.load(tmp_path / "f.h5", frame=-1)["u"].tolist() == [2, 3]
    with h5py.File(tmp_path / "f.h5", "r+") as file:
        file.attrs["version"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        enn.VoxelFields.load(tmp_path / "f.h5")


@pytest.mark.parametrize("kind", synthetic.__all__)
def test_synthetic_structures_follow_their_seed(kind):
    first, again, other = (getattr(synthetic, kind)((20, 24), seed=s)["image"] for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_synthetic_structures_have_what_was_asked_for():
    assert synthetic.gaussian_field((10, 10, 10), 0.37)["image"].sum() == 370
    assert 0.3 <= synthetic.spheres((40, 40, 40), 0.3, 3)["image"].mean() < 0.302
    assert np.unique(synthetic.voronoi((9, 9), 30)["image"]).tolist() == list(range(30))
