"""What holds for every format."""

import logging
import re
import sys
import tracemalloc
import warnings

import h5py
import nrrd
import numpy as np
import pytest
import torch
import zarr
from PIL import ImageFile

import evoxels_nn as enn
from evoxels_nn.fields import samples
from tests.fields.forms import CALIBRATED, FORMS, SPACING, VOLUME, saved

load = enn.VoxelFields.load
pytestmark = pytest.mark.filterwarnings("ignore::evoxels_nn.errors.AssumptionWarning")
ASSUMING = ("imagej-unnamed-axes", "ome-unnamed-axes", "palette", "chunks", "chunks-compressed")


def tortuosities(phase, spacing):
    return [enn.Tortuosity(axis, spacing, compiled=False)(phase).item() for axis in range(3)]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_array_spacing_and_tortuosity(form, tmp_path):
    path, options = saved(form, tmp_path)
    with warnings.catch_warnings(record=True, action="always") as seen:
        fields = load(path, **options)
    assert [w.category for w in seen] == [enn.AssumptionWarning] * (form in ASSUMING)
    np.testing.assert_array_equal(fields["image"], VOLUME)
    assert fields["image"].flags.writeable
    spacing = SPACING if form in CALIBRATED else (1, 1, 1)
    assert (fields.shape, fields.spacing) == (VOLUME.shape, spacing)
    assert fields.axes in ("zyx", None)
    expected = tortuosities(torch.tensor(VOLUME)[None, None].float(), spacing)
    assert tortuosities(fields.tensor(phase=1), fields.spacing) == expected


@pytest.mark.parametrize("form", FORMS)
def test_every_form_can_be_cropped_and_is_refused_over_the_size_limit(form, tmp_path):
    path, options = saved(form, tmp_path)
    whole = load(path, **options)
    part = load(path, crop=[(2, 9), slice(1, None, 2), None], **options)
    np.testing.assert_array_equal(part["image"], VOLUME[2:9, 1::2])
    assert np.subtract(part.origin, whole.origin) / whole.spacing == pytest.approx((2, 1, 0))
    assert part.spacing[1] == 2 * whole.spacing[1]
    with pytest.raises(ValueError, match=r"over the limit.*max_bytes"):
        load(path, max_bytes=1000, **options)


@pytest.mark.parametrize("form", FORMS)
def test_a_cut_file_is_refused_by_name_or_read_whole(form, tmp_path, monkeypatch):
    path, options = saved(form, tmp_path)
    monkeypatch.setattr(logging.root.manager, "disable", logging.CRITICAL)
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    files = sorted(file for file in tmp_path.rglob("*") if file.is_file())
    is_stack = "slices" in form
    intact, refusals = load(path, **options), []
    for victim in [f for f in files if f.stem == "s4"] if is_stack else files:
        whole = victim.read_bytes()
        for length in {len(whole) * ninths // 9 for ninths in range(9)} | {len(whole) - 2}:
            victim.write_bytes(whole[:length])
            try:
                fields = load(path, **options)
            except ValueError as error:
                refusals.append(str(error))
            else:
                np.testing.assert_array_equal(fields["image"], VOLUME)
                assert (fields.spacing, fields.unit) == (intact.spacing, intact.unit)
        victim.write_bytes(whole)
    assert len(refusals) >= 3
    assert all(refusal.startswith(f"Cannot read {path}") for refusal in refusals)


@pytest.mark.parametrize(
    ("form", "part"),
    [
        ("external-link", "detector.h5"),
        ("virtual", "part1.h5"),
        ("itk-v.mhd", "v.raw"),
        ("itk-v.nhdr", "v.raw"),
        ("ome-by-v.companion.ome", "c2.ome.tif"),
        ("ome-by-c3.ome.tif", "v.companion.ome"),
        ("our.pvd", "00000.vti"),
        ("our.zarr", "0/0/0/0"),
    ],
)
def test_a_missing_part_is_named(form, part, tmp_path):
    path, _ = saved(form, tmp_path)
    next(tmp_path.rglob(part)).unlink()
    with pytest.raises(ValueError, match=f"{part}.* missing"):
        load(path)


@pytest.mark.parametrize(
    ("form", "module"),
    [("mrc", "mrcfile"), ("nibabel", "nibabel"), ("pynrrd-raw", "nrrd"), ("zarr", "zarr")],
)
def test_a_missing_library_names_the_extra(form, module, tmp_path, monkeypatch):
    path, _ = saved(form, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"evoxels-nn\[formats\]"):
        load(path)


def test_a_missing_filter_names_the_extra(tmp_path, monkeypatch):
    path, _ = saved("blosc", tmp_path)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda code: False)
    with pytest.raises(ImportError, match=r"evoxels-nn\[formats\]"):
        load(path)


