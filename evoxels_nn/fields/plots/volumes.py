"""A 3D view, drawn by casting rays. It needs neither a display nor a graphics library."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from evoxels_nn.fields.plots import rays
from evoxels_nn.fields.plots.canvas import literal, new_figure
from evoxels_nn.fields.plots.scene import SOLID, Limits, Names, Scene, Source

# In the order of the stored axes, taken as z, y and x.
_EYE = np.array([0.47, -0.72, -0.51]) / math.hypot(0.47, 0.72, 0.51)
_UP = np.eye(3)[0] - _EYE[0] * _EYE
_UP /= np.linalg.norm(_UP)
_SCREEN = np.stack([np.cross(_EYE, _UP), _UP])
_LAMP = np.array([0.76, -0.58, -0.29])
_PIXELS = 720
_MOST_VOXELS = 400  # per axis; the pixels could show no more


def volume(
    source: Source,
    name: str | None = None,
    limits: Limits = None,
    names: Names = None,
    label: str | None = None,
    solid: Source | None = None,
    hide: float | Sequence[float] = (),
    ax: Axes | None = None,
) -> Figure:
    """A shaded 3D view, with axis 0 upwards. The labels in `hide`, and NaN, are transparent.

    >>> figure = enn.plots.volume(enn.synthetic.spheres((24, 24, 24), 0.3, 4), hide=0)
    """
    scene = Scene(source, name, limits, names, label, solid)
    scene.drop(np.atleast_1d(hide))
    ax = ax or new_figure(6, 4.8).subplots()
    draw(ax, scene, np.atleast_1d(hide))
    scene.add_legend([ax])
    return ax.get_figure(root=True)  # type: ignore[return-value]


def draw(ax: Axes, scene: Scene, hide: np.ndarray, pixels: int = _PIXELS) -> None:
    if scene.array.ndim != 3:
        raise ValueError(
            f"A 3D view needs a volume, not the shape {scene.array.shape}. Use section."
        )
    lengths = np.multiply(scene.fields.shape, scene.fields.spacing)
    box = lengths / lengths.max()
    corners = _SCREEN @ (np.array(list(product((0, 1), repeat=3))) * box).T
    low, high = corners.min(1), corners.max(1)
    counts = np.ceil(pixels * (high - low) / (high - low).max()).astype(int)
    spans = zip(low, high, counts, strict=True)
    x, y = (a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in spans)
    starts = _SCREEN.T @ np.stack(np.meshgrid(x, y)).reshape(2, -1)
    picture = _render(scene, hide, box, starts).reshape(len(y), len(x), 4)
    ax.imshow(picture, extent=(low[0], high[0], low[1], high[1]), origin="lower", zorder=2)
    _outline(ax, scene, box, lengths)
    ax.set(xlim=(low[0] - 0.1, high[0] + 0.02), ylim=(low[1] - 0.06, high[1] + 0.02))
    ax.set_axis_off()


def _render(scene: Scene, hide: np.ndarray, box: np.ndarray, starts: np.ndarray) -> np.ndarray:
    every = tuple(slice(None, None, math.ceil(n / _MOST_VOXELS)) for n in scene.array.shape)
    values = scene.array[every]
    solid = np.zeros(values.shape, bool) if scene.solid is None else scene.solid[every]
    opaque = solid | ~(np.isin(values, hide) | np.isnan(values))
    voxel = box / values.shape
    hits = rays.cast(opaque, starts / voxel[:, None], -_EYE / voxel)
    cells = tuple(hits.cells)
    colours = np.where(solid[cells][:, None], to_rgba(SOLID), scene.colours.to_rgba(values[cells]))
    lit = (_LAMP @ _normals(opaque, hits, voxel)).clip(0)
    # Light fades with depth, which sets the cut faces apart from what lies behind them.
    deep = hits.depths > 0
    fading = (
        0.35 + 0.45 * np.exp(-hits.depths / (2 * hits.depths[deep].mean())) if deep.any() else 1
    )
    colours[:, :3] *= (np.where(deep, fading, 1) * (0.58 + 0.7 * lit))[:, None]
    picture = np.zeros((starts.shape[1], 4), np.uint8)
    picture[hits.rays] = 255 * colours.clip(0, 1)
    return picture


def _normals(opaque: np.ndarray, hits: rays.Hits, voxel: np.ndarray) -> np.ndarray:
    """Those of the smoothed surface, and on the box's walls the walls' own."""
    from scipy import ndimage

    normals, deep = (np.eye(3) * np.sign(_EYE))[:, hits.faces], hits.depths > 0
    if deep.any():
        smooth = ndimage.gaussian_filter(opaque.astype(np.float32), 1)
        at = partial(ndimage.map_coordinates, smooth, order=1, mode="nearest")
        places, steps = hits.places[:, deep] - 0.5, np.eye(3)[:, :, None]
        slope = np.stack([at(places - step) - at(places + step) for step in steps])
        slope = slope * (voxel.min() / voxel)[:, None]
        normals[:, deep] = slope + 0.02 * normals[:, deep]  # a thin sheet has no slope
    return normals / np.linalg.norm(normals, axis=0).clip(1e-9)


def _outline(ax: Axes, scene: Scene, box: np.ndarray, lengths: np.ndarray) -> None:
    """The box's edges, and the length of one along each axis."""
    near = _EYE > 0
    for axis, corner in product(range(3), product((0, 1), repeat=3)):
        if not corner[axis]:
            ends = _SCREEN @ (np.array([corner, np.eye(3)[axis] + corner]) * box).T
            is_hidden = not np.delete(corner == near, axis).any()
            colour, order = ("0.6", 1) if is_hidden else ("0.2", 3)
            ax.plot(*ends, color=colour, lw=0.6, zorder=order)
    left = (0, 1) if _SCREEN[0, 2] < _SCREEN[0, 1] else (1, 0)
    for axis, middle in enumerate([(0.5, *left), (0, 0.5, 0), (0, 0, 0.5)]):
        along, place = _SCREEN[:, axis], _SCREEN @ (box * middle)
        across = np.array([-along[1], along[0]]) / np.linalg.norm(along)
        outwards = across * np.sign(across @ (place - _SCREEN @ box / 2))
        text = literal(f"{scene.axis_name(axis)}: {lengths[axis]:.4g} {scene.length_name()}")
        angle = math.degrees(math.atan(along[1] / along[0])) if axis else 90
        style: Any = {"rotation": angle, "rotation_mode": "anchor", "ha": "center", "va": "center"}
        style |= {"textcoords": "offset points", "fontsize": "small"}
        ax.annotate(text, tuple(place), tuple(9 * outwards), **style)
