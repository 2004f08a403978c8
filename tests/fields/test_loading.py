import logging

import h5py
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import evoxels_nn as enn
from tests.fields.forms import VOLUME, hdf5, page_by_page, saved

load = enn.VoxelFields.load


@pytest.mark.parametrize("silence", ["level", "disabled", "everything"])
def test_a_cut_tiff_is_refused_however_quiet_logging_is(silence, tmp_path, monkeypatch):
    path, logger = tmp_path / "cut.tif", logging.getLogger("tifffile")
    with tifffile.TiffWriter(path) as file:
        for page in np.ones((6, 8, 8), "u1"):
            file.write(page, metadata=None, compression="zlib")
    with tifffile.TiffFile(path) as file:
        end = file.pages[4].offset
    path.write_bytes(path.read_bytes()[:end])
    target = logger.manager if silence == "everything" else logger
    monkeypatch.setattr(target, "disable" if silence == "everything" else silence, logging.CRITICAL)
    monkeypatch.setattr(logger, "_cache", {})
    with pytest.raises(ValueError, match="truncated"):
        load(path)
    assert not logger.isEnabledFor(logging.ERROR)


def test_a_huge_declared_size_is_refused_from_the_header_and_can_be_cropped(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("v", (10**5,) * 3, "u1", chunks=(8, 8, 8))
    with pytest.raises(ValueError, match="over the limit of 8 GiB"):
        load(tmp_path / "huge.h5")
    assert load(tmp_path / "huge.h5", crop=[(0, 4)] * 3).shape == (4, 4, 4)


@pytest.mark.parametrize(
    ("name", "shape", "labels"),
    [
        ("sofc_anode", (62, 62, 62), [0, 1, 2]),
        ("nmc_cathode", (128, 128, 128), [0, 1]),
        ("cathode_slice", (427, 427), [0, 1, 2]),
        ("electrode", (256, 256, 256), [0, 85, 170]),
        ("sofc_slice", (2286, 1326), [0, 128, 255]),
        ("sandstone", (256, 256), [0, 1]),
    ],
)
def test_the_samples_load(name, shape, labels):
    fields = enn.datasets.load(name)
    assert (fields.shape, np.unique(fields["image"]).tolist(), fields.unit) == (shape, labels, None)


@pytest.mark.parametrize("pages", [3, 4])
@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "minisblack"},
        {"imagej": True},
        {"photometric": "rgb", "planarconfig": "separate"},
    ],
)
def test_a_stack_of_three_or_four_pages_is_not_colour(pages, options, tmp_path):
    tifffile.imwrite(tmp_path / "v.tif", VOLUME[:pages], **options)
    fields = load(tmp_path / "v.tif")
    assert fields.shape == (pages, 10, 11)
    np.testing.assert_array_equal(fields["image"], VOLUME[:pages])


def test_spacing_and_unit_come_from_the_file(tmp_path):
    path = tmp_path / "v.tif"
    header = {"axes": "ZYX", "spacing": 20, "unit": "\\u00B5m"}
    tifffile.imwrite(path, VOLUME, imagej=True, resolution=((1, 10), (1, 10)), metadata=header)
    assert (load(path).spacing, load(path).unit) == ((20, 10, 10), "µm")
    assert load(path, unit="m").spacing == pytest.approx((2e-5, 1e-5, 1e-5))
    assert load(path, spacing=2, unit="nm").spacing == (2, 2, 2)
    sizes = {
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.2,
        "PhysicalSizeZ": 500,
        "PhysicalSizeZUnit": "nm",
    }
    tifffile.imwrite(path, VOLUME, ome=True, metadata={"axes": "ZYX", **sizes})
    assert load(path).spacing == pytest.approx((0.5, 0.2, 0.1))
    tifffile.imwrite(path, VOLUME, resolution=(72, 72), resolutionunit="inch")
    assert (load(path).spacing, load(path).unit) == ((1, 1, 1), None)
    for version in (7, 8):
        assert load(saved(f"dream3d-{version}", tmp_path)[0]).spacing == (2, 0.5, 0.25)


