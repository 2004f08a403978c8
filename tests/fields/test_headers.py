"""What an instrument or another program says in its header counts."""

from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import SimpleITK
import tifffile
from vtkmodules import vtkCommonCore, vtkIOLegacy

import evoxels_nn as enn
from tests.fields.forms import VOLUME, vtk_image
from tests.fields.test_metadata import assuming

load = enn.VoxelFields.load
pytestmark = pytest.mark.filterwarnings("error::evoxels_nn.errors.AssumptionWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def micrograph(path, columns=8):
    header = "[Scan]\r\nPixelWidth=2e-08\r\n[Image]\r\nResolutionX=8\r\nResolutionY=6\r\n"
    image = np.r_[np.full((6, columns), 200, "u1"), np.zeros((2, columns), "u1")]
    tifffile.imwrite(path, image, metadata=None, extratags=[(34682, "s", 0, header, True)])


def test_the_bar_of_text_under_a_micrograph_is_no_material():
    for number in range(3):
        micrograph(f"s{number}.tif")
    np.testing.assert_array_equal(load("s0.tif")["image"], np.full((6, 8), 200))
    np.testing.assert_array_equal(load(".", spacing=1)["image"], np.full((3, 6, 8), 200))
    micrograph("resized.tif", columns=5)
    assert assuming("bar of text", "resized.tif").shape == (8, 5)


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ({"cf": 0, "c0": -32768.0, "c1": 1.0}, [-32768, -32758, 7232]),
        ({"cf": 0, "c0": 1.5, "c1": 0.5}, [1.5, 6.5, 20001.5]),
        ({"cf": 1, "c0": 0.0, "c1": 0.0, "c2": 2.0}, [0, 200, 3.2e9]),
    ],
)
def test_imagejs_calibration_of_values(header, expected):
    stored = np.array([[0, 10, 40000]] * 2, "u2")
    tifffile.imwrite("v.tif", stored, imagej=True, metadata=header, byteorder=">")
    assert load("v.tif")["image"][0].tolist() == expected
    tifffile.imwrite("v.tif", stored, imagej=True, metadata=header | {"cf": 6})
    assert assuming("calibration", "v.tif")["image"][0].tolist() == [0, 10, 40000]


def test_imagej_leaves_out_a_depth_of_1():
    header = {"axes": "ZYX", "unit": "um"}
    tifffile.imwrite("v.tif", VOLUME, imagej=True, resolution=(2.5, 2.5), metadata=header)
    assert assuming("to ImageJ means 1 um", "v.tif").spacing == (1, 0.4, 0.4)


@pytest.mark.parametrize("odd", [0, 2])
@pytest.mark.parametrize("dtype", [bool, "u1"])
@pytest.mark.parametrize("is_one_file", [False, True])
def test_slices_of_mixed_polarity_are_taken_as_they_look(odd, dtype, is_one_file):
    white = np.arange(4)[:, None, None] >= np.zeros((5, 1), int) + np.arange(6)
    looks = white if dtype is bool else 255 * white.astype(dtype)
    for i, plane in enumerate(looks):
        stored, meaning = (~plane, "miniswhite") if i == odd else (plane, "minisblack")
        name = "v.tif" if is_one_file else f"s{i}.tif"
        tifffile.imwrite(name, stored, photometric=meaning, metadata=None, append=True)
    found = assuming("white as zero", "v.tif" if is_one_file else ".")
    np.testing.assert_array_equal(found["image"], looks)


def test_slices_that_agree_keep_their_values():
    for i in range(3):
        tifffile.imwrite(f"s{i}.tif", np.eye(4, dtype=bool), photometric="miniswhite")
    np.testing.assert_array_equal(load(".")["image"], [np.eye(4)] * 3)
    tifffile.imwrite("v.tif", np.eye(4, dtype="u1"), photometric="miniswhite", software="scanner")
    np.testing.assert_array_equal(assuming("shows dark", "v.tif")["image"], np.eye(4))


