"""Amira and Avizo lattices (.am): raw, zipped, run-length coded or as text."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.payload import Bytes
from evoxels_nn.fields.formats.stored import (
    LazyArray,
    Refusal,
    Request,
    Stored,
    by_letter,
    cut_short,
    narrowed,
)
from evoxels_nn.fields.units import as_text, clean_unit

_TYPES = {"byte": "u1", "ubyte": "u1", "sbyte": "i1", "short": "i2", "ushort": "u2", "int": "i4"}
_TYPES |= {"uint": "u4", "int64": "i8", "uint64": "u8", "float": "f4", "double": "f8"}
_LONGEST_HEADER = 2**24
_MARK = re.compile(rb"[\r\n]@(\d{1,6})[ \t]*\r?\n")
_SECTION = re.compile(
    r"^[ \t]*(\w+)[ \t]*\{[ \t]*(\w+)(?:\[(\d+)\])?[ \t]+(\S+?)[ \t]*\}[ \t=]*@(\d+)"
    r"(?:\([ \t]*(\w+)[ \t]*,[ \t]*(\d+)[ \t]*\))?",
    re.MULTILINE,
)


class _Section(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    coding: str
    size: int  # in bytes, as stored


@contextmanager
def open_amira(path: Path, request: Request) -> Iterator[Stored]:
    data = payload.view_of(path)
    if not (kind := re.match(rb"# (?:AmiraMesh|Avizo)[ 3D]*(ASCII|BINARY\S*)", data[:80])):
        raise cut_short("it does not begin like an Amira file")
    if not (mark := _MARK.search(data, 0, _LONGEST_HEADER)):
        raise cut_short("it has no data section")
    header = as_text(data[: mark.start()])
    lattice = re.search(r"^[ \t]*define[ \t]+Lattice((?:[ \t]+\d+)+)", header, re.MULTILINE)
    if not lattice or _parameter(header, "CoordType") not in (None, "uniform"):
        raise Refusal("It holds no uniform lattice. Resample it to one in Amira.")
    counts = payload.counts([*lattice[1].split(), 1, 1][:3], "the lattice")
    sections = _sections(header, counts[::-1], kind[1])
    arrays = dict(_arrays(data, mark.start(), sections))
    stored = Stored(narrowed(arrays, request.dataset), padding="CZ")
    stored.unit = clean_unit(_parameter(header, "Coordinates"))
    if box := _parameter(header, "BoundingBox"):
        take_bounding_box(stored, box, counts)
    yield stored


def _parameter(header: str, name: str) -> str | None:
    """The last of that name, since a file's history comes before its own parameters."""
    found = re.findall(rf'(?:^|[{{,])[ \t]*{name}[ \t]+"?([^",}}\r\n]*)', header, re.MULTILINE)
    return found[-1].strip() if found else None


def take_bounding_box(stored: Stored, box: str, counts: Sequence[int]) -> None:
    """It runs from the centre of the first voxel to that of the last, along x, y and z."""
    ends = [float(word) for word in box.replace(",", " ").split()]
    if len(ends) != 6:
        raise cut_short(f"its bounding box has {len(ends)} numbers, not 6")
    axes = zip("XYZ", ends[::2], ends[1::2], counts, strict=True)
    stored.spacing = {a: float(f"{(hi - lo) / (n - 1):.9g}") for a, lo, hi, n in axes if n > 1}
    stored.origin, stored.origin_is_centre = by_letter(ends[::2]), True


def _sections(header: str, space: tuple[int, ...], kind: bytes) -> dict[int, _Section]:
    sections = {}
    for place, type_name, width, name, number, coding, size in _SECTION.findall(header):
        if place != "Lattice":
            raise Refusal(f"It holds {place} beside its lattice. Export the image alone.")
        order = "<" if b"LITTLE" in kind else ">"
        dtype = np.dtype(order + payload.known(_TYPES, type_name, "type"))
        shape = payload.counts((*space, width or 1), "the lattice")
        coding = coding or ("text" if kind == b"ASCII" else "raw")
        stored_size = int(size) if size else math.prod(shape) * dtype.itemsize
        sections[int(number)] = _Section(name, shape, dtype, coding, stored_size)
    return sections


def _arrays(
    data: Bytes, offset: int, sections: dict[int, _Section]
) -> Iterator[tuple[str, LazyArray]]:
    while sections:
        mark = _MARK.search(data, max(offset - 1, 0), offset + 256)
        if not mark or int(mark[1]) not in sections:
            raise cut_short(f"its section @{min(sections)} is missing")
        name, shape, dtype, coding, size = sections.pop(int(mark[1]))
        start, layout = mark.end(), (shape, dtype, "ZYXC")
        offset = start + size
        if coding == "text":
            offset = payload.end_of_words(data, start, math.prod(shape)) if sections else start
            yield name, payload.text(data, start, *layout)
        elif offset > len(data):
            raise cut_short(f"its section {name} lacks {offset - len(data)} bytes")
        elif coding == "raw":
            yield name, payload.plain(data, start, *layout)
        else:
            decoders = {"HxZip": partial(payload.inflated, data, start)}
            decoders["HxByteRLE"] = partial(_runs, data, start, offset)
            yield name, payload.streamed(payload.known(decoders, coding, "coding"), *layout)


def _runs(data: Bytes, offset: int, end: int) -> Iterator[bytes]:
    """A count below 128 repeats the next byte, and 128 + n announces n bytes as they are."""
    chunk = bytearray()
    while offset < end - 1:
        count = data[offset]
        if count < 128:
            chunk += data[offset + 1 : offset + 2] * count
            offset += 2
        else:
            chunk += data[offset + 1 : min(offset + count - 127, end)]
            offset += count - 127
        if len(chunk) > 2**20:
            yield bytes(chunk)
            chunk.clear()
    yield bytes(chunk)
