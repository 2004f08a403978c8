"""Axes and voxel sizes under the names that people give them in HDF5, Zarr, .npz and .mat."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from evoxels_nn.fields.formats.stored import SPACE, LazyArray, Stored, decimal, with_names
from evoxels_nn.fields.units import as_text, clean_unit, metres

_SIZES = ("spacing", "voxelsize", "voxelspacing", "pixelsize", "resolution")
_COUNTS = ("dimension", "dimensions", "dims", "shape", "size")
_AXES = ("axes", "dimensionlabels", "arraydimensions", "dimensionnames", "axisnames", "axisorder")
_UNITS = (*(name + unit for name in _SIZES for unit in ("unit", "units")), "unit", "units")
_NAMES = {*_SIZES, *_COUNTS, *_AXES, *_UNITS, "axistags", "elementsizeum"}
_LETTERS = {"time": "T", "times": "T", "frame": "T", "channel": "C", "channels": "C"}
_LETTERS |= {letter.lower(): letter for letter in "TCZYX"}


class Coordinate(NamedTuple):
    name: str
    values: np.ndarray | None = None
    unit: str | None = None


def _key(name: str) -> str:
    return re.sub("[^a-z]", "", as_text(name).lower())


def is_telling(name: str) -> bool:
    return _key(name) in _NAMES


def letter_of(name: Any) -> str:
    name = as_text(name).strip().lower()
    return _LETTERS.get(name) or _LETTERS.get(name.rpartition("_")[2], "?")


def as_words(value: Any) -> list[str]:
    """From a list, or from text such as "z:y:x"."""
    parts = (re.split(r"[:,\s]+", as_text(entry).strip()) for entry in np.ravel(value).tolist())
    return [word for part in parts for word in part]


def name_axes(lazy: LazyArray, names: Sequence[Any]) -> None:
    axes = "".join(map(letter_of, names))
    named = axes.replace("?", "")
    if len(axes) == len(lazy.shape) and named and len(set(named)) == len(named):
        lazy.axes = axes


def take_attributes(stored: Stored, lazy: LazyArray, attributes: Mapping[str, Any]) -> None:
    found = {_key(name): value for name, value in attributes.items() if value is not None}
    for name in found.keys() & _SIZES:
        found |= _from_text(name, found[name])
    for names in (as_words(found[name]) for name in _AXES if name in found):
        name_axes(lazy, names[0] if len(names) == 1 and len(lazy.shape) > 1 else names)
    if "axistags" in found:  # from ilastik
        tags = json.loads(as_text(found["axistags"]))["axes"]
        name_axes(lazy, [tag["key"] for tag in tags])
        stored.spacing = {letter_of(t["key"]): t["resolution"] for t in tags if t.get("resolution")}
        stored.padding = "TCZ"
    if sizes := _numbers(found, ["elementsizeum"]):  # from Fiji, always as z, y, x
        stored.spacing, stored.unit = dict(zip("XYZ", sizes[::-1], strict=False)), "um"
    elif sizes := _numbers(found, _SIZES[:-1]) or _resolution(found, lazy):
        _take_sizes(stored, lazy, sizes, _numbers(found, _COUNTS))
        units = next((as_words(found[name]) for name in _UNITS if name in found), [])
        if len(set(units)) == 1 and ("unit" in found or metres(units[0])):  # else of the values
            stored.unit = clean_unit(units[0])
        elif isinstance(stored.spacing, dict) and len(units) == len(stored.spacing):
            stored.units = dict(zip(stored.spacing, map(clean_unit, units), strict=True))


def _from_text(name: str, value: Any) -> dict[str, Any]:
    """Such as "0.4 um" or "(1, 1, 5)"."""
    text = " ".join(map(as_text, np.ravel(value).tolist()))
    parts = re.fullmatch(r"([-+\d.eE,x×\s()\[\]]+)([^\W\d]*)", text.strip())
    if np.ravel(value).dtype.kind not in "SUO" or not parts:
        return {}
    sizes = [float(word) for word in re.findall(r"\d*\.?\d+(?:[eE][-+]?\d+)?", parts[1])]
    return {name: sizes} | ({f"{name}unit": parts[2]} if parts[2] else {})


def _numbers(found: dict[str, Any], names: Sequence[str]) -> list[float]:
    arrays = (np.ravel(found[name]) for name in names if name in found)
    return next(([decimal(x) for x in a] for a in arrays if a.dtype.kind in "iuf"), [])


def _resolution(found: dict[str, Any], lazy: LazyArray) -> list[float]:
    """To some it means the number of voxels."""
    sizes = _numbers(found, _SIZES[-1:])
    return [] if set(sizes) <= set(lazy.shape) - {1} else sizes


def _take_sizes(stored: Stored, lazy: LazyArray, sizes: list[float], counts: list[float]) -> None:
    shape, axes = list(lazy.shape[: len(sizes)]), with_names(lazy.axes or "")
    space = [axis for axis in axes if axis in SPACE]
    if len(sizes) == 1:
        stored.spacing = dict.fromkeys(SPACE, sizes[0])
    elif counts == shape[::-1] != shape:  # the array runs z, y, x, and its description x, y, z
        stored.spacing = dict(zip("XYZ", sizes, strict=False))
        lazy.axes = lazy.axes or (SPACE[-len(shape) :] if len(shape) == len(lazy.shape) else None)
    elif len(sizes) in (len(axes), len(space)) and set(lazy.axes or "") & set(SPACE):
        stored.spacing = dict(zip(axes if len(sizes) == len(axes) else space, sizes, strict=True))
    elif counts == shape != shape[::-1]:
        stored.spacing = dict(zip("XYZ", sizes[::-1], strict=False))
    else:
        stored.spacing = sizes


def take_coordinates(stored: Stored, lazy: LazyArray, coordinates: Sequence[Coordinate]) -> None:
    """For one entry per axis, with the positions of its voxels' centres or of their faces."""
    name_axes(lazy, [coordinate.name for coordinate in coordinates])
    spacing, origin = {}, {}
    axes = with_names(lazy.axes or "?" * len(lazy.shape))
    for letter, n, (name, values, unit) in zip(axes, lazy.shape, coordinates, strict=True):
        if values is None or len(values) not in (n, n + 1):
            continue
        if letter == "T":
            stored.times = values[:n].astype(float)
        elif letter in SPACE and len(values) > 1 and (unit is None or metres(unit)):
            step = (float(values[-1]) - float(values[0])) / (len(values) - 1)
            spacing[letter] = float(f"{abs(step):.{6 if values.itemsize < 8 else 12}g}")
            origin[letter] = float(values[0]) - (len(values) == n) * spacing[letter] / 2
            stored.units[letter] = unit
            if not np.allclose(np.diff(values.astype(float)), step, rtol=0.01, atol=0):
                stored.scale_doubts.append(f"Its {name} has uneven steps, so their mean is taken.")
    if spacing:
        stored.spacing, stored.origin = spacing, origin
