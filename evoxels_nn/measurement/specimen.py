"""A scan as `measure` sees it: the sample in its box, its phases, and their parts in a cell."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.errors import AssumptionWarning, warn_of_assumption
from evoxels_nn.fields import VoxelFields, selection
from evoxels_nn.fields.container import MAX_BYTES
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.inputs import as_axis
from evoxels_nn.measurement.options import Label, Mask, Options
from evoxels_nn.properties.sample import Sample

_PORE_NAMES = ("pore", "pores", "electrolyte", "void", "porosity")


class Phase(NamedTuple):
    labels: tuple[float, ...]  # none for a threshold
    name: str


class Specimen:
    """`image` is cropped to the sample, and `inside` is None where that fills the box."""

    def __init__(self, fields: HeldFields, options: Options) -> None:
        self.fields = fields
        self.options = options
        self.spacing = fields.spacing
        self._has_warned = False
        self.is_chosen = bool(options.choice)
        chosen = options.choice.tensor(fields, options.device)
        whole = fields[fields.main_name()].reshape(fields.held)
        self.axis = as_axis(options.axis, whole.ndim)
        self.inside = _inside(whole, self.axis, fields, options)
        self.box = _bounds(self.inside, whole.ndim)
        self.image = whole[self.box]
        self._chosen = chosen[0, 0][self.box] if self.is_chosen else None
        if self.inside is not None:
            self.inside = None if self.inside[self.box].all() else self.inside[self.box]
        self.mask = None if self.inside is None else self.tensor(self.inside)
        self.axes = [axis for axis in range(whole.ndim) if Sample(self.mask).is_prism(axis)]
        self.names: dict[float, str] = {}
        if options.names is not None:
            self.names = self._names(options.names)
        self.phases = self._phases()
        self.conductivity = {} if options.conductivity is None else self._conductivity()
        self.resistances = self._resistances()
        pores = None if self.is_chosen else options.pores
        self._given_pores = [self._label(key, "pores") for key in pores or ()]
        self._given_active = [self._label(key, "active") for key in options.active or ()]

    @cached_property
    def labels(self) -> list[float]:
        inside = self.image if self.inside is None else self.image[self.inside]
        found = self.fields.distinct(inside)
        if len(found) > selection.MOST_LABELS:
            is_grey = selection.is_greyscale(self.image, self.fields.partition)
            raise ValueError(
                f"The image has {len(found)} values, more than the {selection.MOST_LABELS} labels "
                "that are measured at once. "
                + ("It is greyscale: give `threshold`." if is_grey else "Choose with `phase`.")
            )
        if np.isnan(found).any():
            raise ValueError("The image has NaN voxels. Crop them off, or pass `outside=nan`.")
        return [int(label) if label % 1 == 0 else label for label in found.astype(float).tolist()]

    def name(self, *labels: float) -> str:
        if any(label in self.names for label in labels):
            return " + ".join(self.names.get(label, f"label {label}") for label in labels)
        return f"label{'s' * (len(labels) > 1)} {', '.join(map(str, labels))}"

    def _phases(self) -> list[Phase]:
        choice = self.options.choice
        if choice.threshold is not None:
            return [Phase((), choice.side())]
        groups = [choice.labels] if choice.labels else [[label] for label in self.labels]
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
        if self.mask is None:
            return self.fields.spread(self._chosen[None, None])
        return self._chosen * self.mask

    def _label(self, key: Label, option: str) -> float:
        names = self.names
        label = next((label for label, name in names.items() if name == key), key)
        if option == "names" and label in (self.options.outside or ()):
            return float(label)
        if label not in self.labels:
            listed = ", ".join(f"{n} ({names[n]})" if n in names else str(n) for n in self.labels)
            raise ValueError(f"`{option}`: {key!r} is not in the image. Its labels are {listed}.")
        return self.labels[self.labels.index(label)]  # type: ignore[arg-type]

    def per_label(self, given: Any, option: str) -> dict[float, Any]:
        """From a mapping by label or name, or from one value for each label."""
        if isinstance(given, Mapping):
            found = {self._label(key, option): value for key, value in given.items()}
            if len(found) < len(given):
                raise ValueError(f"`{option}` gives a label twice. Keep one.")
            return found
        values = np.atleast_1d(given).tolist()
        if len(values) != len(self.labels):
            raise ValueError(
                f"`{option}` has {len(values)} values for the labels "
                f"{', '.join(map(str, self.labels))}. Give one each, or write "
                f"`{option}={{LABEL: VALUE}}`."
            )
        return dict(zip(self.labels, values, strict=True))

    def _names(self, given: Mapping[Label, str] | Sequence[str]) -> dict[float, str]:
        names = self.per_label(given, "names")
        if not all(isinstance(name, str) for name in names.values()):
            raise TypeError("`names` gives each label a text, as in `names={0: 'pore'}`.")
        if len(set(names.values()) - {""}) < len(names):
            raise ValueError("`names` has an empty name, or one twice. Give each label its own.")
        return names

    def _conductivity(self) -> dict[float, tuple[float, ...]]:
        """For each label one value, or one per axis."""
        given = self.per_label(self.options.conductivity, "conductivity")
        table = {n: tuple(np.ravel(given.get(n, 0)).astype(float).tolist()) for n in self.labels}
        values = [value for own in table.values() for value in own]
        if not (all(0 <= value < math.inf for value in values) and any(values)):
            raise ValueError("`conductivity` must be finite and not negative, and not all 0.")
        if any(len(own) not in (1, self.image.ndim) for own in table.values()):
            raise ValueError("`conductivity` takes one value for a label, or one for each axis.")
        return table

    def _resistances(self) -> dict[tuple[float, ...], float]:
        given, option = self.options.interface_resistance or {}, "interface_resistance"
        if not (isinstance(given, Mapping) and all(np.shape(pair) == (2,) for pair in given)):
            raise TypeError("`interface_resistance` goes by pairs of labels, as in {(1, 2): 1e-8}.")
        table = {
            tuple(sorted(self._label(n, option) for n in pair)): r for pair, r in given.items()
        }
        if len(table) < len(given) or any(first == second for first, second in table):
            raise ValueError("`interface_resistance` takes each pair of two different labels once.")
        if not all(0 <= value < math.inf for value in table.values()):
            raise ValueError("`interface_resistance` must be finite and not negative.")
        return table

    @cached_property
    def pores(self) -> Phase:
        if self.is_chosen:
            return self.phases[0]
        named = [label for label, name in self.names.items() if name.lower() in _PORE_NAMES]
        labels = self._given_pores or named
        if not labels:
            labels = self.labels[:1]
            warn_of_assumption(
                f"The pores are taken to be {self.name(*labels)}. If not, pass `pores=LABEL`."
            )
        return Phase(tuple(labels), self.name(*labels))

    @cached_property
    def active(self) -> Phase | None:
        """None stands for all that is not pore."""
        named = [label for label, name in self.names.items() if name.lower().startswith("active")]
        labels = self._given_active or named
        if set(labels) & set(self.pores.labels):
            raise ValueError("A label is both pore and active. Check `active` and `pores`.")
        return Phase(tuple(labels), self.name(*labels)) if labels else None

    def warn_of_open_side(self) -> None:
        """For a measure of the pores, where a threshold did not say on which side they lie."""
        choice = self.options.choice
        if choice.threshold is not None and choice.labels is None and not self._has_warned:
            self._has_warned = True
            warn_of_assumption(
                f"The pores are taken to be the {choice.side()}. In most scans they are dark: "
                "then pass `pores=0`. Pass `pores=1` if they are bright."
            )

    def electrode(self) -> Tensor:
        """The pores and the active material, as two channels."""
        pores = self.field(self.pores)
        solid = (1 if self.mask is None else self.mask) - pores
        return torch.cat([pores, solid if self.active is None else self.field(self.active)], 1)


def _inside(
    image: np.ndarray, axis: int, fields: HeldFields, options: Options
) -> np.ndarray | None:
    if not options.is_masked:
        return None
    inside = np.ones(image.shape, bool)
    if options.outside:
        with warnings.catch_warnings(action="ignore"):  # a padding value is no grey level
            inside &= ~selection.by_labels(image, np.array(options.outside))
    if isinstance(options.mask, str) and options.mask == "cylinder":
        inside &= _cylinder(image.shape, fields.spacing, axis)
    elif options.mask is not None:
        inside &= _as_mask(options.mask, image.shape)
    if not inside.any():
        raise ValueError("`mask` and `outside` leave nothing of the image. Check them.")
    return inside


def _cylinder(shape: tuple[int, ...], spacing: tuple[float, ...], axis: int) -> np.ndarray:
    """The widest that fits; of a 2D image, the disc."""
    across = [a for a in range(len(shape)) if a != axis or len(shape) < 3]
    indices = np.indices(shape, sparse=True)
    squares = sum(((indices[a] + 0.5 - shape[a] / 2) * spacing[a]) ** 2 for a in across)
    return np.asarray(squares) <= (min(shape[a] * spacing[a] for a in across) / 2) ** 2


def read_mask(path: str | Path, max_bytes: float = MAX_BYTES) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # about its spacing
        fields = VoxelFields.load(path, max_bytes=max_bytes)
    return fields[fields.main_name()]


def _as_mask(given: Mask, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(given, str | Path):
        given = read_mask(given)
    fields = given if isinstance(given, VoxelFields) else VoxelFields(given)
    mask = fields[fields.main_name()]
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
