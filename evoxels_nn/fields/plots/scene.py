"""What a picture shows: an array on its grid, its colours, and their legend."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.patches import Patch
from torch import Tensor

from evoxels_nn.fields.container import VoxelFields
from evoxels_nn.fields.plots.canvas import literal
from evoxels_nn.fields.units import length_name

Source = VoxelFields | np.ndarray | Tensor
Limits = tuple[float, float] | None
Names = Mapping[Any, str] | None

SOLID = "#b4b4b4"
_TABLES = [colormaps[name](np.arange(20)) for name in ("tab20", "tab20b", "tab20c")]
PALETTE = np.vstack([_TABLES[0][::2], _TABLES[0][1::2], *_TABLES[1:]])  # strong colours first
_MOST_TICKS = 20


def unpack(source: Source, name: str | None = None) -> tuple[VoxelFields, np.ndarray]:
    if isinstance(source, Tensor) and source.ndim == 3 and len(source) == 1:
        source = source[0, 0]
    fields = source if isinstance(source, VoxelFields) else VoxelFields(source)
    array = fields[name or fields.main_name()]
    return fields, array[(-1, 0)[2 - (array.ndim - len(fields.shape)) :]]


def label_colours(labels: np.ndarray) -> np.ndarray:
    """Small labels keep their colour from picture to picture, also when another vanishes."""
    is_small = labels[0] >= 0 and labels[-1] < len(PALETTE) and (labels % 1 == 0).all()
    return PALETTE[labels.astype(int)] if is_small else PALETTE[: len(labels)]


def _discrete(labels: np.ndarray, colours: np.ndarray) -> ScalarMappable:
    edges = (np.r_[labels[0] - 1, labels] + np.r_[labels, labels[-1] + 1]) / 2
    return ScalarMappable(BoundaryNorm(edges, len(labels)), ListedColormap(colours))


class Scene:
    """A source with the options that all pictures take."""

    def __init__(
        self,
        source: Source,
        name: str | None = None,
        limits: Limits = None,
        names: Names = None,
        label: str | None = None,
        solid: Source | None = None,
    ) -> None:
        self.fields, self.array = unpack(source, name)
        self.solid: Any = None if solid is None else unpack(solid)[1] != 0
        if self.solid is not None and self.solid.shape != self.array.shape:
            raise ValueError(
                f"solid has the shape {self.solid.shape}, and the field {self.array.shape}. "
                "Give it on the same grid."
            )
        if not isinstance(names, Mapping | None):
            raise TypeError("names must map labels to names, such as {0: 'pore', 1: 'solid'}.")
        self.limits, self.names = limits, names or {}
        self.label = label if label is not None else name or self.fields.main_name()
        self.fit(self.values())

    def values(self) -> np.ndarray:
        """Those that the colours must cover."""
        values = self.array if self.solid is None else self.array[~self.solid]
        return values[np.isfinite(values)] if values.dtype.kind == "f" else values

    def fit(self, values: np.ndarray) -> None:
        """Choose the colours."""
        self.labels = None
        if (values.dtype.kind in "biu" or self.names) and self.limits is None and values.size:
            labels = np.union1d(np.unique(values), list(self.names)).astype(float)
            self.labels = labels if len(labels) <= len(PALETTE) else None
        if self.labels is not None:
            self.colours: Any = _discrete(self.labels, label_colours(self.labels))
        else:
            low, high = self.limits or ((values.min(), values.max()) if values.size else (0, 1))
            self.colours = ScalarMappable(Normalize(low, high), "viridis")
        self._beyond = (0, 0)
        if self.limits and values.size:  # a little overshoot needs no arrow on the bar
            margin = 0.02 * (self.limits[1] - self.limits[0])
            self._beyond = values.min() < low - margin, values.max() > high + margin

    def drop(self, hidden: np.ndarray) -> None:
        """Take labels out of the legend. The others keep their colours."""
        if self.labels is not None and len(kept := np.setdiff1d(self.labels, hidden)):
            self.labels, self.colours = kept, _discrete(kept, self.colours.to_rgba(kept))

    def axis_name(self, axis: int) -> str:
        return f"axis {axis}, {self.fields.axes[axis]}" if self.fields.axes else f"axis {axis}"

    def length_name(self) -> str:
        return length_name(self.fields.unit, self.fields.spacing)

    def axis_title(self, axis: int) -> str:
        return literal(f"{self.axis_name(axis)} ({self.length_name()})")

    def add_legend(self, axes: Sequence[Axes]) -> None:
        figure, (below, above) = axes[0].figure, self._beyond
        extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
        count = 0 if self.labels is None else len(self.labels)
        shape: Any = {"shrink": 0.1 * count, "aspect": count} if 0 < count < 8 else {"shrink": 0.8}
        bar = figure.colorbar(self.colours, ax=list(axes), extend=extend, **shape)
        if self.label != "image":
            bar.set_label(literal(self.label))
        elif not self.names:
            bar.set_label("label" if count else "value")
        if self.labels is not None and (self.names or count <= _MOST_TICKS):
            edges = self.colours.norm.boundaries
            texts = [literal(self.names.get(n, f"{n:g}")) for n in self.labels.tolist()]
            bar.set_ticks((edges[1:] + edges[:-1]) / 2, labels=texts)
            bar.minorticks_off()
            bar.ax.tick_params(length=0)
        if self.solid is not None and self.solid.any():
            key = Patch(facecolor=SOLID, edgecolor="black", linewidth=0.8, label="solid")
            place: Any = {"loc": "upper left", "bbox_to_anchor": (0, -0.06), "borderaxespad": 0}
            bar.ax.legend(handles=[key], frameon=False, borderpad=0, handlelength=1, **place)
