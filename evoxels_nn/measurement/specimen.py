"""A scan as `measure` sees it: the sample in its box, its phases, and their parts in a cell."""

import argparse
import math
import os
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.cli import images, values
from evoxels_nn.cli.commands.measure_options import Entry
from evoxels_nn.errors import AssumptionWarning
from evoxels_nn.fields import VoxelFields, selection
from evoxels_nn.fields.split import HeldFields
from evoxels_nn.inputs import as_axis
from evoxels_nn.properties.sample import Sample

_PORE_NAMES = ("pore", "pores", "electrolyte", "void", "porosity")


class Phase(NamedTuple):
    labels: tuple[float, ...]  # none for a threshold
    name: str


class Specimen:
    """`image` is cropped to the sample, and `inside` is None where that fills the box."""

    def __init__(self, fields: HeldFields, options: argparse.Namespace) -> None:
        self.fields, self.options, self.spacing = fields, options, fields.spacing
        self.is_chosen = images.has_phase(options)
        chosen = images.single_image(fields, options)
        whole = fields[fields.main_name()].reshape(fields.held)
        self.axis = as_axis(options.axis, whole.ndim)
        self.inside = _inside(whole, self.axis, fields, options)
        self.box = _bounds(self.inside, whole.ndim)
        self.image = whole[self.box]
        self._chosen = chosen[0, 0][self.box] if self.is_chosen else None
        if self.inside is not None:
            self.inside = None if self.inside[self.box].all() else self.inside[self.box]
        self.mask = None if self.inside is None else self.tensor(self.inside)
        self.axes = [a for a in range(whole.ndim) if Sample(self.mask).is_prism(a)]
        self.names = self.per_label(options.names, "--names", {}) if options.names else {}
        self.phases = self._phases()
        self.conductivity = self._conductivity() if options.conductivity else {}
        for flag in ("pores", "active") if options.threshold is None else ():
            for label in getattr(options, flag) or ():
                self._label(label, f"--{flag}", self.names)

    @cached_property
    def labels(self) -> list[float]:
        inside = self.image if self.inside is None else self.image[self.inside]
        found = self.fields.distinct(inside)
        if len(found) > selection.MOST_LABELS:
            is_grey = selection.is_greyscale(self.image, self.fields.partition)
            raise ValueError(
                f"The image has {len(found)} values, more than the {selection.MOST_LABELS} labels "
                "that are measured at once. "
                + ("It is greyscale: give --threshold." if is_grey else "Choose with --phase.")
            )
        if np.isnan(found).any():
            raise ValueError("The image has NaN voxels. Crop them off, or pass --outside nan.")
        return [int(label) if label % 1 == 0 else label for label in found.astype(float).tolist()]

    def name(self, *labels: float) -> str:
        if any(label in self.names for label in labels):
            return " + ".join(self.names.get(label, f"label {label}") for label in labels)
        return f"label{'s' * (len(labels) > 1)} {', '.join(map(str, labels))}"

    def _phases(self) -> list[Phase]:
        if self.options.threshold is not None:
            return [Phase((), images.side_of_threshold(self.options))]
        groups = [self.options.phase] if self.is_chosen else [[label] for label in self.labels]
        return [Phase(tuple(group), self.name(*group)) for group in groups]

    def tensor(self, array: np.ndarray) -> Tensor:
        """One field, or several along a first axis, as a layer takes them."""
        values = torch.from_numpy(array).reshape(1, -1, *self.image.shape)
        return self.fields.spread(values.to(self.options.device, torch.float32))

    def voxels(self, labels: tuple[float, ...]) -> np.ndarray:
        found = np.zeros(self.image.shape, bool)
        for label in labels:
            found |= self.image == label
        return found if self.inside is None else found & self.inside

    def field(self, phase: Phase) -> Tensor:
        """1 in the phase, as `(1, 1, *space)`."""
        if self._chosen is None or phase != self.phases[0]:
            return self.tensor(self.voxels(phase.labels))
        return (
            self.fields.spread(self._chosen[None, None])
            if self.mask is None
            else self._chosen * self.mask
        )

    def _label(self, key: str | float, flag: str, names: dict[float, str]) -> float:
        known = {name: label for label, name in names.items()}
        try:
            label = known[key] if key in known else values.decimal(str(key))
        except values.Unreadable:
            label = math.nan
        if flag == "--names" and label in (self.options.outside or ()):
            return label
        if label not in self.labels:
            listed = ", ".join(f"{n} ({names[n]})" if n in names else str(n) for n in self.labels)
            raise ValueError(f"{flag}: {key!r} is not in the image. Its labels are {listed}.")
        return self.labels[self.labels.index(label)]

    def per_label(self, given: list[Entry], flag: str, names: dict[float, str]) -> dict[float, str]:
        keys = [self._label(key, flag, names) for key, _ in given if key is not None] or self.labels
        if len(keys) != len(given):
            raise ValueError(
                f"{flag} has {len(given)} values for the labels {', '.join(map(str, keys))}. "
                "Give one each, or write LABEL=VALUE."
            )
        found = {key: text for key, (_, text) in zip(keys, given, strict=True)}
        if len(found) < len(keys):
            raise ValueError(f"{flag} gives a label twice. Keep one.")
        if flag == "--names" and len(set(found.values()) - {""}) < len(found):
            raise ValueError("--names has an empty name, or one twice. Give each label its own.")
        return found

    def _conductivity(self) -> dict[float, float]:
        given = self.per_label(self.options.conductivity, "--conductivity", self.names)
        table = {label: float(given.get(label, 0)) for label in self.labels}
        if not (all(0 <= value < math.inf for value in table.values()) and any(table.values())):
            raise ValueError("--conductivity must be finite and not negative, and not all 0.")
        return table

    @cached_property
    def pores(self) -> Phase:
        if self.is_chosen:
            return self.phases[0]
        labels = self.options.pores or [
            n for n, name in self.names.items() if name.lower() in _PORE_NAMES
        ]
        if not labels:
            labels = self.labels[:1]
            warnings.warn(
                f"The pores are taken to be {self.name(*labels)}. If not, pass --pores LABEL.",
                AssumptionWarning,
                stacklevel=2,
            )
        return Phase(tuple(labels), self.name(*labels))

    @cached_property
    def active(self) -> Phase | None:
        """None stands for all that is not pore."""
        labels = self.options.active or [
            n for n, name in self.names.items() if name.lower().startswith("active")
        ]
        if set(labels) & set(self.pores.labels):
            raise ValueError("A label is both pore and active. Check --active and --pores.")
        return Phase(tuple(labels), self.name(*labels)) if labels else None

    def electrode(self) -> Tensor:
        """The pores and the active material, as two channels."""
        pores = self.field(self.pores)
        solid = (1 if self.mask is None else self.mask) - pores
        return torch.cat([pores, solid if self.active is None else self.field(self.active)], 1)


