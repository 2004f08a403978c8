"""Reads .vtk files of structured points, or of a rectilinear grid with even steps."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.attributes import Coordinate, take_coordinates
from evoxels_nn.fields.formats.directions import take_steps
from evoxels_nn.fields.formats.stored import LazyArray, Refusal, Request, Stored, cut_short
from evoxels_nn.fields.formats.vtk import grid
from evoxels_nn.fields.units import as_text

TITLE = "evoxels-nn"
TYPE_NAMES = {"i1": "signed_char", "u1": "unsigned_char", "i2": "short", "u2": "unsigned_short"}
TYPE_NAMES |= {"i4": "int", "u4": "unsigned_int", "i8": "vtktypeint64", "u8": "vtktypeuint64"}
TYPE_NAMES |= {"f4": "float", "f8": "double"}
_TYPES = {name: kind for kind, name in TYPE_NAMES.items()}
_TYPES |= {"char": "i1", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4"}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]{1,1024})\n")


@contextmanager
def open_legacy(path: Path, request: Request) -> Iterator[Stored]:
    data = payload.view_of(path)
    start = re.match(rb"(?i)# vtk DataFile.*\n(.*)\n\s*(ASCII|BINARY)\s*?\n", data[:2048])
    if not start:
        raise cut_short("it does not begin like a VTK file")
    parser = _Parser(data, start.end(), start[2].upper() == b"ASCII")
    parser.parse()
    title, stored = as_text(start[1]).strip(), parser.stored
    notes = title.removeprefix(TITLE) if title.startswith(f"{TITLE} {{") else None
    grid.take_arrays(stored, parser.found, parser.points, request.dataset, parser.place_grid())
    grid.take_notes(stored, notes, list(parser.found), parser.vectors, parser.is_aligned)
    if parser.coordinates:
        lazy = next(iter(stored.arrays.values()))
        axes = [Coordinate(axis, parser.coordinates.get(axis)) for axis in lazy.axes or ""]
        take_coordinates(stored, lazy, axes)
        stored.origin_is_centre = False
    yield stored


def _numbers(words: list[str], count: int) -> np.ndarray:
    numbers = np.array([float(word) for word in words[:count] if word])
    if len(numbers) < count or not (np.abs(numbers) < 1e15).all():
        raise cut_short(f"its grid has the numbers {numbers.tolist()}")
    return numbers


class _Parser:
    def __init__(self, data: payload.Bytes, offset: int, is_text: bool) -> None:
        self._data, self._offset, self._is_text = data, offset, is_text
        self._on_cells: bool | None = None
        self.stored, self.points = Stored(), (1, 1, 1)
        self.found: dict[str, tuple[LazyArray, bool]] = {}
        self.coordinates: dict[str, np.ndarray] = {}
        self.vectors: list[str] = []
        self._sizes, self._origin, self._first = np.ones(3), np.zeros(3), np.zeros(3)
        self._directions = np.eye(3)

    @property
    def is_aligned(self) -> bool:
        return np.array_equal(np.sign(self._directions.T * self._sizes[:, None]), np.eye(3))

    def place_grid(self) -> str:
        """Note the spacing and the origin, and name the axes, the fastest first."""
        steps = self._directions.T * self._sizes[:, None]
        return take_steps(self.stored, steps, self._first @ steps + self._origin)

    def parse(self) -> None:
        while self._data[self._offset : self._offset + 4096].strip():
            keyword, *words = self._line()
            self._statement(keyword.upper(), [*words, "", "", ""])
        if not self.found:
            raise cut_short("it has no array")

    def _line(self) -> list[str]:
        line = _LINE.match(self._data, self._offset)
        if not (line and (words := as_text(line[1]).split())):
            raise cut_short("it ends within a line")
        self._offset = line.end()
        if words == ["METADATA"]:  # up to an empty line
            if not (end := re.compile(rb"\n\r?\n").search(self._data, self._offset - 1)):
                raise cut_short("it ends within an array's description")
            self._offset = end.end()
        return words

    def _statement(self, keyword: str, words: list[str]) -> None:
        if keyword == "DATASET":
            grids = dict.fromkeys(("STRUCTURED_POINTS", "RECTILINEAR_GRID"))
            payload.known(grids, words[0], "grid")
        elif keyword == "DIMENSIONS":
            self.points = payload.counts(words[:3], keyword)  # type: ignore[assignment]
        elif keyword == "EXTENT":
            low, high = _numbers(words, 6).reshape(3, 2).T
            self._first = low
            self.points = payload.counts((high - low + 1).astype(int), keyword)  # type: ignore[assignment]
        elif keyword in ("SPACING", "ASPECT_RATIO"):
            self._sizes = _numbers(words, 3)
        elif keyword == "ORIGIN":
            self._origin = _numbers(words, 3)
        elif keyword == "DIRECTION":
            self._directions = _numbers(words, 9).reshape(3, 3)
        elif keyword in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            self.coordinates[keyword[0]] = self._values(words[:1], words[1]).read((slice(None),))
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            self._on_cells = keyword == "CELL_DATA"
            if int(words[0]) != math.prod(grid.shape_of(self.points, self._on_cells, 1)):
                raise cut_short(f"{keyword} {words[0]} does not fit its {self.points} points")
        elif keyword == "FIELD":
            self._fields(int(words[1]))
        elif keyword != "METADATA":
            self._attribute(keyword, words)

    def _attribute(self, keyword: str, words: list[str]) -> None:
        if keyword == "SCALARS":
            if re.match(rb"(?i)\s*LOOKUP_TABLE", self._data[self._offset : self._offset + 64]):
                self._line()
            elif not self._is_text:
                raise cut_short("its scalars have no LOOKUP_TABLE line")
            self._array(words[0], words[2] or "1", words[1])
        elif keyword == "COLOR_SCALARS":
            self._colours(words[0], words[1])
        elif keyword == "LOOKUP_TABLE":
            self._values([words[1], "4"], "float" if self._is_text else "unsigned_char")
        elif keyword in _WIDTHS:
            self._array(words[0], str(_WIDTHS[keyword]), words[1])
            self.vectors += [unquote(words[0])] * (keyword in ("VECTORS", "NORMALS"))
        else:
            raise Refusal(f"Its section {keyword[:20]!r} is unknown or damaged. Save it as .vti.")

    def _fields(self, count: int) -> None:
        while count > 0:
            name, width, length, kind, *_ = [*self._line(), "", "", ""]
            if name == "METADATA":
                continue
            count -= 1
            if kind.lower() in ("string", "utf8_string"):
                self._skip_strings(int(length) * int(width))
            elif self._on_cells is not None:
                self._array(name, width, kind)
            elif int(length):  # of the whole file, such as its time
                self._values([length, width], kind)

    def _skip_strings(self, count: int) -> None:
        """In text each has a line. In binary its first two bits tell how long its length is."""
        for _ in range(count):
            if self._offset >= len(self._data):
                raise cut_short("it ends within its strings")
            if self._is_text:
                self._offset = self._data.find(b"\n", self._offset) + 1 or len(self._data)
                continue
            size = 8 >> (self._data[self._offset] >> 6)
            length = int.from_bytes(self._data[self._offset : self._offset + size], "big")
            self._offset += size + length % 2 ** (8 * size - 2)

    def _colours(self, name: str, width: str) -> None:
        """VTK writes all bytes as colours, and in text as fractions of 255."""
        lazy = self._array(name, width, "float" if self._is_text else "unsigned_char")
        lazy.axes, read = "ZYXS", lazy.read
        if self._is_text:
            lazy.read = lambda index: (255 * np.nan_to_num(read(index)).clip(0, 1) + 0.5).astype(
                "u1"
            )

    def _array(self, name: str, width: str, kind: str) -> LazyArray:
        if self._on_cells is None:
            raise cut_short("an array comes before CELL_DATA or POINT_DATA")
        lazy = self._values(grid.shape_of(self.points, self._on_cells, width), kind)
        if any(
            lazy.shape[:3] != o.shape[:3] for o, on in self.found.values() if on == self._on_cells
        ):
            raise cut_short("its arrays differ in size")
        self.found[unquote(name)] = lazy, self._on_cells
        return lazy

    def _values(self, sizes: tuple[int, ...] | list[str], kind: str) -> LazyArray:
        dtype = np.dtype(">" + payload.known(_TYPES, kind.lower(), "type"))
        shape, start = payload.counts(sizes, "an array's size"), self._offset
        if self._is_text:
            self._offset = payload.end_of_words(self._data, start, math.prod(shape))
            return payload.text(self._data, start, shape, dtype, None)
        self._offset += math.prod(shape) * dtype.itemsize
        return payload.plain(self._data, start, shape, dtype, None)