def test_a_glob_picks_one_of_two_stacks(tmp_path):
    for number, page in enumerate(VOLUME):
        for prefix in ("labels", "grey"):
            Image.fromarray(page + (prefix == "grey")).save(
                tmp_path / f"run2_{prefix}_{number}.png"
            )
    with pytest.raises(ValueError, match=r"grey_\*.png, .*labels_\*.png"):
        load(tmp_path)
    np.testing.assert_array_equal(load(tmp_path / "*labels*")["image"], VOLUME)


def test_ambiguous_files_name_the_cause_and_the_choices(tmp_path):
    def refused(name, message, **options):
        with pytest.raises(ValueError, match=message):
            load(tmp_path / name, **options)

    hdf5(tmp_path / "two.h5", grey=VOLUME + 5, labels=VOLUME)
    refused("two.h5", "several datasets.*grey, labels")
    refused("two.h5", "no dataset 'mask'.*grey, labels", dataset="mask")
    np.testing.assert_array_equal(load(tmp_path / "two.h5", dataset="labels")["labels"], VOLUME)
    refused("two.h5", "outside axis 1", dataset="grey", crop=[None, (0, 99), None])
    Image.fromarray(VOLUME[..., :3]).save(tmp_path / "colour.png")
    refused("colour.png", "colour image")
    assert load(tmp_path / "colour.png", axes="ZYX").shape == (12, 10, 3)
    page_by_page(tmp_path / "ragged.tif", [VOLUME[0], VOLUME[1, 1:]])
    refused("ragged.tif", "unequal sizes")
    np.save(tmp_path / "pickle.npy", np.array([{}]), allow_pickle=True)
    refused("pickle.npy", "pickled")
    np.savez(tmp_path / "pickle.npz", np.array([{}]))
    refused("pickle.npz", "pickled")
    np.save(tmp_path / "four.npy", np.zeros((2, 5, 5, 5)))
    refused("four.npy", "axes=")
    refused(saved("raw", tmp_path)[0], "Give shape= and dtype=")
    folder, _ = saved("png-slices", tmp_path)
    Image.new("L", (4, 4)).save(folder / "s4.png")
    refused(folder, r"unequal size.*s4.png is \(4, 4\)")
    (folder / "s4.png").unlink()
    refused(folder, "4 is missing between s3.PNG and s5.PNG")
    with pytest.raises(FileNotFoundError, match="no file"):
        load(tmp_path / "absent.tif")


def test_phases_are_chosen_by_labels_or_threshold():
    fields = enn.VoxelFields(np.array([0, 85, 170], np.uint8))
    assert fields.tensor(phase=[0, 170]).tolist() == [[[1, 0, 1]]]
    assert fields.tensor(threshold=85).tolist() == [[[0, 1, 1]]]
    for label in (1, -1, 256):
        with pytest.raises(ValueError, match=f"label {label} is not in the image.*0, 85, 170"):
            fields.tensor(phase=label)


def test_awkward_arrays_become_correct_independent_tensors():
    array = np.arange(24, dtype=">u2").reshape(2, 3, 4)[::-1, :, ::-1]
    array.flags.writeable = False
    assert enn.VoxelFields(array).tensor()[0, 0].tolist() == array.tolist()
    fields = enn.VoxelFields(np.zeros((2, 2), np.float32))
    fields.tensor().add_(1)
    assert not fields["image"].any()
    with pytest.raises(ValueError, match=r"grid is \(2, 2\)"):
        fields["c"] = torch.zeros(1, 1, 3, 3)
    with pytest.raises(ValueError, match="batch of 3"):
        fields["c"] = torch.zeros(3, 1, 2, 2)


def test_an_ome_stack_without_a_depth_takes_the_pixel_size_and_says_so(tmp_path):
    sizes = {
        f"PhysicalSize{axis}{key}": v for axis in "XY" for key, v in (("", 20), ("Unit", "nm"))
    }
    tifffile.imwrite(tmp_path / "v.tif", VOLUME, ome=True, metadata={"axes": "ZYX", **sizes})
    with pytest.warns(UserWarning, match="no distance between pages"):
        fields = load(tmp_path / "v.tif")
    assert (fields.spacing, fields.unit) == ((20, 20, 20), "nm")
