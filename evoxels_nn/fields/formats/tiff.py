"""TIFF: plain stacks, ImageJ and OME."""

import json
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote
from xml.etree import ElementTree

import numpy as np
import tifffile

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.formats.stored import (
    Contents,
    Index,
    LazyArray,
    Refusal,
    Request,
    Stored,
    check_version,
    choose,
    own_axes,
)
from evoxels_nn.fields.units import clean_unit, convert

VERSION = 1
_NOTES = "evoxels_nn"  # an entry in the ImageJ header for what ImageJ has no place for


class _Complaints(logging.Filter):
    """tifffile logs a broken chain of pages and carries on with those that it has."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        message = record.getMessage()
        signs = ("page offset", "corrupted", "failed to reshape", "missing", "failed to read")
        if any(sign in message for sign in signs):
            self.messages.append(message)
        return False

    def raise_any(self) -> None:
        if self.messages:
            raise Refusal(f"It is truncated or damaged ({self.messages[0]}). Copy it again.")


@contextmanager
def _complaints() -> Iterator[_Complaints]:
    """Hear them first, however quiet the user has made logging."""
    complaints, logger = _Complaints(), tifffile.logger()
    before = dict(vars(logger))
    vars(logger).update(
        disabled=False, filters=[complaints], isEnabledFor=lambda level: level >= logging.WARNING
    )
    try:
        yield complaints
    finally:
        vars(logger).update(before)
        if "isEnabledFor" not in before:
            vars(logger).pop("isEnabledFor", None)


@contextmanager
def open_tiff(path: Path, request: Request) -> Iterator[Stored]:
    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        lazy = _array(file, request.dataset)
        complaints.raise_any()
        yield _with_metadata(file, lazy)
        complaints.raise_any()


def _array(file: Any, dataset: str | None) -> LazyArray:
    series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
    first = series[0]
    if len(series) > 1 and dataset is None and all(len(s) == 1 for s in series):  # page by page
        shapes = {(s.keyframe.shape, s.dtype.name) for s in series}
        if len(shapes) > 1:
            raise Refusal(
                f"Its pages have unequal sizes or types: {sorted(shapes)}. Export the stack "
                f"again, or choose a page from 0 to {len(series) - 1} with dataset= (--dataset)."
            )
        pages, key = [s.pages[0] for s in series], first.keyframe
        return _from_pages(pages, (len(pages), *key.shape), key, "Z" + key.axes)
    chosen = series[int(choose(map(str, range(len(series))), dataset))]
    shape, axes = tuple(chosen.shape), _axes(file, chosen)
    if chosen.dataoffset is None:
        return _from_pages(chosen, shape, chosen.keyframe, axes)
    if chosen.dataoffset + chosen.nbytes > file.filehandle.size:
        raise Refusal(f"It is truncated: too short for the shape {shape}. Copy it again.")
    dtype = chosen.dtype.newbyteorder(file.byteorder)
    mapped = np.memmap(file.filehandle.path, dtype, "r", chosen.dataoffset, shape)
    return LazyArray(shape, dtype, mapped.__getitem__, axes)


def _axes(file: Any, series: Any) -> str | None:
    axes: str = series.axes
    if axes == "SYX" and series.kind == "shaped":
        return "ZYX"  # tifffile has stored stacks of 3 or 4 pages as colour planes
    if axes == "CYX" and (file.imagej_metadata or {}).get("mode") != "composite":
        return "ZYX"  # the default label of a stack whose writer named no axes
    if len(axes.replace("S", "")) <= 3 and not set(axes) & set("TC"):
        letters = iter("ZYX"[-len(axes.replace("S", "")) :])
        return "".join("S" if axis == "S" else next(letters) for axis in axes)
    return axes if set(axes) <= set("TCZYXS") else None


def _from_pages(pages: Any, shape: tuple[int, ...], key: Any, axes: str | None) -> LazyArray:
    split = next(i for i in range(len(shape) + 1) if math.prod(shape[i:]) == key.size)
    numbers = np.arange(len(pages))

    def read(index: Index) -> np.ndarray:
        wanted = numbers.reshape(shape[:split])[index[:split]]
        sizes = [len(range(n)[part]) for n, part in zip(shape, index, strict=True)]
        result = np.empty((wanted.size, *sizes[split:]), key.dtype)
        for target, number in zip(result, np.ravel(wanted), strict=True):
            page = pages[int(number)]
            ends = np.add(page.dataoffsets, page.databytecounts)
            if ends.max() > page.parent.filehandle.size:
                raise Refusal(f"It is truncated in page {number}. Copy it again.")
            target[...] = page.asarray().reshape(shape[split:])[index[split:]]
        return result.reshape(sizes)

    return LazyArray(shape, key.dtype, read, axes, indivisible=key.size)


def _with_metadata(file: Any, lazy: LazyArray) -> Stored:
    stored, page = Stored({"image": lazy}), file.pages.first
    pixel = [1 / r if r else 1.0 for r in reversed(page.resolution)]
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).findall(".//{*}Pixels")[0].attrib
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
        if "PhysicalSizeX" in pixels:
            stored.unit = clean_unit(units[-1])
            stored.spacing = [
                convert(float(pixels[f"PhysicalSize{axis}"]), unit, units[-1])
                if f"PhysicalSize{axis}" in pixels
                else float(pixels["PhysicalSizeX"])
                for axis, unit in zip("ZYX", units, strict=True)
            ]
            if "PhysicalSizeZ" not in pixels:
                _warn_of_missing_depth(file, lazy)
        _set_interval(stored, lazy, pixels.get("TimeIncrement"))
    elif file.is_imagej:
        header = file.imagej_metadata
        stored.unit = clean_unit(header.get("unit"))
        named = [clean_unit(header.get(key)) for key in ("zunit", "yunit", "unit")]
        sizes = [abs(float(header.get("spacing", 1))), *pixel]
        stored.spacing = [convert(h, u, stored.unit) for h, u in zip(sizes, named, strict=True)]
        _set_interval(stored, lazy, header.get("finterval"))
        if _NOTES in header:
            return _from_notes(json.loads(unquote(header[_NOTES])), lazy, stored)
    elif page.resolutionunit in (3, 4, 5):  # metric; dots per inch only describe a print
        stored.unit = {3: "cm", 4: "mm", 5: "um"}[page.resolutionunit]
        stored.spacing = [pixel[1], *pixel]
        _warn_of_missing_depth(file, lazy)
    return stored


def _warn_of_missing_depth(file: Any, lazy: LazyArray) -> None:
    if "Z" in (lazy.axes or ""):
        warnings.warn(
            f"{file.filename} gives no distance between pages, so the pixel size is taken. "
            "Give the spacing if that is wrong.",
            stacklevel=2,
        )


def _set_interval(stored: Stored, lazy: LazyArray, interval: Any) -> None:
    if interval and lazy.axes and "T" in lazy.axes:
        stored.times = float(interval) * np.arange(lazy.shape[lazy.axes.index("T")])


def _from_notes(notes: dict[str, Any], lazy: LazyArray, stored: Stored) -> Stored:
    """Restore the exact geometry, and the axes of length 1 that ImageJ drops."""
    check_version(notes["version"], VERSION)
    shape, axes = tuple(notes["shape"]), notes["axes"]
    kept = [i for i, n in enumerate(shape) if n > 1 or axes[i] in "YX"]
    if tuple(shape[i] for i in kept) != lazy.shape:
        return stored  # edited since

    def read(index: Index) -> np.ndarray:
        dropped = [i for i in range(len(shape)) if i not in kept]
        return np.expand_dims(lazy.read(tuple(index[i] for i in kept)), dropped)

    times = None if notes["times"] is None else np.array(notes["times"])
    array = LazyArray(shape, lazy.dtype, read, axes, lazy.indivisible)
    return Stored({notes["name"]: array}, notes["spacing"], notes["origin"], stored.unit, times)


def _for_imagej(array: np.ndarray) -> np.ndarray:
    if array.dtype.name in ("uint8", "uint16", "int16", "float32"):
        return array
    if array.dtype.kind == "f":
        return array.astype(np.float32)
    for dtype in (np.uint8, np.uint16, np.int16, np.float32):
        if np.array_equal(narrow := array.astype(dtype), array):
            return narrow
    raise ValueError("ImageJ has no type that holds these integers exactly. Save as .h5.")


def write(path: Path, contents: Contents) -> None:
    ndim = len(contents.shape)
    if len(contents.arrays) != 1 or ndim == 1:
        raise ValueError(
            f"A TIFF holds one 2D or 3D field, and there are {list(contents.arrays)} of shape "
            f"{contents.shape}. Save as .h5, or put the one field in a VoxelFields of its own."
        )
    ((name, array),) = contents.arrays.items()
    ours = own_axes(array.ndim, ndim)
    axes = "".join(axis for axis in "TZCYX" if axis in ours)
    data = _for_imagej(array).transpose([ours.index(axis) for axis in axes])
    times = contents.times.tolist() if contents.times is not None and "T" in axes else None
    notes = {"version": VERSION, "name": name, "axes": axes, "shape": data.shape, "times": times}
    notes |= {"spacing": contents.spacing, "origin": contents.origin}
    header: dict[str, Any] = {"axes": "TZCYXS", _NOTES: quote(json.dumps(notes))}
    if ndim == 3:
        header["spacing"] = contents.spacing[0]
    if contents.unit:
        escaped = (c if c.isascii() else f"\\u{ord(c):04X}" for c in contents.unit)
        header["unit"] = "".join(escaped)
    if times and len(times) > 1 and np.allclose(np.diff(times), times[1] - times[0]):
        header["finterval"] = times[1] - times[0]
    per_unit = [min(1 / h, 2**32 - 1) for h in contents.spacing[:-3:-1]]  # a 32-bit fraction
    # With all six axes spelt out, a length of 1 cannot be taken for something else.
    data = data[tuple(slice(None) if axis in axes else None for axis in "TZCYXS")]
    with atomic_path(path) as scratch:
        tifffile.imwrite(scratch, data, imagej=True, resolution=per_unit, metadata=header)