def _inside(
    image: np.ndarray, axis: int, fields: HeldFields, options: argparse.Namespace
) -> np.ndarray | None:
    if not (options.mask or options.outside):
        return None
    inside = np.ones(image.shape, bool)
    if options.outside:
        with warnings.catch_warnings(action="ignore"):  # a padding value is no grey level
            inside &= ~selection.by_labels(image, np.array(options.outside))
    if (
        options.mask
        and values.word(options.mask) == "cylinder"
        and not os.path.exists(options.mask)
    ):
        inside &= _cylinder(image.shape, fields.spacing, axis)
    elif options.mask:
        inside &= _mask_file(image.shape, options)
    if not inside.any():
        raise ValueError("--mask and --outside leave nothing of the image. Check them.")
    return inside


def _cylinder(shape: tuple[int, ...], spacing: tuple[float, ...], axis: int) -> np.ndarray:
    """The widest that fits; of a 2D image, the disc."""
    across = [a for a in range(len(shape)) if a != axis or len(shape) < 3]
    indices = np.indices(shape, sparse=True)
    squares = sum(((indices[a] + 0.5 - shape[a] / 2) * spacing[a]) ** 2 for a in across)
    return np.asarray(squares) <= (min(shape[a] * spacing[a] for a in across) / 2) ** 2


def _mask_file(shape: tuple[int, ...], options: argparse.Namespace) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # about its spacing
        fields = VoxelFields.load(options.mask, max_bytes=options.max_gb * 2**30)
    mask = fields[fields.main_name()]
    if options.crop and mask.shape != shape:
        mask = mask[tuple(map(values.as_slice, options.crop[-mask.ndim :]))]
    if mask.shape not in (shape, shape[1:]):
        raise ValueError(
            f"The mask has the shape {mask.shape}, and the image {shape}. Give a mask of the "
            "image, or of one slice."
        )
    return mask != 0


def _bounds(inside: np.ndarray | None, ndim: int) -> tuple[slice, ...]:
    if inside is None:
        return (slice(0, None),) * ndim
    used = [np.flatnonzero(inside.any(tuple(set(range(ndim)) - {axis}))) for axis in range(ndim)]
    return tuple(slice(int(places[0]), int(places[-1]) + 1) for places in used)
