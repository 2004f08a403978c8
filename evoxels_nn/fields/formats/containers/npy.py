"""NumPy's .npy and .npz. Nothing is unpickled."""

import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.formats.attributes import is_telling, take_attributes
from evoxels_nn.fields.formats.stored import (
    Contents,
    Index,
    LazyArray,
    Refusal,
    Request,
    Stored,
    check_version,
    choose,
    images_among,
    narrowed,
    own_axes,
)

VERSION = 1
_NOTES = "__evoxels_nn__"  # JSON as a string array, so that np.load reads it too


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    first_version = npy_format.read_magic(stream) == (1, 0)
    read = npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _refuse_pickles(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise Refusal("It holds pickled objects, which are never loaded. Save a numeric array.")


@contextmanager
def open_npy(path: Path, request: Request) -> Iterator[Stored]:
    with path.open("rb") as stream:
        shape, dtype = _header(stream)
    _refuse_pickles(dtype)
    yield Stored({"image": LazyArray(shape, dtype, lambda index: np.load(path, "r")[index])})


def _member(archive: zipfile.ZipFile, name: str) -> LazyArray:
    with archive.open(f"{name}.npy") as stream:
        shape, dtype = _header(stream)

    def read(index: Index) -> np.ndarray:
        with archive.open(f"{name}.npy") as stream:
            return npy_format.read_array(stream, allow_pickle=False)[index]

    return LazyArray(shape, dtype, read, indivisible=math.prod(shape))


@contextmanager
def open_npz(path: Path, request: Request) -> Iterator[Stored]:
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        members = {name: _member(archive, name) for name in names}
        if _NOTES in members:
            yield _own(members, request)
            return
        shapes = {name: member.shape for name, member in members.items()}
        name = choose(images_among(shapes, request.dataset), request.dataset)
        _refuse_pickles(members[name].dtype)
        stored = Stored({"image" if name == "arr_0" else name: members[name]})
        small = {n: m for n, m in members.items() if m.indivisible * m.dtype.itemsize < 1024}
        beside = [n for n in filter(is_telling, small) if not small[n].dtype.hasobject]
        take_attributes(stored, members[name], {n: small[n].read(()) for n in beside})
        yield stored


def _own(members: dict[str, LazyArray], request: Request) -> Stored:
    text = members.pop(_NOTES)
    if text.shape or text.dtype.itemsize > 2**26:
        raise Refusal("Its description is damaged. Save it again.")
    notes = json.loads(str(text.read(())))
    check_version(notes["version"], VERSION)
    members = narrowed(members, request.dataset)
    for member in members.values():
        member.axes = own_axes(len(member.shape), len(notes["spacing"]), notes.get("axes"))
    times = None if notes["times"] is None else np.array(notes["times"])
    return Stored(members, notes["spacing"], notes["origin"], notes["unit"], times, is_ours=True)


def write_npz(path: Path, contents: Contents) -> None:
    if _NOTES in contents.arrays:
        raise ValueError(f"The field name {_NOTES!r} is reserved in .npz files. Rename it.")
    notes: dict[str, Any] = {"version": VERSION, "unit": contents.unit}
    notes |= {"spacing": contents.spacing, "origin": contents.origin, "axes": contents.axes}
    notes["times"] = None if contents.times is None else contents.times.tolist()
    # Not np.savez, where a field named "file" would collide with an argument.
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as file:
        for name, array in {**contents.arrays, _NOTES: np.array(json.dumps(notes))}.items():
            with file.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy_format.write_array(stream, array, allow_pickle=False)
