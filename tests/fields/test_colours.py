"""Labels follow colours."""

import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import evoxels_nn as enn
from tests.fields.test_metadata import _in_a_folder, assuming  # noqa: F401

load = enn.VoxelFields.load
pytestmark = pytest.mark.filterwarnings("error::evoxels_nn.errors.AssumptionWarning")
PHASES = enn.synthetic.voronoi((6, 16, 20), 9)["image"] % 3
PHASES[0] %= 2
GREYS = np.array([[0] * 3, [128] * 3, [255] * 3], "u1")
COLOURS = np.array([[0, 0, 255], [255, 0, 0], [0, 255, 0]], "u1")
BRIGHTNESS = np.array([29, 76, 150])


def with_own_palette(phases, colours, seed):
    order = np.random.default_rng(seed).permutation(np.unique(phases))
    image = Image.fromarray(np.argmax(phases[..., None] == order, -1).astype("u1"))
    image.putpalette(colours[order].tobytes())
    return image


@pytest.mark.parametrize("form", [".png", ".bmp", ".tif", "pages"])
def test_each_slice_may_have_its_own_palette(form, tmp_path):
    def write(colours):
        first, *rest = (with_own_palette(p, colours, seed) for seed, p in enumerate(PHASES))
        if form == "pages":
            first.save("v.tif", save_all=True, append_images=rest)
            return "v.tif"
        for number, image in enumerate([first, *rest]):
            image.save(f"s{number}{form}")
        return tmp_path

    np.testing.assert_array_equal(load(write(GREYS))["image"], GREYS[PHASES, 0])
    fields = assuming("29 for #0000ff, 76 for #ff0000", write(COLOURS))
    np.testing.assert_array_equal(fields["image"], BRIGHTNESS[PHASES])
    assert fields.colours == {29: "#0000ff", 76: "#ff0000", 150: "#00ff00"}


def test_slices_that_an_optimiser_saved_in_different_modes_agree(tmp_path):
    greys = np.where(np.arange(6)[:, None, None] == 0, 255 * PHASES, GREYS[PHASES, 0]).astype("u1")
    for number, mode in enumerate(["1", "L", "RGB", "P", "RGBA", "LA"]):
        Image.fromarray(greys[number]).convert(mode).save(f"s{number}.png")
    np.testing.assert_array_equal(load(tmp_path)["image"], greys)


def test_flat_colours_keep_their_labels_in_any_crop_and_container():
    tifffile.imwrite("v.tif", COLOURS[PHASES], photometric="rgb")
    np.save("v.npy", COLOURS[PHASES])
    for name in ("v.tif", "v.npy"):
        np.testing.assert_array_equal(assuming("colours", name)["image"], BRIGHTNESS[PHASES])
        part = assuming("colours", name, crop=[(0, 1), None, None])
        np.testing.assert_array_equal(part["image"], BRIGHTNESS[PHASES[:1]])


@given(st.sets(st.tuples(*[st.sampled_from([0, 76, 130, 255])] * 3), min_size=2, max_size=20))
def test_distinct_colours_get_distinct_labels(colours):
    Image.fromarray(np.array([list(colours)], "u1")).save("v.png")
    with warnings.catch_warnings(action="ignore"):
        labels = load("v.png")["image"][0]
    assert len(set(labels)) == len(colours)
    assert all(label == c[0] for label, c in zip(labels, colours, strict=True) if len(set(c)) == 1)


@pytest.mark.parametrize("bands", [2, 4])
def test_a_mask_in_alpha_is_the_image(bands):
    pixels = np.zeros((16, 20, bands), "u1")
    pixels[..., -1] = 255 * PHASES[0]
    Image.fromarray(pixels).save("v.png")
    np.testing.assert_array_equal(assuming("alpha", "v.png")["image"], 255 * PHASES[0])


def test_transparent_black_is_not_black():
    rgba = np.array([[0, 0, 0, 0], [0, 0, 0, 255], [255, 0, 0, 255]], "u1")
    Image.fromarray(rgba[PHASES[1]]).save("v.png")
    fields = assuming("transparent", "v.png")
    assert fields.colours == {0: "#000000", 1: "transparent", 76: "#ff0000"}
    np.testing.assert_array_equal(fields["image"], np.array([1, 0, 76])[PHASES[1]])


def test_sixteen_bits_of_colour_keep_small_labels(tmp_path):
    grey = np.stack([PHASES[1]] * 3, -1).astype("u2")
    (tmp_path / "v.png").write_bytes(imagecodecs.png_encode(grey))
    np.testing.assert_array_equal(load("v.png")["image"], PHASES[1])


@pytest.mark.parametrize("seed", range(4))
def test_a_bmp_of_bytes_may_have_a_palette_of_black_and_white(seed):
    with_own_palette(PHASES[0], GREYS[::2], seed).save("v.bmp")
    np.testing.assert_array_equal(load("v.bmp")["image"], 255 * PHASES[0])


def test_in_imagej_a_palette_only_shows_the_labels():
    palette = np.random.default_rng(0).integers(0, 65536, (3, 256), "u2")
    header = {"axes": "ZYX"}
    tifffile.imwrite("v.tif", PHASES.astype("u1"), imagej=True, colormap=palette, metadata=header)
    np.testing.assert_array_equal(load("v.tif")["image"], PHASES)


def test_a_smoothed_picture_is_refused():
    Image.fromarray(COLOURS[PHASES[1]]).resize((50, 50), Image.Resampling.BILINEAR).save("v.png")
    with pytest.raises(ValueError, match="flat colours"):
        load("v.png")


def test_an_array_that_may_be_a_picture_asks():
    np.save("v.npy", COLOURS[PHASES[1]])
    with pytest.raises(ValueError, match=r"colour image or a thin volume.*YXS.*ZYX"):
        load("v.npy")
    assert assuming("colours", "v.npy", axes="YXS").shape == (16, 20)
    assert load("v.npy", axes="ZYX").shape == (16, 20, 3)


def test_jpeg_slices_point_to_a_threshold(tmp_path):
    for number, page in enumerate(PHASES == 1):
        Image.fromarray(page).convert("RGB").save(f"s{number}.jpg", quality=90)
    fields = assuming("JPEG.*--threshold", tmp_path)
    np.testing.assert_array_equal(fields.tensor(threshold=128)[0, 0], PHASES == 1)
