import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from PIL import Image

import evoxels_nn as enn
from evoxels_nn import plots
from evoxels_nn.fields.plots import rays, runs
from evoxels_nn.fields.plots.scene import SOLID


def test_plots_have_physical_axes_and_one_colour_per_label():
    labels = np.resize(np.array([0, 85, 170], np.uint8), (4, 6, 8))
    figure = plots.orthogonal(enn.VoxelFields(labels, (2, 1, 0.5), (0, 0, 10), "µm"))
    image = figure.axes[1].images[0]
    assert list(image.get_extent()) == [10, 14, 8, 0]
    assert (figure.axes[1].get_xlabel(), figure.axes[1].get_ylabel()) == (
        "axis 2 (µm)",
        "axis 0 (µm)",
    )
    assert image.norm(np.array([0, 85, 170])).tolist() == [0, 1, 2]
    assert [t.get_text() for t in figure.axes[3].get_yticklabels()] == ["0", "85", "170"]


def test_a_label_keeps_its_colour_when_another_vanishes():
    images = [plots.section(np.array([[low, 1, 2]])).axes[0].images[0] for low in (0, 1)]
    np.testing.assert_array_equal(*(image.to_rgba(np.array([1, 2])) for image in images))


def test_the_slider_the_live_view_the_gif_and_the_energy_need_no_display(tmp_path):
    frames = torch.rand(3, 1, 1, 4, 5, 6)
    control, picture = plots.slider(frames[0]).children
    before, control.value = bytes(picture.value), 0
    assert bytes(picture.value) != before
    plots.LiveView(tmp_path / "live.png").update(frames[0], "step 1")
    plots.gif(frames, tmp_path / "run.gif")
    assert Image.open(tmp_path / "live.png").width > 500
    assert Image.open(tmp_path / "run.gif").n_frames == 3
    line = plots.energy([0, 1], [torch.tensor([3.0]), 2.0]).axes[0].lines[0]
    assert line.get_xydata().tolist() == [[0, 3], [1, 2]]


def test_legends_have_names_and_bars_have_titles():
    figure = plots.section(np.eye(3, dtype=int), names={0: "pore", 1: "Ni", 2: "gone"})
    assert [t.get_text() for t in figure.axes[1].get_yticklabels()] == ["pore", "Ni", "gone"]
    assert plots.section(enn.VoxelFields({"c": np.eye(3)})).axes[1].get_ylabel() == "c"
    assert plots.section(np.eye(3), label="c (mM)").axes[1].get_ylabel() == "c (mM)"


def test_solid_is_grey_and_stays_off_the_scale():
    field = np.array([[0.0, 5.0], [0.0, 6.0]])
    figure = plots.section(field, solid=field == 0)
    ax, picture = figure.axes[0], plots.to_image(figure).convert("RGB")
    assert ax.images[0].get_clim() == (5, 6)
    x, y = ax.transData.transform((0.5, 1))
    assert np.divide(picture.getpixel((x, picture.height - y)), 255) == pytest.approx(to_rgb(SOLID))
    with pytest.raises(ValueError, match="same grid"):
        plots.section(field, solid=np.ones((3, 3)))


def test_a_gif_has_one_scale_and_time_stamps(tmp_path, monkeypatch):
    seen = []

    def note(figure):
        seen.append((figure.get_suptitle(), figure.axes[0].images[0].get_clim()))
        return plots.to_image(figure)

    monkeypatch.setattr(runs, "to_image", note)
    frames = np.array([1.0, 7.0]).reshape(2, 1, 1, 1) * np.eye(3)
    plots.gif(enn.VoxelFields(frames, shape=(3, 3), times=[0, 2.5]), tmp_path / "run.gif")
    assert seen == [("t = 0", (0, 7)), ("t = 2.5", (0, 7))]
    with pytest.raises(ValueError, match="2 frames and 1 times"):
        plots.gif(frames[:, 0], tmp_path / "run.gif", times=[1])


def test_a_sharp_start_does_not_flatten_the_energy():
    ax = plots.energy([0, 1, 2, 3], [1000, 12, 11, 10]).axes[0]
    assert ax.get_ylim()[1] < 13
    assert "1000" in ax.texts[0].get_text()
    assert plots.energy([0, 1, 2], [13, 12, 10]).axes[0].get_ylim()[1] > 13


@given(st.integers(0, 10**6))
def test_a_ray_meets_the_nearest_voxel_on_its_line(seed):
    random = np.random.default_rng(seed)
    opaque = random.random(random.integers(1, 7, 3)) < 0.2
    starts, direction = random.uniform(-1, 7, (3, 40)), random.standard_normal(3)
    hits, cells, expected = rays.cast(opaque, starts, direction), np.argwhere(opaque), {}
    for ray, start in enumerate(starts.T):
        walls = np.stack([cells - start, cells + 1 - start]) / direction
        entry, leaving = walls.min(0).max(1), walls.max(0).min(1)
        if (entry < leaving).any():
            expected[ray] = cells[np.where(entry < leaving, entry, np.inf).argmin()].tolist()
    assert dict(zip(hits.rays.tolist(), hits.cells.T.tolist(), strict=True)) == expected


def test_a_ball_is_drawn_as_a_disc_whatever_the_voxels():
    z, y, x = np.indices((20, 40, 40)) + 0.5
    ball = ((2 * z - 20) ** 2 + (y - 20) ** 2 + (x - 20) ** 2 < 15**2).astype("u1")
    image = plots.volume(enn.VoxelFields(ball, (2, 1, 1)), hide=0).axes[0].images[0]
    left, right, low, high = image.get_extent()
    area = (image.get_array()[..., 3] > 0).mean() * (right - left) * (high - low) * 40**2
    assert area == pytest.approx(np.pi * 15.5**2, rel=0.03)  # the corners of voxels stick out
    with pytest.raises(ValueError, match="needs a volume"):
        plots.volume(np.eye(3))


def test_vector_files_keep_their_text(tmp_path):
    figure = plots.section(np.eye(3, dtype=int), names={1: "$5 to $6"})
    for kind in ("pdf", "svg"):
        plots.save(figure, tmp_path / f"section.{kind}")
    assert ">$5 to $6<" in (tmp_path / "section.svg").read_text()
    assert b"/Type3" not in (tmp_path / "section.pdf").read_bytes()
