"""The sections against a volume. Both are measured on sections, so that they compare fairly."""

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn import properties
from evoxels_nn.design.parametrisation import one_hot
from evoxels_nn.design.reconstruction.likeness import sections_of
from evoxels_nn.design.reconstruction.sections import PLANES, Sections
from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.units import length_name

_LISTED_LAGS, _MOST_LAGS = (2, 4, 8), 24


class Comparison:
    def __init__(self, sections: Sections, volume: VoxelFields) -> None:
        self._indices = sections.volume_of(volume)
        self._given, self._made = sections, sections_of(self._indices, sections)
        self._unit = length_name(sections.unit, sections.spacing)
        shortest = min(n for stack in sections.stacks + self._made.stacks for n in stack.shape[1:])
        self._lags = min(shortest // 2, _MOST_LAGS)
        self._given_curves = _correlations(self._given, self._lags)
        self._made_curves = _correlations(self._made, self._lags)

    def table(self) -> list[dict[str, Any]]:
        whole = self._given.fractions([self._indices.byte()])
        inputs = self._measures(self._given, self._given.fractions(), self._given_curves)
        pairs = zip(inputs, self._measures(self._made, whole, self._made_curves), strict=True)
        return [
            {
                "measure": name,
                "input": f"{given:.4g}",
                "output": f"{made:.4g}",
                "difference": f"{made / given - 1:+.1%}" if 0 < given < math.inf else "",
            }
            for (name, given), (_, made) in pairs
        ]

    def _measures(
        self, sections: Sections, fractions: Tensor, curves: Tensor
    ) -> Iterator[tuple[str, float]]:
        labels, areas = sections.labels, _areas(sections)
        for label, fraction in zip(labels, fractions.tolist(), strict=True):
            yield f"fraction of label {label}", fraction
        for a, b in combinations(range(len(labels)), 2):
            name = f"area between {labels[a]} and {labels[b]} (1/{self._unit.removesuffix('s')})"
            yield name, areas[a, b].item()
        for index, label in enumerate(labels):
            for axis in range(3):
                name = f"mean chord of label {label}, axis {axis} ({self._unit})"
                yield name, sections.chord(index, axis) * sections.spacing[axis]
        for index, label in enumerate(labels):
            curve = curves[index].mean(0)
            for lag in (lag for lag in _LISTED_LAGS if lag <= self._lags):
                yield f"two-point correlation of label {label} at {lag} voxels", curve[lag].item()

    def figure(self) -> Any:
        """Input above output at one scale, and below them the two-point correlations."""
        from evoxels_nn.fields import plots
        from evoxels_nn.fields.plots.scene import label_colours

        figure, labels = plots.new_figure(12, 9.5), self._given.labels
        axes, colours = figure.subplots(3, 4), label_colours(np.array(labels))
        spacing, volume = self._given.spacing, self._indices
        for axis, plane in enumerate(PLANES):
            made, stack = volume.select(axis, volume.shape[axis] // 2), self._given.normal_to(axis)
            title = f"input, normal to axis {axis}"
            self._draw(axes[0, axis], _part(stack, made, axis), plane, title, made.shape)
            self._draw(axes[1, axis], made, plane, f"output, normal to axis {axis}", made.shape)
            distances = np.arange(self._lags + 1) * spacing[axis]
            for index, colour in enumerate(colours):
                for curves, style in ((self._given_curves, "o"), (self._made_curves, "-")):
                    curve = curves[index, axis]
                    axes[2, axis].plot(distances, curve, style, color=colour, markersize=3)
            axes[2, axis].set(xlabel=f"distance along axis {axis} ({self._unit})", ylim=(0, None))
        axes[2, 0].set_ylabel("two-point correlation")
        cut = volume.diagonal(0, 1, 2)
        self._draw(axes[1, 3], cut, (0, None), "output, diagonal", cut.shape)
        names = [f"label {label}, {side}" for label in labels for side in ("input", "output")]
        axes[2, 3].legend(axes[2, 0].lines, names, frameon=False, loc="center left")
        for empty in axes[::2, 3]:
            empty.set_axis_off()
        return figure

    def _draw(self, ax: Any, plane: Tensor, along: Any, title: str, frame: Any) -> None:
        from evoxels_nn.fields.plots.scene import label_colours

        spacing = self._given.spacing
        down, across = (math.hypot(*spacing[1:]) if a is None else spacing[a] for a in along)
        extent = 0, plane.shape[1] * across, plane.shape[0] * down, 0
        picture = label_colours(np.array(self._given.labels))[plane.long().numpy()]
        ax.imshow(picture, extent=extent, interpolation="none")
        ax.set(xlim=(0, frame[1] * across), ylim=(frame[0] * down, 0), xlabel=self._unit)
        ax.set_title(title, fontsize="medium")


def _part(stack: Tensor, like: Tensor, number: int) -> Tensor:
    """One of three parts along the diagonal, so that a single section shows more of itself."""
    section = stack[number * len(stack) // 3]
    sizes = zip(section.shape, like.shape, strict=True)
    top, left = (max(n - m, 0) * number // 2 for n, m in sizes)
    return section[top : top + len(like), left : left + like.shape[1]]


def _correlations(sections: Sections, lags: int) -> Tensor:
    """`(labels, axes, lags + 1)`"""
    curves = torch.zeros(len(sections.labels), 3, lags + 1, device="cpu")
    for index, axis in product(range(len(curves)), range(3)):
        lines = [stack == index for stack in sections.lines(axis)]
        for lag in range(lags + 1):
            shares = [(x[..., lag:] & x[..., : x.shape[-1] - lag]).float().mean() for x in lines]
            curves[index, axis, lag] = torch.stack(shares).mean()
    return curves


def _areas(sections: Sections) -> Tensor:
    """Per volume, as 4/π of the length per area. That is exact for an isotropic material."""
    count, means = len(sections.labels), []
    for stack, plane in zip(sections.stacks, PLANES, strict=False):
        layer = properties.InterfacialArea([sections.spacing[axis] for axis in plane])
        means.append(layer(one_hot(stack, count)).mean(0))
    return torch.stack(means).mean(0) * 4 / math.pi
