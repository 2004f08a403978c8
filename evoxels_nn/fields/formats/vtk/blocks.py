"""The values of one array in a VTK XML file: inline or appended, in base64, compressed or not."""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.payload import Bytes, Shape
from evoxels_nn.fields.formats.stored import LazyArray, cut_short

_TYPES = {
    f"{name}{8 * n}": f"{name[0].lower()}{n}" for name in ("Int", "UInt") for n in (1, 2, 4, 8)
}
_TYPES |= {"Float32": "f4", "Float64": "f8"}
_DECODERS: dict[str, Any] = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompressobj().decompress(block, size + 1),
    "vtkLZ4DataCompressor": lambda block, size: imagecodecs.lz4_decode(block, out=size),
    "vtkLZMADataCompressor": lambda block, size: lzma.LZMADecompressor(memlimit=2**28).decompress(
        block, size + 1
    ),
}


class Blocks:
    def __init__(self, root: Element, data: Bytes, appended_at: int) -> None:
        self._data, self._appended_at = data, appended_at
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        kind = payload.known(
            {"UInt32": "u4", "UInt64": "u8"}, root.get("header_type", "UInt32"), "header"
        )
        self._word = np.dtype(self._order + kind)
        name = root.get("compressor")
        self._decode: Any = name and payload.known(_DECODERS, name, "compressor")
        self._is_raw = root.find("AppendedData[@encoding='raw']") is not None

    def array(self, element: Element, shape: Shape) -> LazyArray:
        dtype = np.dtype(self._order + payload.known(_TYPES, element.get("type"), "type"))
        inline = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
        if element.get("format") == "ascii":
            return payload.text(inline + b"\n", 0, shape, dtype, None)
        data, offset = self._data, self._appended_at + int(element.get("offset", 0))
        size = math.prod(shape) * dtype.itemsize
        if element.get("format") != "appended":
            data, offset = _from_base64(inline), 0
        elif not self._appended_at <= offset < len(data):
            raise cut_short(f"the values of {element.get('Name')} are missing")
        elif not self._is_raw:
            data, offset = self._appended_base64(offset), 0
        if not self._decode:
            if self._words(data, offset, 1) != [size]:
                raise cut_short(f"{element.get('Name')} has the wrong size")
            return payload.plain(data, offset + self._word.itemsize, shape, dtype, None)
        count, full, last = self._words(data, offset, 3)
        if not count or (count - 1) * full + (last or full) != size or last > full:
            raise cut_short(f"{element.get('Name')} has the wrong size")
        lazy = payload.streamed(lambda: self._inflated(data, offset, size), shape, dtype, None)
        lazy.indivisible = max(lazy.indivisible, min(full, size) // dtype.itemsize)
        return lazy

    def _appended_base64(self, offset: int) -> bytes:
        """Decodes only as much as the array's own header announces."""

        def decoded(size: int) -> bytes:  # with room for the padding after the header
            text = self._data[offset : offset + (size + 2) // 3 * 4 + 4].partition(b"<")[0].strip()
            return _from_base64(text[: len(text) // 4 * 4])

        width = self._word.itemsize
        (first,) = self._words(decoded(width), 0, 1)
        if not self._decode:
            return decoded(width + first)
        header = self._words(decoded((3 + first) * width), 0, 3 + first)
        return decoded(len(header) * width + sum(header[3:]))

    def _words(self, data: Bytes, offset: int, count: int) -> list[int]:
        if offset + count * self._word.itemsize > len(data):
            raise cut_short("it ends within the header of an array")
        return np.frombuffer(data, self._word, count, offset).tolist()

    def _inflated(self, data: Bytes, offset: int, size: int) -> Iterator[bytes]:
        count, full, _ = self._words(data, offset, 3)
        lengths = self._words(data, offset, 3 + count)[3:]
        offset += (3 + count) * self._word.itemsize
        if offset + sum(lengths) > len(data):
            raise cut_short("its compressed data end early")
        for length in lengths:
            yield self._decode(data[offset : offset + length], min(full, size))
            offset += length


def _from_base64(text: bytes) -> bytes:
    """A header and its values may be coded one after the other, each with its own padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
