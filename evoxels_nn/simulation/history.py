"""What a `simulate` run measures in each frame."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn import equations, properties
from evoxels_nn.equations.phase_field import TwoPhaseField
from evoxels_nn.fields import plots
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.fields.split import slab_of
from evoxels_nn.fields.units import length_name
from evoxels_nn.simulation.settings import Settings

TRACKED = ("tortuosity", "triple-lines")
_MOST_SHOWN = 12
Row = dict[str, float]  # by "quantity" or "quantity of a part"


def phase_names(fields: HeldFields, settings: Settings) -> list[str]:
    """Of the channels of a multi-phase run."""
    if settings.choice:
        return ["rest", "phase"]
    return [f"{n:g}" for n in fields.distinct(fields[fields.main_name()]).tolist()]


class History:
    def __init__(self, pde: Any, fields: HeldFields, settings: Settings) -> None:
        self._pde, self._spacing, self._track = pde, fields.spacing, settings.track or []
        self._fields = fields
        self._unit, self._names = length_name(fields.unit, fields.spacing), []
        if isinstance(pde, equations.MultiPhaseField):
            names = phase_names(fields, settings)
            self._names = [f"the {n}" if n.isalpha() else f"label {n}" for n in names]
        elif isinstance(pde, TwoPhaseField):
            self._names = ["the rest", "the phase", *["the solid"] * (settings.mask is not None)]
        if self._track and not self._names:
            raise ValueError(f"`track` measures phases, and {settings.equation} has none. Drop it.")
        if "triple-lines" in self._track and len(self._names) != 3:
            raise ValueError(
                f"Triple lines need three phases, and this run has {len(self._names)}. Give a "
                "`mask`, or use multi-phase on three labels."
            )

    def measure(self, u: Tensor) -> Row:
        """`u` is what this rank holds of a frame."""
        pde, spread = self._pde, self._fields.spread
        if self._names:
            return dict(self._of_phases(u))
        if isinstance(pde, equations.GrainGrowth):
            own = slab_of(pde.to_labels(spread(u))).unique(return_counts=True)
            ids, counts = self._fields.partition.joined(torch.stack(own, 1).cpu().numpy()).T
            sizes = np.bincount(np.unique(ids, return_inverse=True)[1], counts)
            return {
                "grains": len(sizes),
                "largest grain's fraction": float(sizes.max() / sizes.sum()),
            }
        if isinstance(pde, equations.GrayScott):
            return {f"mean of species {n}": self._mean(u[0, i]) for i, n in enumerate("ab")}
        mean = self._mean(u.nan_to_num(0.0, 0.0, 0.0))
        mean /= self._mean(slab_of(pde.mask)) if hasattr(pde, "mask") else 1
        if isinstance(pde, equations.Intercalation):
            return {"filling": mean, "voltage (kT/e)": pde.voltage(spread(u)).item()}
        return {"mean concentration": mean}

    def _mean(self, field: Tensor) -> float:
        return self._fields.partition.mean(field.mean(dtype=torch.float64)).item()

    def _of_phases(self, u: Tensor) -> Iterator[tuple[str, float]]:
        fields = self._fields
        labels = u.argmax(1, keepdim=True) if u.shape[1] > 1 else (u > 0.5).long()
        if getattr(self._pde, "mask", None) is not None:
            labels = torch.where(slab_of(self._pde.mask) > 0, labels, 2)
        counts = fields.partition.sum(labels.flatten().bincount(minlength=len(self._names)))
        for name, count in zip(self._names, counts.tolist(), strict=True):
            yield f"fraction of {name}", count / math.prod(fields.shape)
        if u.shape[1] == 1:  # what Cahn–Hilliard conserves
            yield "mean φ", self._mean(u)
        if "tortuosity" in self._track:
            for index, name in enumerate(self._names):
                phase = fields.spread((labels == index).float())
                tau = properties.Tortuosity(0, self._spacing)(phase)
                yield f"τ along axis 0 of {name}", tau.item()
        if "triple-lines" in self._track:
            phases = torch.cat([labels == index for index in range(3)], 1).float()
            lines = properties.TriplePhaseBoundary(self._spacing)(fields.spread(phases)).item()
            yield f"triple lines (1/{self._unit.removesuffix('s')}²)", lines


def changes(rows: list[Row]) -> dict[str, str]:
    """From the first frame to the last, of those quantities that changed the most."""
    first, last = rows[0], rows[-1]
    most = sorted(first, key=lambda name: -abs(last[name] - first[name]))[:_MOST_SHOWN]
    return {name: f"{first[name]:.4g} → {last[name]:.4g}" for name in first if name in most}


def figure(times: np.ndarray, rows: list[Row], settings: Settings) -> Any:
    """One panel per quantity. A discharge gets its voltage curve instead."""
    panels: dict[str, list[str]] = {}
    for name in rows[0]:
        if name not in ("filling", "mean φ"):
            panels.setdefault(name.partition(" of ")[0], []).append(name)
    along = "filling" if "filling" in rows[0] and rows[0] != rows[-1] else "time"
    x = [row[along] for row in rows] if along == "filling" else times
    picture = plots.new_figure(4.5 * len(panels), 3.5)
    axes = picture.subplots(1, len(panels), squeeze=False)[0]
    for ax, (title, names) in zip(axes, panels.items(), strict=True):
        for name in names:
            ax.plot(x, [row[name] for row in rows], marker=".", label=name.partition(" of ")[2])
        ax.set(xlabel=along, ylabel=title)
        if along == "time" and settings.first_frame is not None:
            ax.set_xscale("log", nonpositive="mask")
        if 1 < len(names) <= _MOST_SHOWN:
            ax.legend(frameon=False)
    return picture