def test_a_nrrd_that_may_be_in_colour():
    picture = np.full((16, 20, 3), 255, "u1")
    picture[4:10, 5:15, 1:] = 0
    start = b"NRRD0001\ntype: uchar\ndimension: 3\nsizes: 3 20 16\nencoding: raw\n"
    Path("v.nrrd").write_bytes(start + b"\n" + picture.tobytes())
    with pytest.raises(ValueError, match="colour image or a thin volume"):
        load("v.nrrd")
    assert load("v.nrrd", axes="ZYX").shape == (16, 20, 3)
    Path("v.nrrd").write_bytes(start + b"spacings: nan 2 3\n\n" + picture.tobytes())
    found = assuming("76 for #ff0000", "v.nrrd")
    assert (found.shape, found.spacing) == ((16, 20), (3, 2))


EDAX = {"nRows": 5, "nColumns": 8, "Step X": 1.5, "Step Y": 2.0, "Grid Type": b"SqrGrid"}
OXFORD = {"Y Cells": 5, "X Cells": 8, "X Step": 1.5, "Y Step": 2.0}
PHASES = np.arange(40, dtype="u1").reshape(5, 8) % 3


def ebsd_map(header):
    with h5py.File("map.h5", "w") as file:
        file["1/EBSD/Data/Phase"] = PHASES.ravel()
        file["1/EBSD/Data/Euler"], file["1/EBSD/Data/Pattern"] = (
            np.ones((40, 3)),
            np.ones((40, 4, 4)),
        )
        for name, value in header.items():
            file[f"1/EBSD/Header/{name}"] = [value]
    return "map.h5"


@pytest.mark.parametrize("header", [EDAX, OXFORD])
def test_an_ebsd_map_is_an_image(header):
    found = load(ebsd_map(header))
    assert (found.spacing, found.unit, found.axes) == ((2, 1.5), "um", "yx")
    np.testing.assert_array_equal(found["image"], PHASES)
    assert load("map.h5", dataset="Euler", crop=[(1, 3), None])["Euler"].shape == (3, 2, 8)
    with pytest.raises(ValueError, match="a value per point"):
        load("map.h5", dataset="Pattern")


@pytest.mark.parametrize("header", [EDAX | {"Grid Type": b"HexGrid"}, {"NROWS": 5, "NCOLS": 8}])
def test_another_ebsd_map_is_refused_by_name(header):
    with pytest.raises(ValueError, match=r"EBSD map.*square grid"):
        load(ebsd_map(header))


@pytest.mark.parametrize("suffix", ["mha", "nrrd", "nii.gz", "vtk", "mrc", "h5"])
def test_every_format_of_itk_gives_the_same_corner(suffix):
    image = SimpleITK.GetImageFromArray(VOLUME)
    image.SetSpacing((1, 2, 3))
    image.SetOrigin((10, 20, 30))
    SimpleITK.WriteImage(image, f"v.{suffix}")
    found = load(f"v.{suffix}")
    assert (found.spacing, found.origin) == ((3, 2, 1), (28.5, 19, 9.5))
    np.testing.assert_array_equal(found["image"], VOLUME)


def test_an_mrc_map_may_start_at_a_later_voxel():
    with mrcfile.new("v.mrc") as file:
        file.set_data(VOLUME.astype("i1"))
        file.voxel_size, file.nstart = 10, (100, 0, 0)
    assert load("v.mrc").origin == (-5, -5, 995)


@pytest.mark.parametrize("kind", [1, 2])
def test_legacy_vtk_with_an_extent_and_strings(kind):
    image, note = vtk_image(on_cells=False), vtkCommonCore.vtkStringArray()
    note.SetName("note")
    for text in ("scan 1", "", "long " * 30):
        note.InsertNextValue(text)
    image.GetFieldData().AddArray(note)
    writer = vtkIOLegacy.vtkStructuredPointsWriter()
    writer.SetInputData(image)
    writer.SetFileName("v.vtk")
    writer.SetFileType(kind)
    writer.SetWriteExtent(True)
    writer.Write()
    np.testing.assert_array_equal(load("v.vtk")["image"], VOLUME)
