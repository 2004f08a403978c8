"""The pictures of a report."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from evoxels_nn.fields import VoxelFields, plots
from evoxels_nn.fields.plots import volumes
from evoxels_nn.fields.plots.canvas import literal
from evoxels_nn.fields.plots.scene import PALETTE, Scene, label_colours
from evoxels_nn.fields.units import length_name
from evoxels_nn.measurement.mechanics import Shown
from evoxels_nn.measurement.survey import Survey

NAMES = ("sections", "volume", "phases", "flux", "flow", "stress", "sizes", "nyquist")
_MOST_ALONE = 6  # phases that get a 3D view of their own


class Picture(NamedTuple):
    name: str
    figure: Figure
    caption: str


def pictures(survey: Survey) -> Iterator[Picture]:
    labels, names = _labels(survey)
    yield Picture("sections", plots.orthogonal(labels, names=names), _where(labels) + ".")
    if len(labels.shape) == 3:
        yield Picture("volume", plots.volume(labels, names=names), "The sample.")
        yield Picture("phases", _each_alone(Scene(labels, names=names)), "Each phase alone.")
    yield from (_field(survey, name, shown) for name, shown in survey.shown.items() if shown)
    if survey.distributions:
        yield _sizes(survey, names)
    if np.isfinite(survey.result.get("impedance", {}).get("real", np.inf)).all():
        yield _nyquist(survey)


def _where(fields: VoxelFields) -> str:
    return "The middle slice along each axis" if len(fields.shape) == 3 else "The image"


def _on_grid(survey: Survey, array: np.ndarray) -> VoxelFields:
    """What lies outside the sample becomes NaN, and is not drawn."""
    specimen, fields = survey.specimen, survey.specimen.fields
    if specimen.inside is not None:
        array = np.where(specimen.inside, array, np.float32("nan"))
    origin = np.add(fields.origin, np.multiply([cut.start for cut in specimen.box], fields.spacing))
    return VoxelFields(array, fields.spacing, origin.tolist(), fields.unit, axes=fields.axes)


def _labels(survey: Survey) -> tuple[VoxelFields, dict[float, str]]:
    specimen, phase = survey.specimen, survey.specimen.phases[0]
    if specimen.is_chosen:
        rest = specimen.field(phase)[0, 0].eq(0).byte().cpu().numpy()
        return _on_grid(survey, rest), {0: phase.name, 1: "the rest"}
    return _on_grid(survey, specimen.image), {n: specimen.name(n) for n in specimen.labels}


def _each_alone(scene: Scene) -> Figure:
    labels = list(scene.names)[:_MOST_ALONE]
    columns = 2 if len(labels) == 4 else min(len(labels), 3)
    rows = -(-len(labels) // columns)
    figure = plots.new_figure(3.7 * columns, 3.9 * rows)
    for number, label in enumerate(labels, 1):
        ax = figure.add_subplot(rows, columns, number)
        volumes.draw(ax, scene, np.setdiff1d(list(scene.names), label), pixels=560)
        ax.set_title(literal(scene.names[label]))
    return figure


def _field(survey: Survey, name: str, shown: Shown) -> Picture:
    values, absent, inside = shown.values, shown.absent, survey.specimen.inside
    low, high = np.quantile(values[~absent][:: max(values.size // 2**20, 1)], [0.01, 0.99]).tolist()
    absent = absent if inside is None else absent & inside
    limits, field = (min(low, 0), high), _on_grid(survey, values)
    figure = plots.orthogonal(field, limits=limits, label=shown.label, solid=absent)
    for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
        legend.get_texts()[0].set_text(shown.rest)
    return Picture(name, figure, shown.caption)


def _sizes(survey: Survey, names: dict[float, str]) -> Picture:
    fields, figure = survey.specimen.fields, plots.new_figure(9.5, 3.5)
    unit, (left, right) = literal(length_name(fields.unit, fields.spacing)), figure.subplots(1, 2)
    colours = dict(zip(names.values(), label_colours(np.array(list(names))), strict=True))
    longest = 0.0
    for name, found in survey.distributions.items():
        colour = colours[name]
        diameters, volume = found["thickness"]
        lengths, shares = found["chords"]
        left.step(np.r_[0, diameters], np.r_[0, volume.cumsum()], where="post", color=colour)
        right.plot(lengths, shares / lengths[0], ".-", markersize=3, color=colour)
        longest = max(longest, lengths[np.searchsorted(shares.cumsum(), 0.99 * shares.sum())])
    left.set(xlabel=f"local thickness ({unit})", ylabel="cumulative share of the volume")
    left.set(xlim=(0, None), ylim=(0, 1.02))
    right.set_xlabel(f"chord length ({unit})")
    right.set_ylabel(f"probability density (1/{unit.removesuffix('s')})")
    right.set(xlim=(0, 1.1 * longest), ylim=(0, None))
    right.legend(right.lines, map(literal, survey.distributions), frameon=False)
    return Picture("sizes", figure, "Size distributions. The chords are those along all axes.")


def _nyquist(survey: Survey) -> Picture:
    spectrum, specimen = survey.result["impedance"], survey.specimen
    frequencies, real = np.array(spectrum["frequencies"]), np.array(spectrum["real"])
    rise, figure = -np.array(spectrum["imaginary"]), plots.new_figure(4.6, 4.6)
    ax, top = figure.subplots(), max(2 * real.max(), 1.2 * rise.min())
    is_whole, name = tuple(spectrum["shape"]) == specimen.image.shape, specimen.pores.name
    limit = survey.result["electrode_tortuosity"] / 3
    ax.plot(real, rise, "o-", markersize=4, color=PALETTE[0])
    ax.axvline(limit, color="0.4", linestyle=":")
    keys = [
        literal(name) + ", central column" * (not is_whole),
        "$τ_e/3$" + ", whole sample" * (not is_whole),
    ]
    for index in np.flatnonzero((rise < 0.95 * top) & (rise > 0.1 * top))[::4]:
        text = f"$ω/ω_0$ = {float(f'{frequencies[index]:.2g}'):g}"
        place, side = (real[index], rise[index]), -1 if real[index] > 0.25 * top else 1
        style: Any = {"size": "small", "ha": "left" if side > 0 else "right", "va": "center"}
        ax.annotate(text, place, (8 * side, 0), textcoords="offset points", **style)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal", xlabel="Re z", ylabel="−Im z")
    ax.legend(keys, frameon=False, loc="lower right", fontsize="small")
    caption = f"The impedance z = ZεA/L with blocking walls, to {100 * spectrum['rtol']:g}%."
    if not is_whole:
        caption += (
            f" It is that of a central column of {' × '.join(map(str, spectrum['shape']))} voxels, "
            "while τₑ is that of the whole sample. `extras='impedance'` solves the whole."
        )
    return Picture("nyquist", figure, caption)
