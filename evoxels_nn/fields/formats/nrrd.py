"""NRRD, also with a detached header. pynrrd parses that; it could only decode the values whole."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.directions import take_steps
from evoxels_nn.fields.formats.stored import (
    SPACE,
    LazyArray,
    Refusal,
    Request,
    Stored,
    by_letter,
    cut_short,
    optional,
)
from evoxels_nn.fields.units import as_text, clean_unit

_SPELLINGS = {
    "int8": ("signed char",),
    "uint8": ("uchar", "unsigned char"),
    "int16": ("short", "short int", "signed short", "signed short int"),
    "uint16": ("ushort", "unsigned short", "unsigned short int"),
    "int32": ("int", "signed int"),
    "uint32": ("uint", "unsigned int"),
    "int64": ("longlong", "long long", "long long int", "signed long long", "signed long long int"),
    "uint64": ("ulonglong", "unsigned long long", "unsigned long long int"),
    "float32": ("float",),
    "float64": ("double",),
}
_TYPES = {n: kind for kind, names in _SPELLINGS.items() for n in (kind, f"{kind}_t", *names)}
_KINDS = {"domain": "?", "space": "?", "???": "?", "none": "?", "time": "T"}
_KINDS |= {"RGB-color": "S", "RGBA-color": "S"}


@contextmanager
def open_nrrd(path: Path, request: Request) -> Iterator[Stored]:
    with path.open("rb") as file:
        # As text, since pynrrd would drop the µ of µm.
        lines = (as_text(line) for line in iter(partial(file.readline, 2**20), b""))
        header = optional("nrrd", "NRRD").read_header(lines)
        offset = file.tell()
    stored, source = Stored(padding="TCZ"), path
    axes = _take_geometry(stored, header)[::-1]
    if name := header.get("data file", header.get("datafile")):
        if name.startswith("LIST") or "%" in name:
            raise Refusal("Its slices are separate files. Save it as one .nrrd.")
        source, offset = path.parent / name, 0
        stored.files = [source]
    lazy = stored.arrays["image"] = _values(payload.view_of(source), offset, header, axes)
    may_be_colour = lazy.shape[-1] in (3, 4) and len(lazy.shape) > 2
    if may_be_colour and not (_has_kind(header) or stored.spacing):
        lazy.axes = None
    yield stored


def _has_kind(header: dict[str, Any]) -> bool:
    """Whether it says what its fastest axis is."""
    return header.get("kinds", ["none"])[0] not in ("none", "???") or "space directions" in header


def _values(data: payload.Bytes, offset: int, header: dict[str, Any], axes: str) -> LazyArray:
    shape = payload.counts(header["sizes"][::-1], "sizes")
    dtype = np.dtype(payload.known(_TYPES, header["type"], "type"))
    encoding, skip = header["encoding"].lower(), header.get("byte skip", header.get("byteskip", 0))
    for _ in range(header.get("line skip", header.get("lineskip", 0))):
        if not (offset := data.find(b"\n", offset) + 1):
            raise cut_short("it ends within the lines to skip")
    if encoding in ("ascii", "text", "txt"):
        return payload.text(data, offset + max(skip, 0), shape, dtype, axes)
    if dtype.itemsize > 1:
        order = payload.known({"little": "<", "big": ">"}, header.get("endian"), "byte order")
        dtype = dtype.newbyteorder(order)
    payload.known(dict.fromkeys(("raw", "gzip", "gz", "bzip2", "bz2")), encoding, "encoding")
    if encoding != "raw":
        chunks = partial(payload.inflated, data, offset, max(skip, 0))
        return payload.streamed(chunks, shape, dtype, axes)
    at_end = max(len(data) - math.prod(shape) * dtype.itemsize, offset)
    return payload.plain(data, at_end if skip < 0 else offset + skip, shape, dtype, axes)


def _take_geometry(stored: Stored, header: dict[str, Any]) -> str:
    """Returns the axes, the fastest first."""
    rank, directions = len(header["sizes"]), header.get("space directions")
    kinds = [_KINDS.get(kind, "C") for kind in header.get("kinds", ["none"] * rank)]
    if len(kinds) != rank:
        raise cut_short(f"it lists {len(kinds)} kinds for {rank} axes")
    names, is_sized = "XYZ", np.isfinite(header.get("spacings", [np.nan]))
    alone_has_no_size = is_sized.any() and is_sized[1:].all() and not is_sized[0]
    if rank > 2 and alone_has_no_size and not _has_kind(header):
        kinds[0] = "S" if header["sizes"][0] in (3, 4) else "C"
    origin = header.get("space origin", ())
    stored.origin, stored.origin_is_centre = by_letter(origin), len(origin) > 0
    if directions is not None:
        steps = [None if row is None or np.isnan(row).any() else row for row in directions]
        kinds = [k.replace("?", "C") if s is None else k for k, s in zip(kinds, steps, strict=True)]
        kinds = [
            k.replace("?", "T") if kinds[:i].count("?") > 2 else k for i, k in enumerate(kinds)
        ]
        in_space = [step for step, kind in zip(steps, kinds, strict=True) if kind == "?"]
        names = take_steps(stored, np.array(in_space, float)[:, :3], origin)
    letters = iter(names)
    axes = "".join(next(letters, "?") if kind == "?" else kind for kind in kinds)
    sizes = {a: h for a, h in zip(axes, header.get("spacings", ()), strict=False) if np.isfinite(h)}
    stored.spacing = stored.spacing or {a: abs(float(h)) for a, h in sizes.items() if a in SPACE}
    units = [*zip(axes, header.get("units", ()), strict=False)]
    units += zip("XYZ", header.get("space units", ()), strict=False)
    stored.units, stored.interval = {a: clean_unit(unit) for a, unit in units}, sizes.get("T")
    return axes
