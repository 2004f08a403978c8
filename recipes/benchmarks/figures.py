"""Draws the figures from whichever results are in a folder."""

import json

from evoxels_nn.fields.plots import new_figure, save
from recipes.benchmarks.coarsening import WANTED_ERROR


def _series(path, key):
    groups = {}
    for row in json.loads(path.read_text())["rows"] if path.exists() else []:
        if key in row:
            groups.setdefault(row[key], []).append(row)
    return groups


def _draw_coarsening(folder):
    if not (schemes := _series(folder / "coarsening.json", "scheme")):
        return
    figure = new_figure(6, 4)
    ax = figure.subplots()
    for name, rows in schemes.items():
        ax.loglog(*([row[k] for row in rows] for k in ("seconds", "rms error")), "o-", label=name)
    ax.axhline(WANTED_ERROR, color="grey", lw=0.8, ls="--")
    ax.set(xlabel="seconds to t = 10⁴ at 64³", ylabel="rms error")
    ax.legend(frameon=False)
    save(figure, folder / "coarsening.png")


def draw(folder):
    _draw_coarsening(folder)
    scaling = _series(folder / "scaling.json", "contestant")
    accuracy = _series(folder / "accuracy.json", "scheme")
    if not scaling and not accuracy:
        return
    figure = new_figure(13, 4.6)
    time, memory, error = figure.subplots(1, 3)
    for name, rows in scaling.items():
        voxels = [row["side"] ** 3 for row in rows]
        style = {"marker": "o", "label": name, "lw": 2.5 if name == "ours" else 1.2}
        time.loglog(voxels, [row["ms per step"] for row in rows], **style)
        peaks = [(row["bytes per voxel"] or float("nan")) * row["side"] ** 3 / 1e6 for row in rows]
        memory.loglog(voxels, peaks, **style)
    for name, rows in accuracy.items():
        error.loglog(
            *([row[k] for row in rows] for k in ("seconds", "rms error")), "o-", label=name
        )
    time.set(xlabel="voxels", ylabel="seconds to t = 1000, scaled from a short run")
    memory.set(xlabel="voxels", ylabel="peak memory beyond the input (MB)")
    error.set(xlabel="seconds to t = 20 at 32³", ylabel="rms error")
    for ax in (time, error):
        if ax.lines:
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=3, frameon=False)
    save(figure, folder / "benchmark.png")
