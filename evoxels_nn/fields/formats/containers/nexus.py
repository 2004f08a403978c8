"""What NeXus and HDF5's dimension scales say: which dataset is the image, and where it lies."""

from typing import Any

import h5py
import numpy as np

from evoxels_nn.fields.formats.attributes import Coordinate, as_words
from evoxels_nn.fields.units import clean_unit

_DEEPEST = 16


def _word(item: Any, attribute: str) -> str:
    return "".join(as_words(item.attrs.get(attribute, "")))


def signals(file: Any, names: list[str]) -> list[str]:
    """Those of the datasets that the file marks as its data, or its default among them."""
    marked = []
    for name in names:
        group, _, leaf = name.rpartition("/")
        if _word(file[group or "/"], "signal") == leaf or _word(file[name], "signal") == "1":
            marked.append(name)
    path = ""
    for _ in range(_DEEPEST):
        child = _word(file[path or "/"], "default")
        if not child or f"{path}{child}" not in file:
            break
        path += f"{child}/"
    return [name for name in marked if name.startswith(path)] or marked


def coordinates(group: Any, data: Any) -> list[Coordinate]:
    for owner in (group, data):
        names = as_words(owner.attrs.get("axes", ""))
        if len(names) == data.ndim and any(name != "." and name in group for name in names if name):
            return [_coordinate(name, group.get(name)) for name in names]
    return [
        _coordinate(axis.label or axis[0].name.rpartition("/")[2], axis[0])
        if len(axis)
        else Coordinate(axis.label)
        for axis in data.dims
    ]


def _coordinate(name: str, item: Any) -> Coordinate:
    is_vector = isinstance(item, h5py.Dataset) and item.ndim == 1 and item.size < 2**24
    if not (is_vector and item.dtype.kind in "iuf" and np.any(values := item[()])):
        return Coordinate(name)
    return Coordinate(name, values, clean_unit(_word(item, "units") or _word(item, "unit")))
