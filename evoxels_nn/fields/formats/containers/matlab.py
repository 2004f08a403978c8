"""MATLAB .mat files, with the axes as MATLAB shows them. The field b of a struct a is "a/b"."""

import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.attributes import is_telling, take_attributes
from evoxels_nn.fields.formats.containers.hdf5_tree import Tree, make_readable
from evoxels_nn.fields.formats.stored import (
    Index,
    LazyArray,
    Refusal,
    Request,
    Stored,
    choose,
    images_among,
    is_image,
)
from evoxels_nn.fields.units import as_text

_TYPES = {"double": "float64", "single": "float32", "logical": "uint8"}
_TYPES |= {name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")}
_TEXT = np.dtype("U1")
_COMPRESSED = 15


@contextmanager
def open_mat(path: Path, request: Request) -> Iterator[Stored]:
    wanted = request.dataset and request.dataset.replace(".", "/")
    if not h5py.is_hdf5(path):
        yield _describe(_version_5(path, wanted, request.max_bytes), wanted)
        return
    with h5py.File(path, "r") as file:
        found = Tree(file).datasets
        yield _describe({n: _reversed(d) for n, d in found.items() if n[0] != "#"}, wanted)


def _describe(variables: dict[str, LazyArray], wanted: str | None) -> Stored:
    shapes = {name: lazy.shape for name, lazy in variables.items() if lazy.dtype != _TEXT}
    name = choose(images_among(shapes, wanted), wanted)
    stored, beside = Stored({name.rpartition("/")[2]: variables[name]}), {}
    for other, lazy in variables.items():
        home, _, leaf = other.rpartition("/")
        if is_telling(leaf) and name.startswith(home) and math.prod(lazy.shape) < 32:
            values = lazy.read((slice(None),) * len(lazy.shape)).ravel()
            beside[leaf] = "".join(values) if lazy.dtype == _TEXT else values
    take_attributes(stored, variables[name], beside)
    return stored


def _reversed(data: Any) -> LazyArray:
    """Version 7.3 stores the axes reversed, and text as numbers."""
    is_text = as_text(data.attrs.get("MATLAB_class")) == "char"

    def read(index: Index) -> np.ndarray:
        make_readable(data)
        values = data[index[::-1]].T
        return np.array([chr(code) for code in values.ravel()]) if is_text else values

    return LazyArray(data.shape[::-1], _TEXT if is_text else data.dtype, read)


def _version_5(path: Path, wanted: str | None, max_bytes: float) -> dict[str, LazyArray]:
    from scipy import io

    def load(name: str) -> np.ndarray:
        return io.loadmat(path, variable_names=[name], chars_as_strings=False)[name]

    def lazily(name: str, shape: tuple[int, ...], kind: str) -> LazyArray:
        dtype = np.dtype(_TYPES.get(kind, _TEXT))
        return LazyArray(shape, dtype, lambda index: load(name)[index], None, math.prod(shape))

    listed = io.whosmat(path, chars_as_strings=False)
    variables = {entry[0]: lazily(*entry) for entry in listed if entry[2] in (*_TYPES, "char")}
    has_image = any(is_image(lazy.shape) and lazy.dtype != _TEXT for lazy in variables.values())
    sizes = list(_variable_sizes(path))
    if wanted in variables or (has_image and wanted is None):
        return variables
    nested = [i for i, (_, _, kind) in enumerate(listed) if kind in ("struct", "cell")]
    if (size := sum(sizes[i] for i in nested)) > max_bytes:
        raise Refusal(
            f"Its structs must be decoded whole, and their {size / 2**30:.3g} GiB are over the "
            f"limit of {max_bytes / 2**30:.3g} GiB. Raise max_bytes= (--max-gb)."
        )
    for i in nested:
        variables |= _members(listed[i][0], load(listed[i][0]))
    return variables


def _variable_sizes(path: Path) -> Iterator[int]:
    """The decoded size of each, which SciPy does not tell."""
    data, offset = payload.view_of(path), 128
    if not re.fullmatch(b"IM|MI", data[126:128]):  # version 4, which has no structs
        return
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    while offset + tag.size <= len(data):
        kind, size = tag.unpack_from(data, offset)
        inner = next(payload.inflated(data, offset + tag.size)) if kind == _COMPRESSED else None
        yield tag.unpack_from(inner)[1] if inner else size
        offset += tag.size + size


def _members(name: str, value: Any) -> Iterator[tuple[str, LazyArray]]:
    if not isinstance(value, np.ndarray):  # a sparse matrix
        return
    if value.dtype.names or value.dtype == object:
        for number, entry in enumerate(value.ravel("F"), 1):
            path = name if value.size == 1 else f"{name}/{number}"
            for key in value.dtype.names or [None]:
                yield from _members(f"{path}/{key}", entry[key]) if key else _members(path, entry)
    elif value.dtype.kind in "biufU":
        yield name, LazyArray(value.shape, value.dtype, value.__getitem__)
