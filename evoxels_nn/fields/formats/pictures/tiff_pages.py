"""The pages of a TIFF as one array."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.stored import Index, Indexed, LazyArray, cut_short

_WHITE_IS_ZERO, _PALETTE = 0, 3
MIXED = "Only some of its slices are stored with white as zero. All are taken with black as zero."


def of_series(file: Any, series: Any, axes: str | None) -> LazyArray:
    shape = tuple(series.shape)
    if series.dataoffset is None or series.parent is not file or _has_labelling_palette(series):
        return of_pages(series, shape, series.keyframe, axes)
    dtype = series.dtype.newbyteorder(file.byteorder)
    data = payload.view_of(Path(file.filehandle.path))
    return payload.plain(data, series.dataoffset, shape, dtype, axes)


def _has_labelling_palette(page: Any) -> bool:
    """In ImageJ and OME, the values are the labels and the palette only shows them."""
    key = page.keyframe
    return key.photometric == _PALETTE and not (key.parent.is_imagej or key.parent.is_ome)


def of_pages(pages: Sequence[Any], shape: tuple[int, ...], key: Any, axes: str | None) -> LazyArray:
    split = next(i for i in range(len(shape) + 1) if math.prod(shape[i:]) == key.size)
    if math.prod(shape[:split]) != len(pages):
        raise cut_short(f"it has {len(pages)} pages for the shape {shape}")
    numbers = np.arange(len(pages)).reshape(shape[:split])

    def read(index: Index) -> np.ndarray | Indexed:
        wanted, sizes = np.ravel(numbers[index[:split]]).tolist(), lazy.size_of(index)
        result = np.empty((len(wanted), *sizes[split:]), key.dtype)
        for place, number in enumerate(wanted):
            result[place] = _decode(pages[number], number).reshape(shape[split:])[index[split:]]
        if not _has_labelling_palette(key):
            return result.reshape(sizes)
        codes = result.reshape(sizes).astype(np.uint8 if key.dtype == bool else key.dtype)
        return Indexed(codes, [_palette(pages[number].aspage()) for number in wanted], True)

    lazy = LazyArray(shape, key.dtype, read, axes, indivisible=key.size)
    return lazy


def is_white_zero(page: Any) -> bool:
    return page.photometric == _WHITE_IS_ZERO and page.dtype is not None and page.dtype.kind in "bu"


def with_black_zero(lazy: LazyArray, page: Any) -> LazyArray:
    """The page as it looks."""
    if not is_white_zero(page):
        return lazy
    black = lazy.dtype.type(2**page.bitspersample - 1)
    return lazy.mapped(lambda values: values ^ black, lazy.dtype)


def _decode(page: Any, number: int) -> np.ndarray:
    if page is None:
        raise cut_short(f"page {number} is missing")
    handle = page.parent.filehandle
    if np.add(page.dataoffsets, page.databytecounts).max() > handle.size:
        raise cut_short(f"{handle.name} ends within page {number}")
    if not handle.closed:
        return page.asarray()
    handle.open()  # another file of an OME-TIFF
    try:
        return page.asarray()
    finally:
        handle.close()


def _palette(page: Any) -> np.ndarray:
    """From 0 to 255. The fractions keep colours apart that differ only in their low bytes."""
    rgb = page.colormap.T / (256 if page.colormap.max() > 255 else 1)
    return np.c_[rgb, np.full(len(rgb), 255)]


def joined(parts: list[LazyArray], axes: str) -> LazyArray:
    """Arrays one after the other along their first axis."""
    starts = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()

    def read(index: Index) -> np.ndarray | Indexed:
        result, palettes = np.empty(lazy.size_of(index), lazy.dtype), list[Any]()
        for place, number in enumerate(range(starts[-1])[index[0]]):
            which = int(np.searchsorted(starts, number, "right")) - 1
            own = number - starts[which]
            values = parts[which].read((slice(own, own + 1, 1), *index[1:]))
            is_indexed = isinstance(values, Indexed)
            result[place] = values.codes[0] if is_indexed else values[0]
            palettes += values.palettes if is_indexed else [None]
        return result if "S" in axes else Indexed(result, palettes, True)

    shape, at_once = (starts[-1], *parts[0].shape[1:]), max(part.indivisible for part in parts)
    lazy = LazyArray(shape, parts[0].dtype, read, axes, at_once)
    return lazy
