"""Vectors point the same way in VTK's own readers as in the array."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

import evoxels_nn as enn
from tests.fields.forms import VOLUME, vtk_image
from tests.fields.test_saving import read_vtk

SUFFIXES = [".vti", ".vtk", ".pvd"]
pytestmark = pytest.mark.filterwarnings("error::evoxels_nn.errors.AssumptionWarning")


def in_vtk(path):
    return read_vtk(path.parent / "v_frames/00000.vti" if path.suffix == ".pvd" else path)


@given(st.lists(st.integers(2, 4), min_size=2, max_size=3), st.sampled_from(SUFFIXES), st.data())
def test_a_field_of_positions_points_at_its_own_cells(shape, suffix, data):
    spacing = data.draw(st.lists(st.floats(0.1, 5), min_size=len(shape), max_size=len(shape)))
    positions = np.stack([(i + 0.5) * h for i, h in zip(np.indices(shape), spacing, strict=True)])
    fields = enn.VoxelFields({"other": positions, "x": positions}, spacing, shape=shape)
    with tempfile.TemporaryDirectory() as folder:
        fields.save(path := Path(folder, f"v{suffix}"), vectors="x")
        image, back = in_vtk(path), enn.VoxelFields.load(path)
        last = enn.VoxelFields.load(path, dataset="x", channel=-1)["x"]
        back.save(path)
        images = image, in_vtk(path)
    for image in images:
        found = vtk_to_numpy(image.GetCellData().GetArray("x"))
        for cell, vector in enumerate(found):
            centre = np.reshape(image.GetCell(cell).GetBounds(), (3, 2)).mean(1)
            np.testing.assert_allclose(vector, centre, 1e-5)
        other = image.GetCellData().GetArray("other")
        np.testing.assert_array_equal(vtk_to_numpy(other)[:, 0], positions[0].ravel())
        assert other.GetComponentName(1) == "channel 1"
    for name in fields:
        np.testing.assert_array_equal(back[name].squeeze(), positions)
    np.testing.assert_array_equal(last.squeeze(), positions[-1])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_flux_runs_along_its_channel_without_being_named(suffix, tmp_path):
    pores = torch.zeros(1, 1, 6, 5, 4)
    pores[..., 2:4, 1:3] = 1
    fields = enn.VoxelFields({"flux": enn.Tortuosity(axis=0).solve(pores).flux})
    with pytest.warns(enn.AssumptionWarning, match=r"vectors=\['flux'\]"):
        fields.save(path := tmp_path / f"v{suffix}")
    mean = vtk_to_numpy(in_vtk(path).GetCellData().GetArray("flux")).mean(0)
    np.testing.assert_allclose(mean / np.linalg.norm(mean), [0, 0, 1], atol=1e-5)
    with pytest.raises(ValueError, match="Choose from"):
        fields.save(path, vectors=["flow"])


def test_version_1_keeps_its_channels(tmp_path):
    values = np.arange(24.0).reshape(3, 2, 2, 2)
    enn.VoxelFields({"v": values}, shape=(2, 2, 2)).save(path := tmp_path / "v.vti", vectors=[])
    old = path.read_bytes().replace(b'"version": 2', b'"version": 1')
    path.write_bytes(old.replace(b', "vectors": []', b""))
    assert b"vectors" not in path.read_bytes()
    np.testing.assert_array_equal(enn.VoxelFields.load(path)["v"], values)


@pytest.mark.parametrize("suffix", [".vti", ".vtk"])
def test_the_vectors_of_other_writers_come_in_the_order_of_the_axes(suffix, tmp_path):
    image = vtk_image(on_cells=True)
    along_x = numpy_to_vtk(np.tile([1.0, 0, 0], (VOLUME.size, 1)), deep=True)
    along_x.SetName("flow")
    image.GetCellData().SetVectors(along_x)
    is_xml = suffix == ".vti"
    writer = vtkIOXML.vtkXMLImageDataWriter() if is_xml else vtkIOLegacy.vtkDataSetWriter()
    writer.SetInputData(image)
    writer.SetFileName(str(path := tmp_path / f"v{suffix}"))
    writer.Write()
    assert enn.VoxelFields.load(path)["flow"].mean((1, 2, 3)).tolist() == [0, 0, 1]
