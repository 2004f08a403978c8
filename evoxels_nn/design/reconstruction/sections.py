"""The sections to learn from, read and checked."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.fields import VoxelFields, selection
from evoxels_nn.fields.units import convert, metres

Source = str | Path | np.ndarray | Tensor | VoxelFields

PLANES = ((1, 2), (0, 2), (0, 1))  # the axes within the sections that are normal to 0, 1 and 2
LEAST_SIDE = 24
_MOST_LABELS = 5
_MATRIX = 0.7  # a label with this fraction
_FEWEST_CROSSINGS = 3  # of an interface by a line across a section
_LONGEST_CHORD = 24  # pixels; the denoiser sees about twice as far
# How far the fractions of two files, and the ratio of two chords, are suspect and impossible.
_FRACTIONS, _CHORDS = (0.06, 0.15), (1.3, 1.8)


@dataclass
class Sections:
    """What a `Reconstruction` keeps of its images, as its `sections` and in its checkpoints.

    There is one stack `(count, rows, columns)`, or one per axis. They hold indices into `labels`.

    >>> enn.design.Reconstruction(enn.synthetic.gaussian_field((32, 32), 0.5, 1.5)).sections.labels
    [0, 1]
    """

    stacks: list[Tensor]
    labels: list[int]
    spacing: list[float]
    unit: str | None
    dtype: str

    @classmethod
    def read(cls, sources: Source | Sequence[Source]) -> "Sections":
        given = [sources] if isinstance(sources, Source) else list(sources)
        if len(given) not in (1, 3):
            raise ValueError(
                f"Give one image for an isotropic material, or three with the sections normal to "
                f"axes 0, 1 and 2; got {len(given)}. Several sections of one kind go in one file."
            )
        images = [_as_fields(source) for source in given]
        arrays = [_as_stack(image) for image in images]
        labels = _labels(arrays)
        stacks = [torch.from_numpy(np.searchsorted(labels, x).astype(np.uint8)) for x in arrays]
        dtype = np.result_type(*(np.uint8 if x.dtype == bool else x.dtype for x in arrays))
        sections = cls(stacks, labels, *_spacing(images), dtype.name)
        sections._check_sizes()
        sections._check_agreement()
        return sections

    @property
    def is_isotropic(self) -> bool:
        return len(self.stacks) == 1

    def normal_to(self, axis: int) -> Tensor:
        return self.stacks[0 if self.is_isotropic else axis]

    def fractions(self, stacks: Sequence[Tensor] | None = None) -> Tensor:
        counts = [x.flatten().bincount(minlength=len(self.labels)) for x in stacks or self.stacks]
        return (total := torch.stack(counts).sum(0).double()) / total.sum()

    def lines(self, axis: int) -> list[Tensor]:
        """The stacks that run along `axis`, each with that axis last."""
        if self.is_isotropic:
            return [self.stacks[0], self.stacks[0].mT]
        pairs = zip(self.stacks, PLANES, strict=True)
        return [x if plane[1] == axis else x.mT for x, plane in pairs if axis in plane]

    def chord(self, index: int, axis: int) -> float:
        """The mean chord of a label, in voxels."""
        lines = [stack == index for stack in self.lines(axis)]
        changes = sum(map(_crossings, lines))
        return 2 * sum(x.float().mean().item() for x in lines) / changes if changes else math.inf

    def typical_chord(self) -> float:
        """The geometric mean over labels and axes."""
        chords = [self.chord(i, axis) for i in range(len(self.labels)) for axis in range(3)]
        return statistics.geometric_mean(min(max(chord, 0.1), 1000) for chord in chords)

    def longest_chord(self) -> float:
        """Of the labels that have features: the commonest may be a mere matrix round them."""
        count, shares = len(self.labels), self.fractions()
        indices = [i for i in range(count) if shares[i] < _MATRIX]
        return min(max(self.chord(i, axis) for i in indices for axis in range(3)), 100.0)

    def volume_of(self, source: Source, gap: float | None = None) -> Tensor:
        """The indices of a volume, which must have the sections' voxel size if both state one."""
        fields = _as_fields(source)
        array = as_volume(fields)
        if _has_size(fields.spacing, fields.unit) and _has_size(self.spacing, self.unit):
            is_convertible = metres(fields.unit) and metres(self.unit)
            sizes = [
                convert(h, fields.unit, self.unit) if is_convertible else h for h in fields.spacing
            ]
            if not np.allclose(sizes, self.spacing, rtol=0.01, atol=0):
                raise ValueError(
                    f"The volume's voxels are {fields.spacing} {fields.unit or 'units'}, and the "
                    f"sections' {tuple(self.spacing)} {self.unit or 'units'}. Resample it to "
                    "theirs, or correct the spacing that is wrong."
                )
        return self.as_indices(array, gap)

    def as_indices(self, array: np.ndarray, gap: float | None = None) -> Tensor:
        """−1 where it has the value `gap`."""
        is_gap = np.isnan(array) if gap != gap else array == gap
        if gap is not None and (gap in self.labels or not is_gap.any()):
            raise ValueError(
                f"The gap's value {gap:g} must be in the volume, and none of the labels "
                f"{self.labels}. Mark the voxels to fill with a value of their own."
            )
        if strangers := np.setdiff1d(array[~is_gap], self.labels).tolist():
            raise ValueError(
                f"The volume has the labels {strangers[:8]}, and the sections only {self.labels}. "
                "Give it the same labels, or name the value that marks a gap."
            )
        indices = np.searchsorted(self.labels, array).astype(np.int8)
        return torch.from_numpy(np.where(is_gap, np.int8(-1), indices))

    def as_fields(self, indices: Tensor) -> VoxelFields:
        labels = np.array(self.labels, self.dtype)[indices.cpu().numpy()]
        return VoxelFields(labels, self.spacing, unit=self.unit)

    def _check_sizes(self) -> None:
        for stack in self.stacks:
            rates = [_crossings(x) for x in (stack.mT, stack)]
            most = max(rate * n for rate, n in zip(rates, stack.shape[1:], strict=True))
            if most < _FEWEST_CROSSINGS:
                warn_of_inaccuracy(
                    f"The sections are too small for their features: a line across one meets "
                    f"{most:.1f} interfaces. Give a larger field of view."
                )
        shortest = [min(self.chord(i, axis) for axis in range(3)) for i in range(len(self.labels))]
        chords = [c for c, share in zip(shortest, self.fractions(), strict=True) if share < _MATRIX]
        if _LONGEST_CHORD < (chord := max(chords)) < math.inf:
            warn_of_inaccuracy(
                f"The features are {chord:.0f} pixels across, more than the model sees at once. "
                f"Keep one pixel in {math.ceil(chord / 12)} along each side (--coarsen)."
            )

    def _check_agreement(self) -> None:
        if self.is_isotropic:
            if (ratio := _ratio(*self.lines(0))) > _CHORDS[0]:
                _object(
                    f"One image stands for an isotropic material, but its chords are {ratio:.2g} "
                    "times as long one way as the other. Give one image per axis.",
                    ratio > _CHORDS[1],
                )
            return
        for a, b in combinations(range(3), 2):
            gaps = self.fractions([self.stacks[a]]) - self.fractions([self.stacks[b]])
            start = f"The sections normal to axes {a} and {b} contradict each other:"
            if (gap := gaps.abs().max().item()) > _FRACTIONS[0]:
                _object(
                    f"{start} the fraction of label {self.labels[gaps.abs().argmax()]} differs by "
                    f"{gap:.2f}. Check that they share their labels, or give more sections.",
                    gap > _FRACTIONS[1],
                )
            if (ratio := _ratio(*self.lines(3 - a - b))) > _CHORDS[0]:
                _object(
                    f"{start} their chords along axis {3 - a - b} differ by a factor of "
                    f"{ratio:.2g}. Check their order and their pixel size, and that their rows and "
                    "columns follow the volume's axes.",
                    ratio > _CHORDS[1],
                )


