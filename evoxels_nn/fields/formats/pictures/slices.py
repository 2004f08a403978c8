"""A folder or glob of numbered slices."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from evoxels_nn.fields.formats.pictures import picture, tiff, tiff_pages
from evoxels_nn.fields.formats.pictures.numbering import check_numbering, find_slices, matches
from evoxels_nn.fields.formats.pictures.palettes import from_samples
from evoxels_nn.fields.formats.stored import Index, Indexed, LazyArray, Refusal, Request, Stored

_OPENERS: dict[str, Any] = dict.fromkeys(picture.SUFFIXES, picture.open_picture)
_OPENERS |= dict.fromkeys((".tif", ".tiff"), tiff.open_tiff)


@contextmanager
def open_slices(path: Path, request: Request) -> Iterator[Stored]:
    named = [f for f in matches(path) if f.suffix.lower() in _OPENERS and f.name[0] != "."]
    pictures = sorted(filter(Path.is_file, named))
    parts = [file for file in pictures if file.suffix.lower() not in picture.SUFFIXES]
    if len(parts) > 1 and _lists_the_others(parts[0], parts):
        with tiff.open_tiff(parts[0], request) as stored:
            yield stored
        return
    files = find_slices(pictures)
    check_numbering(files)
    with _open(files[0]) as first:
        stack = _Stack(files, first)
    yield stack.stored


def _lists_the_others(file: Path, parts: list[Path]) -> bool:
    """As each file of an OME-TIFF does."""
    with suppress(tifffile.TiffFileError, struct.error):  # then it is named as a slice
        return set(parts) <= set(tiff.ome_description(file)[1])
    return False


@contextmanager
def _open(file: Path, as_it_looks: bool = False) -> Iterator[Stored]:
    opener = _OPENERS[file.suffix.lower()]
    if opener is tiff.open_tiff:
        opener = partial(tiff.open_tiff, as_it_looks=as_it_looks)
    try:
        with opener(file, Request()) as stored:
            yield stored
    except Refusal as refusal:
        raise Refusal(f"Slice {file.name}: {refusal}") from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise Refusal(f"{file.name} is truncated or damaged ({error}). Copy it again.") from error


def _is_white_zero(file: Path) -> bool:
    with _open(file) as stored:
        return stored.is_white_zero


def _plane(stored: Stored) -> LazyArray:
    """As rows, columns and colour samples."""
    (lazy,) = stored.arrays.values()
    axes = (lazy.axes or "").upper()
    if "Y" not in axes or any(
        n > 1 and a not in "YXS" for n, a in zip(lazy.shape, axes, strict=True)
    ):
        raise Refusal(f"It is a stack of shape {lazy.shape}, not a slice. Load it alone.")
    order = "SYX" if axes.endswith("SYX") else "YXS"
    return lazy.reshaped([lazy.shape[axes.index(a)] if a in axes else 1 for a in order], order)


def _size(plane: LazyArray) -> tuple[int, ...]:
    return plane.shape[1:] if plane.axes == "SYX" else plane.shape[:2]


def _type(plane: LazyArray) -> np.dtype:
    return np.dtype(np.uint8) if plane.dtype == bool else plane.dtype.newbyteorder("=")


def _by_letter(lengths: object) -> dict[str, float]:
    return lengths if isinstance(lengths, dict) else dict(zip("XYZ", lengths[::-1], strict=False))  # type: ignore[index]


class _Stack:
    def __init__(self, files: list[Path], first: Stored) -> None:
        plane = _plane(first)
        self._files, self._size, self._type = files, _size(plane), _type(plane)
        self._scale = _by_letter(first.spacing), first.unit
        shape, at_once = (len(files), *self._size), plane.indivisible
        self._lazy = LazyArray(shape, self._type, self._read, "ZYX", at_once)
        self.stored = Stored({"image": self._lazy}, dict(self._scale[0]), unit=first.unit)
        self.stored.units, self.stored.doubts, self.stored.files = first.units, first.doubts, files
        # If all agree, their values count, as those of a single file do.
        self._as_they_look = not (first.is_white_zero and all(map(_is_white_zero, files)))
        if first.is_white_zero and self._as_they_look:
            others = [doubt for doubt in first.doubts if doubt != tiff.WHITE_ZERO]
            self.stored.doubts = [*others, tiff_pages.MIXED]
        if "Z" not in self._scale[0] and "Z" in _by_letter(first.origin) and len(files) > 1:
            with _open(files[-1]) as last:
                ends = [_by_letter(stored.origin).get("Z", math.nan) for stored in (first, last)]
            self.stored.spacing["Z"] = float(f"{abs(ends[1] - ends[0]) / (len(files) - 1):.6g}")  # type: ignore[index]

    def _read(self, index: Index) -> Indexed:
        volume = np.empty(self._lazy.size_of(index), self._type)
        palettes, is_stored, binary = [], True, []
        for number, file in enumerate(self._files[index[0]]):
            image = self._read_slice(file, index[1:])
            volume[number] = image.codes
            palettes += image.palettes
            is_stored &= image.is_stored
            binary += [number] if image.codes.dtype == bool else []
        if 0 < len(binary) < len(volume):  # an optimiser has saved black and white slices in 1 bit
            volume[binary] *= 255
        return Indexed(volume, palettes, is_stored)

    def _read_slice(self, file: Path, part: Index) -> Indexed:
        with _open(file, self._as_they_look) as stored:
            plane = _plane(stored)
            if is_alike := (_size(plane), _type(plane)) == (self._size, self._type):
                is_planar = plane.axes == "SYX"
                values = plane.read((slice(None), *part) if is_planar else (*part, slice(None)))
        if not is_alike:
            raise Refusal(
                f"The slices are of unequal size or type: {self._files[0].name} is {self._size} "
                f"{self._type}, {file.name} is {_size(plane)} {plane.dtype}. "
                "Export them again, or move the odd one out."
            )
        if stored.is_white_zero and self._as_they_look:
            self.stored.doubts.append(tiff_pages.MIXED)
        if (_by_letter(stored.spacing), stored.unit) != self._scale:
            self.stored.doubts.append(
                "Its slices differ in pixel size, and the first one's is taken."
            )
        if isinstance(values, Indexed):
            return values._replace(codes=values.codes[..., 0])
        return from_samples(np.moveaxis(values, 0, -1) if is_planar else values)
