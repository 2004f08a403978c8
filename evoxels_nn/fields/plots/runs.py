"""Pictures of a run."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.container import VoxelFields
from evoxels_nn.fields.plots.canvas import literal, new_figure, save, to_image
from evoxels_nn.fields.plots.scene import Limits, Names, Scene, Source, unpack
from evoxels_nn.fields.plots.sections import cut, draw, middle_slices

_STEEPEST_START = 2  # times the range of all later energies; beyond it the first is off the scale


class LiveView:
    """Shows the latest frame of a run: in place in a notebook, or in the file at `path`.

    Without `limits`, the colour scale spans all frames so far.

    >>> u = enn.synthetic.noise((16, 16)).tensor()
    >>> layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), dt=1.0), steps=4, every=2)
    >>> view = enn.plots.LiveView("latest.png", limits=(0, 1))
    >>> for frame in layer.frames(u):
    ...     view.update(frame)
    """

    def __init__(
        self,
        path: str | Path | None = None,
        limits: Limits = None,
        names: Names = None,
        label: str | None = None,
        solid: Source | None = None,
    ) -> None:
        self.path, self.limits, self._legend = path, limits, (names, label, solid)
        self._display: Any = None
        self._seen: np.ndarray | None = None

    def update(self, source: Source, title: str = "") -> None:
        scene = Scene(source, None, self.limits, *self._legend)
        seen = _extremes(scene)
        self._seen = seen if self._seen is None else np.union1d(self._seen, seen)
        scene.fit(self._seen)
        figure = middle_slices(scene)
        figure.suptitle(literal(title))
        if self.path is not None:
            save(figure, self.path)
        elif self._display is None:
            from IPython.display import display

            self._display = display(figure, display_id=True)
        else:
            self._display.update(figure)


def _extremes(scene: Scene) -> np.ndarray:
    """A few values that need the same colours as all."""
    values = scene.values()
    if scene.labels is not None or values.dtype.kind != "f" or not values.size:
        return np.unique(values)
    return np.array([values.min(), values.max()])


def gif(
    frames: Iterable[Source] | VoxelFields,
    path: str | Path,
    limits: Limits = None,
    fps: float = 10,
    axis: int = 0,
    times: Iterable[float] | None = None,
    names: Names = None,
    label: str | None = None,
    solid: Source | None = None,
) -> None:
    """Animate the middle slice of `frames`, such as `layer.frames(u)` or a saved time series.

    One colour scale spans them all. Each is stamped with its entry in `times`, or else its number.

    >>> u = enn.synthetic.noise((16, 16)).tensor()
    >>> layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), dt=1.0), steps=4, every=2)
    >>> enn.plots.gif(layer.frames(u), "run.gif")
    """
    if isinstance(frames, VoxelFields):
        times = frames.times if times is None else times
        frames = _series(frames)
    planes, seen = [], []
    for frame in frames:
        scene = Scene(frame, None, limits, names, label, solid)
        planes.append(cut(scene.array, axis, None).copy())
        seen.append(_extremes(scene))
    if not planes:
        raise ValueError("There are no frames to animate. Pass at least one.")
    stamps = [f"frame {n}" for n in range(len(planes))]
    if times is not None and len(stamps := [f"t = {float(t):g}" for t in times]) != len(planes):
        raise ValueError(f"There are {len(planes)} frames and {len(stamps)} times. Give one each.")
    scene.fit(np.concatenate(seen))
    pictures = list(_pictures(scene, axis, planes, stamps))
    with atomic_path(path) as scratch:
        options = {"append_images": pictures[1:], "duration": 1000 / fps, "loop": 0}
        pictures[0].save(scratch, "GIF", save_all=True, **options)


def _series(fields: VoxelFields) -> Iterator[VoxelFields]:
    name, grid = fields.main_name(), (fields.spacing, fields.origin, fields.unit)
    is_series = fields[name].ndim == len(fields.shape) + 2
    for frame in fields[name][:, 0] if is_series else [unpack(fields)[1]]:
        yield VoxelFields({name: frame}, *grid, axes=fields.axes)


def _pictures(
    scene: Scene, axis: int, planes: list[np.ndarray], stamps: list[str]
) -> Iterator[Any]:
    """One figure is refilled, so that nothing but the field moves."""
    figure = new_figure(5.2, 4.2)
    draw([ax := figure.subplots()], scene, [(axis, None)])
    if ax.lines:
        ax.update_datalim([(ax.get_xlim()[0], f(np.stack(planes))) for f in (np.min, np.max)])
        ax.autoscale_view(scalex=False)
    for plane, stamp in zip(planes, stamps, strict=True):
        if ax.lines:
            ax.lines[0].set_ydata(np.ma.array(plane, mask=scene.solid))
        else:
            ax.images[0].set_data(plane)
        figure.suptitle(stamp)
        yield to_image(figure)
        figure.set_layout_engine("none")


def energy(times: Any, energies: Any) -> Figure:
    """The energy over time, from two sequences of equal length.

    The energy of a sharp start would flatten all the rest, so it is then written and not drawn.

    >>> figure = enn.plots.energy([0, 10, 20], [5.0, 4.2, 3.9])
    """
    figure = new_figure(5, 3.5)
    ax = figure.subplots()
    values = [e.detach().item() if isinstance(e, Tensor) else float(e) for e in energies]
    times = [float(t) for t in times]
    ax.plot(times, values, marker=".")
    ax.set(xlabel="time", ylabel="energy")
    low, high = min(values[1:], default=0), max(values[1:], default=0)
    if 0 < _STEEPEST_START * (span := high - low) < values[0] - high:
        ax.set_ylim(low - 0.05 * span, high + 0.25 * span)
        note = f"↑ {values[0]:.4g} at t = {times[0]:g}"
        ax.annotate(
            note, (times[1], 0.97), (6, 0), ("data", "axes fraction"), "offset points", va="top"
        )
    return figure