def _has_size(spacing: Sequence[float], unit: str | None) -> bool:
    return bool(unit) or set(spacing) != {1.0}


def _object(text: str, is_fatal: bool) -> None:
    if is_fatal:
        raise ValueError(text)
    warn_of_inaccuracy(text)


def _crossings(lines: Tensor) -> float:
    return (lines[..., 1:] != lines[..., :-1]).double().mean().item()


def _ratio(first: Tensor, second: Tensor) -> float:
    low, high = sorted(_crossings(x) + 1e-3 for x in (first, second))  # layers have none
    return high / low


def _as_fields(source: Source) -> VoxelFields:
    if isinstance(source, str | Path):
        return VoxelFields.load(source)
    return source if isinstance(source, VoxelFields) else VoxelFields(source)


def as_volume(source: Source) -> np.ndarray:
    fields = _as_fields(source)
    if (array := fields[fields.main_name()]).ndim != 3:
        raise ValueError(f"A volume has three axes, and this one has the shape {array.shape}.")
    return array


def _as_stack(image: VoxelFields) -> np.ndarray:
    array = image[image.main_name()]
    if array.ndim < 2 or min(array.shape[-2:]) < LEAST_SIDE:
        raise ValueError(
            f"Sections of the shape {array.shape} are too small: their last two axes need at least "
            f"{LEAST_SIDE} pixels each. Several sections go along the first axis."
        )
    return array.reshape(-1, *array.shape[-2:])


def _labels(arrays: list[np.ndarray]) -> list[int]:
    each: list[Any] = [np.unique(array).astype(float) for array in arrays]
    found = np.unique(np.concatenate(each))
    if any(len(own) > selection.MOST_LABELS for own in each) or (found % 1 != 0).any():
        raise ValueError(
            f"The sections have {len(found)} values, so they are greyscale and not segmented. "
            f"Give them 2 to {_MOST_LABELS} whole labels, or use --threshold."
        )
    if any(len(own) < len(found) for own in each):
        listed = "; ".join(str(own.astype(int).tolist()) for own in each)
        raise ValueError(
            f"The sections contradict each other: their labels are {listed}. Give all the same."
        )
    if not 2 <= len(found) <= _MOST_LABELS:
        raise ValueError(
            f"The sections need 2 to {_MOST_LABELS} labels, and have {found.astype(int).tolist()}. "
            "Check their segmentation, or merge labels."
        )
    return found.astype(int).tolist()


def _spacing(images: list[VoxelFields]) -> tuple[list[float], str | None]:
    """Images that state no spacing take that of the others."""
    unit = next((image.unit for image in images if image.unit), None)
    claims: list[list[float]] = [[], [], []]
    for image, plane in zip(images * (3 // len(images)), PLANES, strict=True):
        if _has_size(image.spacing[-2:], image.unit):
            for axis, h in zip(plane, image.spacing[-2:], strict=True):
                claims[axis].append(convert(h, image.unit, unit) if metres(image.unit) else h)
    for axis, own in enumerate(claims):
        if own and max(own) > 1.01 * min(own):
            remedy = "Resample it to square pixels" if len(images) == 1 else "Check their order"
            raise ValueError(
                f"The sections contradict each other: they give axis {axis} a spacing of both "
                f"{own[0]:g} and {own[1]:g}. {remedy}, or give the right spacing."
            )
    known = [own[0] for own in claims if own] or [1.0]
    return [own[0] if own else known[0] for own in claims], unit
