"""Predictions beside the truth, as figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from evoxels_nn.fields.plots.canvas import literal, new_figure

_MOST_CHANNELS = 4


def comparison(
    prediction: np.ndarray, truth: np.ndarray, times: np.ndarray, names: Sequence[str], title: str
) -> Figure:
    """Of `(window, time, channels, *space)`, where the truth is NaN if it was not observed."""
    channels = min(truth.shape[2], _MOST_CHANNELS)
    names = [literal(name) for name in names] or [f"channel {k}" for k in range(channels)]
    labels = names[:channels] if channels > 1 or not names[0].startswith("channel") else ["value"]
    if truth.ndim == 3:
        figure = _curves(prediction, truth, times, labels)
    else:
        last = [max(np.flatnonzero(~np.isnan(x).all(1)), default=-1) for x in _flat(truth)]
        index = np.arange(len(truth)), np.array(last)
        prediction, truth = prediction[index], truth[index]
        if truth.ndim == 5:
            seen = (~np.isnan(truth)).sum((0, 1, 3, 4))
            plane = len(seen) // 2 if seen[len(seen) // 2] else int(seen.argmax())
            prediction, truth = prediction[:, :, plane], truth[:, :, plane]
            title += f", plane {plane} of axis 0"
        draw = _images if truth.ndim == 4 else _profiles
        figure = draw(prediction, truth, [f"t = {t:.4g}" for t in times[index]], labels)
    figure.suptitle(title)
    return figure


def _flat(x: np.ndarray) -> np.ndarray:
    return x.reshape(*x.shape[:2], -1)


def _range(x: np.ndarray) -> tuple[float, float]:
    finite = x[np.isfinite(x)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def _images(
    prediction: np.ndarray, truth: np.ndarray, heads: list[str], labels: list[str]
) -> Figure:
    rows, columns = 3 * len(labels), len(truth)
    height = 1.7 * float(np.clip(truth.shape[2] / truth.shape[3], 0.6, 1.5))
    figure = new_figure(max(1.7 * columns + 1.6, 4.6), height * rows + 0.8)
    figure.set_layout_engine("constrained", w_pad=0.08)  # or the names of the rows are clipped
    axes = figure.subplots(rows, columns, squeeze=False)
    for channel, label in enumerate(labels):
        ours, theirs, block = prediction[:, channel], truth[:, channel], axes[3 * channel :]
        (low, high), most = _range(theirs), _range(np.abs(ours - theirs))[1] or 1.0
        shared: dict[str, Any] = {"vmin": low, "vmax": high}
        signed: dict[str, Any] = {"vmin": -most, "vmax": most, "cmap": "RdBu_r"}
        parts = (
            ("prediction", ours, shared),
            ("data", theirs, shared),
            ("error", ours - theirs, signed),
        )
        for row, (name, tiles, scale) in zip(block, parts, strict=False):
            for ax, tile in zip(row, tiles, strict=True):
                image = ax.imshow(tile, interpolation="nearest", **scale)
                ax.set(xticks=[], yticks=[], facecolor="0.6")
            row[0].set_ylabel(name)
            if name != "prediction":
                under = (block[:2], label) if name == "data" else (row, "prediction − data")
                figure.colorbar(image, ax=under[0], label=under[1], aspect=10 * under[0].ndim)
    for ax, head in zip(axes[0], heads, strict=True):
        ax.set_title(head, fontsize="medium")
    return figure


def _profiles(
    prediction: np.ndarray, truth: np.ndarray, heads: list[str], labels: list[str]
) -> Figure:
    cells = np.broadcast_to(np.arange(truth.shape[2]), (len(truth), truth.shape[2]))
    return _lines(prediction, truth, cells, heads, labels, "index")


def _curves(
    prediction: np.ndarray, truth: np.ndarray, times: np.ndarray, labels: list[str]
) -> Figure:
    heads = [f"run {k + 1}" for k in range(len(truth))]
    return _lines(prediction.swapaxes(1, 2), truth.swapaxes(1, 2), times, heads, labels, "time")


def _lines(
    prediction: np.ndarray,
    truth: np.ndarray,
    x: np.ndarray,
    heads: list[str],
    labels: list[str],
    along: str,
) -> Figure:
    figure = new_figure(2.2 + 4.2 * len(labels), 4.8)
    axes = figure.subplots(2, len(labels), sharex=True, squeeze=False, height_ratios=[2, 1])
    for channel, (label, (top, bottom)) in enumerate(zip(labels, axes.T, strict=True)):
        for k, head in enumerate(heads):
            ours, theirs = prediction[k, channel], truth[k, channel]
            top.plot(x[k], theirs, ".", color=f"C{k}", markersize=4, label=None if k else "data")
            top.plot(x[k], ours, color=f"C{k}", label=f"prediction, {head}")
            bottom.plot(x[k], ours - theirs, ".-", color=f"C{k}", markersize=4, linewidth=0.6)
        bottom.axhline(0, color="0.5", linewidth=0.6)
        top.set(ylabel=label)
        bottom.set(xlabel=along, ylabel="prediction − data")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    return figure


def laws(u: np.ndarray, curves: dict[str, np.ndarray], bands: dict[str, Any]) -> Figure:
    figure = new_figure(4.2 * len(curves), 3.4)
    for ax, (name, curve) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        ax.plot(u, curve, label="learned")
        if name in bands:
            low, high = bands[name]
            reach = 2 * (np.ptp(curve) or np.abs(curve).max() or 1)  # an endless band fills it
            low, high = np.maximum(low, curve - reach), np.minimum(high, curve + reach)
            ax.fill_between(u, low, high, alpha=0.3, linewidth=0, label="95% band")
            ax.legend()
        ax.set(xlabel="u", ylabel="slope of free_energy" if name == "free_energy" else name)
    figure.suptitle("Learned laws, over the range of the data")
    return figure


def parity(prediction: np.ndarray, truth: np.ndarray, name: str, title: str) -> Figure:
    figure = new_figure(8.4, 4.0)
    left, right = figure.subplots(1, 2)
    ends, errors = _range(truth), 100 * (prediction / truth - 1)
    left.loglog(ends, ends, color="0.5", linewidth=0.8)
    left.loglog(truth, prediction, ".", markersize=4)
    left.set(xlabel=f"{name}, solver", ylabel=f"{name}, network")
    right.axhline(0, color="0.5", linewidth=0.8)
    right.semilogx(truth, errors, ".", markersize=4)
    right.set(xlabel=f"{name}, solver", ylabel="error of the network, %")
    figure.suptitle(f"{title}: the median error is {np.median(np.abs(errors)):.1f}%")
    return figure
