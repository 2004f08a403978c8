"""MetaImage (.mha and .mhd), as ITK writes it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.directions import take_steps
from evoxels_nn.fields.formats.payload import Bytes
from evoxels_nn.fields.formats.stored import Refusal, Request, Stored, by_letter, cut_short
from evoxels_nn.fields.units import as_text, clean_unit

_INTEGERS = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}
_TYPES = {f"MET_{name}": f"i{size}" for name, size in _INTEGERS.items()}
_TYPES |= {f"MET_U{name}": f"u{size}" for name, size in _INTEGERS.items()}
_TYPES |= {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"}
_LONGEST_HEADER = 2**20


class _Header:
    def __init__(self, data: Bytes) -> None:
        self._entries: dict[str, str] = {}
        self.size = 0
        for line in data[:_LONGEST_HEADER].split(b"\n"):
            key, _, value = as_text(line).partition("=")
            self._entries[key.strip("\ufeff \t")] = value.strip()
            self.size += len(line) + 1
            if key.strip() == "ElementDataFile":
                return
        raise cut_short("its header has no ElementDataFile")

    def text(self, *keys: str) -> str:
        return next((self._entries[key] for key in keys if key in self._entries), "")

    def is_set(self, *keys: str) -> bool:
        return self.text(*keys).lower() in ("true", "t", "1")

    def numbers(self, *keys: str) -> list[float]:
        return [float(word) for word in self.text(*keys).split()]


@contextmanager
def open_metaimage(path: Path, request: Request) -> Iterator[Stored]:
    data, stored = payload.view_of(path), Stored(padding="TCZ")
    header = _Header(data)
    counts = payload.counts(header.text("DimSize").split(), "DimSize")
    if len(counts) > 4 or header.text("NDims") != str(len(counts)):
        raise cut_short(f"NDims is {header.text('NDims')[:9]!r} for the DimSize {counts}")
    channels = header.text("ElementNumberOfChannels") or 1
    shape = payload.counts((*counts[::-1], channels), "the shape")
    order = ">" if header.is_set("BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    kind = payload.known(_TYPES, header.text("ElementType").removesuffix("_ARRAY"), "ElementType")
    layout = shape, np.dtype(order + kind), _take_geometry(stored, header, len(counts))[::-1] + "C"
    name, offset = header.text("ElementDataFile"), header.size
    if name.startswith("LIST") or "%" in name:
        raise Refusal("Its slices are separate files. Save it as one .mha, or load their folder.")
    if name.upper() != "LOCAL":
        stored.files = [path.parent / name]
        data, offset = payload.view_of(stored.files[0]), 0
    if skipped := int(header.text("HeaderSize") or 0):  # -1 puts the values at the end
        offset = skipped if skipped > 0 else len(data) - math.prod(shape) * layout[1].itemsize
    if header.is_set("CompressedData"):
        lazy = payload.streamed(partial(payload.inflated, data, max(offset, 0)), *layout)
    elif header.text("BinaryData") and not header.is_set("BinaryData"):
        lazy = payload.text(data, max(offset, 0), *layout)
    elif skipped < 0 and not stored.files and offset < header.size:
        raise cut_short("its values would begin within its header")
    else:
        lazy = payload.plain(data, offset, *layout)
    stored.arrays["image"] = lazy
    yield stored


def _take_geometry(stored: Stored, header: _Header, ndim: int) -> str:
    """Returns the axes, the fastest first."""
    sizes = header.numbers("ElementSpacing", "ElementSize")[:ndim]
    matrix = header.numbers("TransformMatrix", "Rotation", "Orientation")
    origin = header.numbers("Offset", "Position", "Origin")
    stored.origin = by_letter(origin)
    stored.origin_is_centre, stored.unit = True, clean_unit(header.text("DistanceUnits").strip("?"))
    stored.spacing, stored.interval = by_letter(sizes), sizes[3] if len(sizes) > 3 else None
    if len(sizes) < ndim or len(matrix) != ndim**2:
        return "XYZT"[:ndim]
    with np.errstate(all="ignore"):
        steps = np.reshape(matrix, (ndim, ndim)) * np.array(sizes)[:, None]
    return take_steps(stored, steps[:3, :3], origin) + "T" * (ndim - 3)
