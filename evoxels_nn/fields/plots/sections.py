"""Slices, on physical axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from evoxels_nn.fields.held import Preview
from evoxels_nn.fields.plots.canvas import encode, literal, new_figure
from evoxels_nn.fields.plots.scene import SOLID, Limits, Names, Scene, Source


def cut(array: np.ndarray, axis: int, index: int | None) -> np.ndarray:
    """A slice of a volume, by default the middle one. Fewer axes stay as they are."""
    if array.ndim < 3:
        return array
    if axis not in range(3) or not -array.shape[axis] <= (index or 0) < array.shape[axis]:
        raise ValueError(f"The shape {array.shape} has no slice {index} along axis {axis}.")
    return array.take(array.shape[axis] // 2 if index is None else index, axis)


def draw(axes: Sequence[Axes], scene: Scene, cuts: Sequence[tuple[int, int | None]]) -> None:
    for ax, (axis, index) in zip(axes, cuts, strict=True):
        _draw_one(ax, scene, axis, index)
    if scene.array.ndim > 1:
        scene.add_legend(axes)


def _draw_one(ax: Axes, scene: Scene, axis: int, index: int | None) -> None:
    fields, plane = scene.fields, cut(scene.array, axis, index)
    solid: Any = None if scene.solid is None else cut(scene.solid, axis, index)
    shown = list(range(scene.array.ndim))
    if len(shown) == 3:
        number = fields.shape[shown.pop(axis)] // 2 if index is None else index
        number *= fields.stride if isinstance(fields, Preview) else 1
        ax.set_title(f"axis {axis}, slice {number}", fontsize="medium")
    low = [fields.origin[i] for i in shown]
    high = [fields.origin[i] + fields.shape[i] * fields.spacing[i] for i in shown]
    ax.set_xlabel(scene.axis_title(shown[-1]))
    if plane.ndim == 1:
        x = low[0] + (np.arange(len(plane)) + 0.5) * fields.spacing[0]
        ax.plot(x, np.ma.array(plane, mask=solid))
        ax.set_ylabel("value" if scene.label == "image" else literal(scene.label))
        return
    ax.set_ylabel(scene.axis_title(shown[0]))
    # Without interpolation, a PDF or an SVG holds the voxels themselves.
    place: Any = {"extent": (low[1], high[1], high[0], low[0]), "interpolation": "none"}
    ax.imshow(plane, cmap=scene.colours.cmap, norm=scene.colours.norm, **place)
    if solid is not None:
        ax.imshow(np.ma.masked_equal(solid, False), cmap=ListedColormap([SOLID]), **place)


def section(
    source: Source,
    name: str | None = None,
    axis: int = 0,
    index: int | None = None,
    limits: Limits = None,
    ax: Axes | None = None,
    names: Names = None,
    label: str | None = None,
    solid: Source | None = None,
) -> Figure:
    """One slice, by default the middle one, on physical axes. Labels get discrete colours.

    >>> figure = enn.plots.section(enn.synthetic.spheres((16, 16, 16)), axis=1, index=4)
    """
    ax = ax or new_figure(5.2, 4).subplots()
    draw([ax], Scene(source, name, limits, names, label, solid), [(axis, index)])
    return ax.get_figure(root=True)  # type: ignore[return-value]


def orthogonal(
    source: Source,
    name: str | None = None,
    limits: Limits = None,
    names: Names = None,
    label: str | None = None,
    solid: Source | None = None,
) -> Figure:
    """The middle slice along each axis of a volume; a 2D image is drawn as it is.

    >>> figure = enn.plots.orthogonal(enn.synthetic.spheres((16, 16, 16)), names={1: "solid"})
    """
    return middle_slices(Scene(source, name, limits, names, label, solid))


def middle_slices(scene: Scene) -> Figure:
    count = 3 if scene.array.ndim == 3 else 1
    figure = new_figure(11, 3.6) if count == 3 else new_figure(5.2, 4)
    axes = figure.subplots(1, count, squeeze=False)[0]
    draw(list(axes), scene, [(axis, None) for axis in range(count)])
    return figure


def slider(
    source: Source,
    name: str | None = None,
    axis: int = 0,
    limits: Limits = None,
    names: Names = None,
    label: str | None = None,
    solid: Source | None = None,
) -> Any:
    """A notebook widget that moves through the slices of a volume.

    >>> widget = enn.plots.slider(enn.synthetic.spheres((16, 16, 16)), axis=2)
    """
    try:
        import ipywidgets
    except ImportError as error:
        raise ImportError("The slider needs ipywidgets: install the notebook extra.") from error
    scene = Scene(source, name, limits, names, label, solid)
    count = scene.array.shape[axis] if scene.array.ndim == 3 else 1
    control = ipywidgets.IntSlider(count // 2, 0, count - 1, description=f"axis {axis}")
    picture = ipywidgets.Image(format="png")

    def redraw(_: object = None) -> None:
        figure = new_figure(5.2, 4)
        draw([figure.subplots()], scene, [(axis, control.value)])
        picture.value = encode(figure, "png")

    control.observe(redraw, "value")
    redraw()
    return ipywidgets.VBox([control, picture])