def test_a_crop_of_a_huge_zarr_reads_only_its_chunks(tmp_path):
    array = zarr.create_array(tmp_path / "v.zarr", shape=(10**5,) * 3, dtype="u1", chunks=(8, 8, 8))
    array[:12, :10, :11] = VOLUME
    (tmp_path / "v.zarr/c/1/1/1").write_text("damaged")
    part = load(tmp_path / "v.zarr", crop=[(0, 12), (0, 8), (0, 11)])
    np.testing.assert_array_equal(part["image"], VOLUME[:, :8])


@pytest.mark.parametrize("encoding", ["gzip", "bzip2"])
def test_a_crop_of_a_compressed_file_never_holds_the_whole(encoding, tmp_path):
    volume = np.zeros((40, 1000, 1000), "u1")
    volume[25:37, 500:510, 700:711] = VOLUME
    nrrd.write(str(tmp_path / "v.nrrd"), volume.T, {"encoding": encoding}, compression_level=1)
    tracemalloc.start()
    part = load(tmp_path / "v.nrrd", crop=[(25, 37), (500, 510), (700, 711)], max_bytes=2e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(part["image"], VOLUME)
    assert peak < volume.nbytes / 3


ORIGINS = {
    "test9": "emdb-empiar/ahds",
    "BallBinary30x30x30": "mhe/pynrrd",
    "image10x10x10": "DIAGNijmegen/rse-panimg",
    "EMD-3197": "ccpem/mrcfile",
    "multi-channel": "tlnagy/OMETIFF.jl",
    "companion": "tlnagy/OMETIFF.jl",
    "image-03": "BioImageTools/ome-zarr-examples",
}


def foreign(file):
    """These are the test files of other projects, and no samples of ours."""
    folder, stem = samples.users_folder(), re.split(r"[./]", file)[0]
    if folder is None or not (folder / "formats" / file).exists():
        pytest.skip(
            f"fetch it with `git clone https://github.com/{ORIGINS[stem]}`, and copy {stem}* "
            "from there to $EVOXELS_NN_DATA/formats"
        )
    return folder / "formats" / file


@pytest.mark.parametrize(
    ("file", "shape", "spacing", "unit", "total"),
    [
        ("test9.am", (284,) * 3, 1.36, None, None),
        ("BallBinary30x30x30.nhdr", (30,) * 3, 1, None, 3_682_296),
        ("image10x10x10.mha", (10,) * 3, 1, None, 514.3966),
        ("EMD-3197.map", (20,) * 3, 11.4, "Å", 6268.896),
        ("multi-channel.ome.tif", (3, 167, 439), 1, None, None),
        ("companion", (5, 24, 18), 1, None, None),
        ("companion/multifile.companion.ome", (5, 24, 18), 1, None, None),
        ("companion/multifile-Z3.ome.tiff", (5, 24, 18), 1, None, None),
        ("image-03.zarr", (2, 100, 100), 1, "um", None),
    ],
)
def test_the_files_of_other_programs_load(file, shape, spacing, unit, total):
    fields = load(foreign(file))
    assert (fields["image"].shape, set(fields.spacing), fields.unit) == (shape, {spacing}, unit)
    assert fields.shape == (shape[1:] if "channel" in file else shape)
    if total:
        assert fields["image"].sum(dtype=float) == pytest.approx(total, rel=1e-7)
