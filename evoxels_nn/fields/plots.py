"""Pictures of fields. They need no display: call `savefig` on a figure, or show it in a notebook.

A `source` is a `VoxelFields`, an array `(*space)` or a layer's output `(1, channels, *space)`.
Of a time series the last frame is drawn, and of several channels the first.

>>> figure = enn.plots.orthogonal(enn.synthetic.voronoi((16, 16, 16), grains=5))
>>> len(figure.axes)  # three slices and the colour bar
4
"""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.container import VoxelFields

__all__ = ["LiveView", "energy", "gif", "orthogonal", "save", "section", "slider"]

Source = VoxelFields | np.ndarray | Tensor
Limits = tuple[float, float] | None


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        return _png(self)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def to_image(figure: Figure) -> Image.Image:
    return Image.open(io.BytesIO(_png(figure)))


def new_figure(width: float, height: float) -> Figure:
    return _Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: str | Path) -> None:
    """Write a figure atomically, making its folder if need be."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)


def _unpack(source: Source, name: str | None) -> tuple[VoxelFields, np.ndarray]:
    if isinstance(source, Tensor) and source.ndim == 3 and len(source) == 1:
        source = source[0, 0]
    fields = source if isinstance(source, VoxelFields) else VoxelFields(source)
    array = fields[name or fields.main_name()]
    return fields, array[(-1, 0)[2 - (array.ndim - len(fields.shape)) :]]


def _colours(array: np.ndarray, limits: Limits) -> tuple[dict[str, Any], np.ndarray | None]:
    """The options for `imshow`, and the labels if the array holds few enough whole numbers."""
    if array.dtype.kind in "biu" and limits is None:
        labels = np.unique(array).astype(float)
        if len(labels) <= 60:
            palette = np.vstack(
                [colormaps[n](np.arange(20)) for n in ("tab20", "tab20b", "tab20c")]
            )
            palette[:20] = np.vstack([palette[0:20:2], palette[1:20:2]])  # strong colours first
            edges = np.append(labels, labels[-1] + 1) - 0.5
            # Small labels keep their colour from frame to frame, also when another vanishes.
            small = labels[0] >= 0 and labels[-1] < len(palette)
            colours = ListedColormap(
                palette[labels.astype(int)] if small else palette[: len(labels)]
            )
            return {"cmap": colours, "norm": BoundaryNorm(edges, len(labels))}, labels
    low, high = limits or (np.nanmin(array), np.nanmax(array))
    return {"cmap": "viridis", "norm": Normalize(low, high)}, None


def _draw(
    ax: Axes, fields: VoxelFields, array: np.ndarray, axis: int, index: int | None, **style: Any
) -> Any:
    shown = list(range(array.ndim))
    if array.ndim == 3:
        if axis not in shown or not -array.shape[axis] <= (index or 0) < array.shape[axis]:
            raise ValueError(f"The shape {array.shape} has no slice {index} along axis {axis}.")
        index = array.shape[axis] // 2 if index is None else index
        array = array.take(index, shown.pop(axis))
        ax.set_title(f"axis {axis}, slice {index}", fontsize="medium")
    low = [fields.origin[i] for i in shown]
    high = [fields.origin[i] + fields.shape[i] * fields.spacing[i] for i in shown]
    unit = fields.unit or ("voxels" if set(fields.spacing) == {1.0} else "unit of spacing")
    ax.set_xlabel(f"axis {shown[-1]} ({unit})", parse_math=False)
    if array.ndim == 1:
        ax.plot(low[0] + (np.arange(len(array)) + 0.5) * fields.spacing[0], array)
        return None
    ax.set_ylabel(f"axis {shown[0]} ({unit})", parse_math=False)
    extent = (low[1], high[1], high[0], low[0])
    return ax.imshow(array, extent=extent, interpolation="nearest", **style)


def _panels(
    axes: Sequence[Axes],
    cuts: Sequence[tuple[int, int | None]],
    source: Source,
    name: str | None,
    limits: Limits,
) -> None:
    fields, array = _unpack(source, name)
    style, labels = _colours(array, limits)
    for ax, (axis, index) in zip(axes, cuts, strict=True):
        image = _draw(ax, fields, array, axis, index, **style)
    if image is not None:
        bar = ax.figure.colorbar(image, ax=axes, shrink=0.8)
        if labels is not None and len(labels) <= 20:
            edges = style["norm"].boundaries
            bar.set_ticks((edges[1:] + edges[:-1]) / 2, labels=[f"{label:g}" for label in labels])
            bar.minorticks_off()


def section(
    source: Source,
    name: str | None = None,
    axis: int = 0,
    index: int | None = None,
    limits: Limits = None,
    ax: Axes | None = None,
) -> Figure:
    """One slice, by default the middle one, on physical axes. Labels get discrete colours."""
    ax = ax or new_figure(4.8, 4).subplots()
    _panels([ax], [(axis, index)], source, name, limits)
    return ax.get_figure(root=True)  # type: ignore[return-value]


def orthogonal(source: Source, name: str | None = None, limits: Limits = None) -> Figure:
    """The middle slice along each axis of a volume; a 2D image is drawn as it is."""
    if _unpack(source, name)[1].ndim < 3:
        return section(source, name, limits=limits)
    figure = new_figure(11, 3.6)
    _panels(list(figure.subplots(1, 3)), [(0, None), (1, None), (2, None)], source, name, limits)
    return figure


def slider(source: Source, name: str | None = None, axis: int = 0) -> Any:
    """A notebook widget that moves through the slices of a volume."""
    try:
        import ipywidgets
    except ImportError as error:
        raise ImportError("The slider needs ipywidgets: install the notebook extra.") from error
    array = _unpack(source, name)[1]
    count = array.shape[axis] if array.ndim == 3 else 1
    control = ipywidgets.IntSlider(count // 2, 0, count - 1, description=f"axis {axis}")
    picture = ipywidgets.Image(format="png")

    def redraw(_: object = None) -> None:
        picture.value = _png(section(source, name, axis, control.value))

    control.observe(redraw, "value")
    redraw()
    return ipywidgets.VBox([control, picture])


class LiveView:
    """Shows the latest frame of a run: in place in a notebook, or in the PNG at `path`."""

    def __init__(self, path: str | Path | None = None, limits: Limits = None) -> None:
        self.path, self.limits = path, limits
        self._display: Any = None

    def update(self, source: Source, title: str = "") -> None:
        figure = orthogonal(source, limits=self.limits)
        figure.suptitle(title, parse_math=False)
        if self.path is not None:
            save(figure, self.path)
        elif self._display is None:
            from IPython.display import display

            self._display = display(figure, display_id=True)
        else:
            self._display.update(figure)


def gif(
    frames: Iterable[Source],
    path: str | Path,
    limits: Limits = None,
    fps: float = 10,
    axis: int = 0,
) -> None:
    """Animate the middle slice of `frames`, such as `layer.frames(u)`.

    The colour scale is `limits`, or else spans the first frame and [0, 1].
    """
    pictures = []
    for frame in frames:
        first = _unpack(frame, None)[1]
        if limits is None and first.dtype.kind == "f":
            limits = min(float(first.min()), 0.0), max(float(first.max()), 1.0)
        pictures.append(to_image(section(frame, axis=axis, limits=limits)))
    if not pictures:
        raise ValueError("There are no frames to animate. Pass at least one.")
    with atomic_path(path) as scratch:
        options = {"append_images": pictures[1:], "duration": 1000 / fps, "loop": 0}
        pictures[0].save(scratch, "GIF", save_all=True, **options)


def energy(times: Any, energies: Any) -> Figure:
    """The energy over time, from two sequences of equal length."""
    figure = new_figure(5, 3.5)
    ax = figure.subplots()
    values = [e.detach().item() if isinstance(e, Tensor) else float(e) for e in energies]
    ax.plot([float(t) for t in times], values, marker=".")
    ax.set(xlabel="time", ylabel="energy")
    return figure
