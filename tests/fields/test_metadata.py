"""What a file states is used, and what it leaves open gives one warning."""

import json
import warnings

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
import zarr
from PIL import Image
from scipy.io import savemat

import evoxels_nn as enn
from tests.fields.forms import OME_SIZES, SPACING, VOLUME, saved

load = enn.VoxelFields.load
pytestmark = pytest.mark.filterwarnings("error::evoxels_nn.errors.AssumptionWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assuming(message, path, **options):
    with pytest.warns(enn.AssumptionWarning, match=message) as seen:
        fields = load(path, **options)
    assert len(seen) == 1
    return fields


def with_attributes(array, of_group=(), **attributes):
    with h5py.File("v.h5", "w") as file:
        file["cells/values"] = array
        file["cells"].attrs.update(of_group)
        file["cells/values"].attrs.update(attributes)
    return "v.h5"


def test_a_stack_without_a_depth_gets_cubic_voxels_and_one_warning():
    header = {"unit": "micron"}  # and no axes, which is a second assumption
    tifffile.imwrite("v.tif", VOLUME, imagej=True, resolution=(20, 20), metadata=header)
    fields = assuming("taken as slices.*no distance between pages.*--spacing", "v.tif")
    assert (fields.spacing, fields.unit, fields.axes) == ((0.05,) * 3, "micron", "zyx")
    assert load("v.tif", spacing=(1, 2, 3), axes="ZYX").spacing == (1, 2, 3)


def test_a_unit_needs_a_voxel_size():
    tifffile.imwrite("v.tif", VOLUME)
    with pytest.raises(ValueError, match=r"no voxel size to convert to nm.*--spacing"):
        load("v.tif", unit="nm")
    path = with_attributes(VOLUME, spacing=0.4)
    assert assuming("taken to be in nm", path, unit="nm").spacing == (0.4,) * 3


def test_a_tiff_from_itk_keeps_its_pixel_size_and_a_print_has_none():
    image = SimpleITK.GetImageFromArray(VOLUME)
    image.SetSpacing((0.25, 0.5, 2.0))
    SimpleITK.WriteImage(image, "v.tif")
    fields = assuming("no distance between pages", "v.tif")
    assert (fields.spacing, fields.unit) == ((0.25, 0.5, 0.25), "mm")
    tifffile.imwrite("v.tif", VOLUME, resolution=(28.35, 28.35), resolutionunit="centimeter")
    assert (load("v.tif").spacing, load("v.tif").unit) == ((1, 1, 1), None)
    for dots, expected in ((96, (1, None)), (12700, (2, "um"))):
        Image.fromarray(VOLUME[0]).save("v.png", dpi=(dots, dots))
        assert (load("v.png").spacing[0], load("v.png").unit) == expected


def test_an_electron_microscopes_tag_gives_the_pixel_size():
    tag = (34682, "s", 0, "[Scan]\r\nPixelWidth=2e-08\r\nPixelHeight=2.5e-08\r\n", True)
    tifffile.imwrite("v.tif", VOLUME[0], extratags=[tag], metadata=None)
    assert load("v.tif", unit="nm").spacing == (25, 20)


def test_slices_from_amira_know_their_distance(tmp_path):
    for z, page in enumerate(VOLUME):
        box = f"BoundingBox 0 2.5 0 4.5 {2 * z} {2 * z}"
        tifffile.imwrite(f"s{z}.tif", page, description=box, metadata=None)
    assert load(tmp_path).spacing == SPACING


def test_each_image_of_an_ome_tiff_has_its_own_calibration():
    with tifffile.TiffWriter("v.ome.tif") as file:
        file.write(VOLUME, metadata={"axes": "ZYX", **dict.fromkeys(OME_SIZES, 9)})
        file.write(VOLUME, metadata={"axes": "ZYX", **OME_SIZES})
    with pytest.raises(ValueError, match=r"several datasets.*0, 1"):
        load("v.ome.tif")
    assert [load("v.ome.tif", dataset=n).spacing for n in "01"] == [(9, 9, 9), SPACING]


def test_the_order_of_an_hdf5_spacing_is_shown_by_the_file_or_else_announced():
    stated = {"spacing": [1.0, 1.0, 5.0]}
    assert assuming("which axis", with_attributes(VOLUME, stated)).spacing == (1, 1, 5)
    fields = load(with_attributes(VOLUME, stated | {"dimension": [11, 10, 12]}))
    assert (fields.spacing, fields.axes) == ((5, 1, 1), "zyx")
    fields = load(with_attributes(VOLUME, stated | {"dimension": [12, 10, 11]}))
    assert (fields.spacing, fields.axes) == ((1, 1, 5), None)
    fields = load(with_attributes(VOLUME, axes="zyx", voxel_size="2 x 0.5 x 0.25 um"))
    assert (fields.spacing, fields.unit) == (SPACING, "um")
    fields = load(with_attributes(VOLUME, axes="xyz", element_size_um=[5, 2, 1]))
    assert (fields.spacing, fields.axes, fields.unit) == ((1, 2, 5), "xyz", "um")


@pytest.mark.parametrize(
    ("keys", "array", "expected"),
    [
        ("yxc", VOLUME[0, ..., None], VOLUME[0]),
        ("tzyxc", VOLUME[None, ..., None], VOLUME),
        ("zyxc", np.stack([VOLUME, 1 - VOLUME, VOLUME], -1), [VOLUME, 1 - VOLUME, VOLUME]),
    ],
)
def test_ilastik_names_its_axes(keys, array, expected):
    fields = load(with_attributes(array, axistags=json.dumps({"axes": [{"key": k} for k in keys]})))
    np.testing.assert_array_equal(fields["image"], expected)
    assert (fields.axes, fields.times) == (keys.strip("tc"), None)


def test_dimension_scales_give_times_and_sizes():
    with h5py.File("v.nc", "w") as file:
        file["c"] = VOLUME
        for axis, (name, step) in enumerate([("time", 3), ("y", 0.5), ("x", 0.25)]):
            file[name] = step * np.arange(VOLUME.shape[axis])
            file[name].make_scale()
            file["c"].dims[axis].attach_scale(file[name])
    fields = load("v.nc")
    assert (fields.shape, fields.spacing, fields.times[-1]) == ((10, 11), (0.5, 0.25), 33)


@pytest.mark.parametrize("kind", [{"ome": True}, {"imagej": True}, {}])
def test_channels_and_frames_are_not_slices(kind):
    tifffile.imwrite("v.tif", VOLUME[:2], metadata={"axes": "CYX"}, **kind)
    assert (load("v.tif").shape, load("v.tif")["image"].shape) == ((10, 11), (2, 10, 11))
    np.testing.assert_array_equal(load("v.tif", channel=1)["image"], VOLUME[1])
    with pytest.raises(ValueError, match="no channel 2"):
        load("v.tif", channel=2)
    tifffile.imwrite("v.tif", VOLUME, metadata={"axes": "TYX"}, **kind)
    assert assuming("no time between frames", "v.tif").times.tolist() == list(range(12))
    assert load("v.tif", axes="ZYX").shape == VOLUME.shape


def test_chunks_are_joined_unless_one_is_chosen():
    for chunk in (VOLUME[:6], VOLUME[6:]):
        tifffile.imwrite("v.tif", chunk, append=True)
    assert assuming("chunks of one", "v.tif").shape == VOLUME.shape
    np.testing.assert_array_equal(load("v.tif", dataset="1")["image"], VOLUME[6:])


def test_pages_appended_to_an_imagej_stack_are_read():
    tifffile.imwrite("v.tif", VOLUME[:6], imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite("v.tif", VOLUME[6:], append="force", metadata=None)
    np.testing.assert_array_equal(load("v.tif")["image"], VOLUME)


def test_dream3d_8_has_a_unit(tmp_path):
    path, _ = saved("dream3d-8", tmp_path)
    with h5py.File(path, "r+") as file:
        file["DataStructure/Box"].attrs["Units"] = np.uint32(6)
    assert load(path, unit="nm").spacing == (2000, 500, 250)


@pytest.mark.parametrize("name", ["v.nrrd", "v.mha", "v.nii"])
def test_a_turned_volume_keeps_its_stored_order_and_says_which_axis_is_which(name):
    image = SimpleITK.GetImageFromArray(VOLUME)
    image.SetSpacing(SPACING[::-1])
    image.SetDirection([0, 1, 0, 0, 0, 1, 1, 0, 0])  # a column for each axis, the fastest first
    SimpleITK.WriteImage(image, name)
    fields = load(name)
    assert (fields.shape, fields.spacing, fields.axes) == (VOLUME.shape, SPACING, "yxz")


@pytest.mark.parametrize("name", ["v.nrrd", "v.mha", "v.nii", "v.vtk"])
def test_vectors_are_channels_and_a_slice_has_two_axes(name):
    SimpleITK.WriteImage(
        SimpleITK.GetImageFromArray(np.stack([VOLUME, 2.0 * VOLUME], -1), True), name
    )
    np.testing.assert_array_equal(load(name)["image"], [VOLUME, 2 * VOLUME])
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(VOLUME[0]), name)
    assert (load(name).shape, load(name).axes) == ((10, 11), "yx")


def test_nrrd_units_and_shear():
    header = {"space dimension": 3, "space directions": np.diag(SPACING[::-1])}
    nrrd.write("v.nhdr", VOLUME.T, header | {"space units": ["um"] * 3})
    with open("v.nhdr", "r+", encoding="utf-8") as file:
        text = file.read().replace('"um"', '"µm"')
        file.seek(0)
        file.write(text)
    assert load("v.nhdr", unit="nm").spacing == (2000, 500, 250)
    header["space directions"][1, 0] = 0.3
    nrrd.write("v.nrrd", VOLUME.T, header)
    assuming("sheared", "v.nrrd")


def test_nifti_has_time_units_and_a_scale():
    image = nibabel.Nifti1Image(np.stack([VOLUME.T, VOLUME.T], -1), np.diag([0.4, 0.4, 0.4, 1]))
    image.header.set_zooms((0.4, 0.4, 0.4, 5))
    image.header.set_xyzt_units("micron", "sec")
    image.header.set_slope_inter(2, -1)
    nibabel.save(image, "v.nii")
    fields = load("v.nii")
    assert (fields.spacing, fields.unit, fields.times.tolist()) == ((0.4,) * 3, "um", [0, 5])
    np.testing.assert_array_equal(fields["image"][1, 0], 2.0 * VOLUME - 1)


def test_mrc_with_turned_axes_unsigned_bytes_or_no_cell():
    with mrcfile.new("v.mrc", (255 * VOLUME).view("i1")) as file:
        file.header.dmax = 255
    assert (load("v.mrc")["image"].max(), load("v.mrc").unit) == (255, None)
    with mrcfile.open("v.mrc", "r+") as file:
        file.voxel_size = (1, 2, 3)
        file.header.mapc, file.header.maps = 3, 1
    assert (load("v.mrc").spacing, load("v.mrc").axes) == ((1, 2, 3), "xyz")


def test_ome_zarr_levels_and_labels_are_chosen_by_name(tmp_path):
    path, _ = saved("ome-zarr-0.4", tmp_path)
    assert load(path, dataset="s1").spacing == load(path / "s1").spacing == (4, 1, 0.5)
    enn.VoxelFields(7 * VOLUME, SPACING).save(path / "labels/pores.zarr")
    (path / "labels/pores.zarr").rename(path / "labels/pores")
    zarr.open_group(path / "labels", mode="a", zarr_format=2)
    assert assuming("labels/pores", path)["image"].max() == 1
    fields = load(path, dataset="pores")
    assert (fields["image"].max(), fields.spacing) == (7, SPACING)


def test_matlab_structs_and_cells_hold_images():
    savemat("v.mat", {"s": {"raw": {"grey": VOLUME + 5}, "masks": np.array([VOLUME, "x"], object)}})
    with pytest.raises(ValueError, match="s/raw/grey, s/masks/1"):
        load("v.mat")
    np.testing.assert_array_equal(load("v.mat", dataset="s.raw.grey")["image"], VOLUME + 5)


def test_a_raw_shape_in_the_wrong_order_gets_a_hint():
    for seed, shape in enumerate([(12, 16, 20), (40, 30, 9), (64, 64, 20), (30, 50)]):
        enn.synthetic.gaussian_field(shape, 0.4, 1.5, seed=seed)["image"].tofile("v.raw")
        load("v.raw", shape=shape, dtype="u1")
        hint = "smoother with the shape .{}, {}".format(*shape)
        assuming(hint, "v.raw", shape=shape[::-1], dtype="u1")
    np.random.default_rng(0).integers(0, 2, 6000, "u1").tofile("v.raw")
    load("v.raw", shape=(10, 20, 30), dtype="u1")


def test_a_glob_works_under_a_folder_with_brackets(tmp_path):
    folder, _ = saved("png-slices", tmp_path)
    for pattern in ("s*", "s[0-9]*"):
        np.testing.assert_array_equal(load(folder / pattern)["image"], VOLUME)


def test_grey_levels_and_nan_are_reported_but_grains_are_not():
    grey = np.random.default_rng(0).integers(0, 256, (20, 20, 20))
    with pytest.warns(enn.AssumptionWarning, match=r"greyscale.*--threshold"):
        enn.VoxelFields(grey).tensor(phase=0)
    enn.synthetic.voronoi((24, 24, 24), 200).tensor(phase=0)
    gappy = enn.VoxelFields(np.array([0, 1, np.nan, np.nan]))
    for choice in ({"phase": 1}, {"threshold": 0.5}):
        with pytest.warns(enn.AssumptionWarning, match=r"2 voxels \(50.00%\) are NaN"):
            gappy.tensor(**choice)
    assert gappy.tensor().isnan().sum() == 2


@pytest.mark.parametrize("layer", [enn.VolumeFraction, enn.SurfaceArea, enn.PercolatingFraction])
def test_values_that_are_no_fractions_are_reported(layer):
    phase = enn.synthetic.gaussian_field((24, 24), length=3).tensor()
    with pytest.warns(enn.AccuracyWarning, match="from 0 to 255"):
        layer()(255 * phase)
    with warnings.catch_warnings(action="error"):
        layer()(1.1 * phase - 0.05)
