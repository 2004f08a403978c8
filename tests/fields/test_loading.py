import logging

import h5py
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.io import savemat

import evoxels_nn as enn

load = enn.VoxelFields.load
VOLUME = enn.synthetic.gaussian_field((12, 10, 11), 0.6, 1.0)["image"]


def tiff(array=VOLUME, **options):
    return "v.tif", lambda path: tifffile.imwrite(path, array, **options)


def page_by_page(path, pages=VOLUME, **options):
    for page in pages:
        tifffile.imwrite(path, page, append=True, **options)


def with_pillow(mode, **options):
    def write(path):
        first, *rest = (
            Image.fromarray(p * (255 if mode == "1" else 1)).convert(mode) for p in VOLUME
        )
        first.save(path, save_all=True, append_images=rest, **options)

    return "v.tiff", write


def slices(suffix, mode="L"):
    def write(folder):
        folder.mkdir()
        for number, page in enumerate(VOLUME, 1):
            name = f"s{number}{suffix.upper() if number % 2 else suffix}"
            Image.fromarray(page).convert(mode).save(folder / name)
        Image.new("RGB", (3, 3)).save(folder / "preview.png")
        for stray in ("notes.txt", "Thumbs.db", f"._s1{suffix}"):
            (folder / stray).write_text("not a slice")

    return "stack [1]", write


def hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets or {"scan/labels": VOLUME, "scan/note": [1, 2]})


def dream3d(version):
    def write(path):
        with h5py.File(path, "w") as file:
            group = file.create_group("DataContainers/Box" if version == 7 else "DataStructure/Box")
            group["CellData/Phases"] = VOLUME[..., None].astype("i4")
            group["Ensemble/Structures"] = np.zeros((2, 1))
            if version == 7:
                group["_SIMPL_GEOMETRY/SPACING"] = [0.25, 0.5, 2.0]
            else:
                group.attrs["_SPACING"] = [0.25, 0.5, 2.0]

    return "v.dream3d", write


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["volume"], file["voxel"] = VOLUME.T, [[0.5]]


FORMS = {
    "plain": tiff(),
    "imagej": tiff(imagej=True, metadata={"axes": "ZYX"}),
    "imagej-unnamed-axes": tiff(imagej=True),
    "ome": tiff(ome=True, metadata={"axes": "ZYX"}),
    "ome-unnamed-axes": tiff(ome=True),
    "bigtiff": tiff(bigtiff=True),
    "big-endian": tiff(VOLUME.astype("u2"), byteorder=">"),
    **{name: tiff(compression=name) for name in ("lzw", "packbits", "zlib")},
    "tiled": tiff(tile=(16, 16)),
    "1-bit": tiff(VOLUME.astype(bool)),
    "palette": tiff(photometric="palette", colormap=np.arange(768, dtype="u2").reshape(3, 256)),
    "grey-as-rgb": tiff(np.stack([VOLUME] * 3, -1), photometric="rgb"),
    "page-by-page": ("v.TIF", page_by_page),
    "page-by-page-bare": ("v.tif", lambda path: page_by_page(path, metadata=None)),
    "pillow-lzw": with_pillow("L", compression="tiff_lzw"),
    "pillow-1-bit": with_pillow("1"),
    "tiff-slices": slices(".tif"),
    "png-slices": slices(".png"),
    "png-rgba-slices": slices(".png", "RGBA"),
    "png-palette-slices": slices(".png", "P"),
    "hdf5": ("v.h5", hdf5),
    "dream3d-7": dream3d(7),
    "dream3d-8": dream3d(8),
    "npy": ("v.npy", lambda path: np.save(path, np.asfortranarray(VOLUME.astype(">f4")))),
    "npz": ("v.npz", lambda path: np.savez_compressed(path, VOLUME)),
    "mat": ("v.mat", lambda path: savemat(path, {"volume": VOLUME > 0, "voxel": 0.5, "by": "x"})),
    "mat-7.3": ("v.mat", matlab_73),
    "raw": ("v.raw", lambda path: VOLUME.astype(">u2").tofile(path)),
}


def saved(form, folder):
    name, write = FORMS[form]
    write(folder / name)
    return folder / name, {"shape": VOLUME.shape, "dtype": ">u2"} if form == "raw" else {}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_array_crop_and_tortuosity(form, tmp_path):
    path, options = saved(form, tmp_path)
    fields = load(path, **options)
    np.testing.assert_array_equal(fields["image"], VOLUME)
    assert fields["image"].flags.writeable
    tortuosity = enn.Tortuosity(compiled=False)
    assert tortuosity(fields.tensor(phase=1)) == tortuosity(
        torch.tensor(VOLUME)[None, None].float()
    )
    part = load(path, crop=[(2, 9), slice(1, None, 2), None], **options)
    np.testing.assert_array_equal(part["image"], VOLUME[2:9, 1::2])
    assert part.origin == (2 * fields.spacing[0], fields.spacing[1], 0)
    assert part.spacing[1] == 2 * fields.spacing[1]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_refused_over_the_size_limit(form, tmp_path):
    path, options = saved(form, tmp_path)
    with pytest.raises(ValueError, match=r"over the limit.*max_bytes"):
        load(path, max_bytes=1000, **options)


@pytest.mark.parametrize("form", FORMS)
def test_a_truncated_file_never_loads_as_something_else(form, tmp_path):
    path, options = saved(form, tmp_path)
    victim = next(path.glob("s4.*")) if path.is_dir() else path
    whole, refusals = victim.read_bytes(), []
    for tenths in range(10):
        victim.write_bytes(whole[: len(whole) * tenths // 10])
        try:
            np.testing.assert_array_equal(load(path, **options)["image"], VOLUME)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) >= 3
    assert all(refusal.startswith("Cannot read") for refusal in refusals)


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
    ("file", "shape", "labels"),
    [
        ("sofc_anode.tif", (62, 62, 62), [0, 1, 2]),
        ("nmc_cathode.tif", (128, 128, 128), [0, 1]),
        ("cathode_slice.tif", (427, 427), [0, 1, 2]),
        ("electrode.tiff", (256, 256, 256), [0, 85, 170]),
        ("sofc_slice.png", (2286, 1326), [0, 128, 255]),
        ("sandstone.npy", (256, 256), [0, 1]),
    ],
)
def test_the_public_files_load(data, file, shape, labels):
    fields = load(data / file)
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
