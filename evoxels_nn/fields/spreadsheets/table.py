"""The columns of a table, read a block of rows at a time."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.spreadsheets import cells, layout, opening
from evoxels_nn.fields.spreadsheets.clocks import Clocks, Dates
from evoxels_nn.fields.spreadsheets.damage import DamagedCell, refusal
from evoxels_nn.fields.spreadsheets.layout import Row
from evoxels_nn.fields.spreadsheets.names import key_of
from evoxels_nn.fields.spreadsheets.rows import Block, RowParser, Shape
from evoxels_nn.inputs import check_choice

Reader = Callable[[Sequence[str]], np.ndarray]
_HEAD = 600  # lines, in which the table must begin
_LONGEST_LINE = 2**16


class Column(NamedTuple):
    name: str
    unit: str  # from a row of its own
    place: int
    kind: str
    sample: list[str]


class Table:
    """Settings, comments and repeated headings are skipped. Any other odd row is refused."""

    def __init__(self, path: Path, dataset: str | None = None) -> None:
        self.path, self._dataset = path, dataset
        self.encoding = opening.checked_encoding(path)
        with opening.lines_of(path, self.encoding, dataset) as lines:
            self._head = _head_of(lines)
        found = layout.find(self._head)
        if found is None or not found.sample:
            raise ValueError(
                f"{path} has no row with two numbers. Give a column of times and one of values, "
                "parted by commas, semicolons, tabs or spaces."
            )
        self.layout = found
        self._names = self._all_names()
        self.columns = {column.name: column for column in self._columns()}

    def _all_names(self) -> list[str]:
        names = list(self.layout.names)
        while names and not names[-1]:
            names.pop()
        if self.layout.header is None:
            width = max(len(row.cells) for row in self.layout.sample[-3:])
            return [f"column {k + 1}" for k in range(width)]
        counts, seen = Counter(names), Counter[str]()
        for place, name in enumerate(names):
            if name and counts[name] > 1:
                seen[name] += 1
                names[place] = f"{name} ({seen[name]})"
        return names

    def _columns(self) -> Iterator[Column]:
        rows = [self._cells_of(row) for row in self.layout.sample]
        for place, name in enumerate(self._names):
            sample = [row[place] for row in rows if place < len(row)]
            unit = "".join(self.layout.units[place : place + 1]).strip()
            if name:  # pandas leaves its index unnamed
                yield Column(name, unit, place, cells.kind_of_column(sample), sample)

    def _cells_of(self, row: Row) -> list[str]:
        return [cell for cell in row.cells if cell] if self.layout.delimiter == " " else row.cells

    def column(self, name: str) -> Column:
        """Case and spaces do not matter, and a unit from a row of its own may be added."""
        alike = [
            column.name
            for column in self.columns.values()
            if key_of(name) in map(key_of, (column.name, f"{column.name} ({column.unit})"))
        ]
        name = alike[0] if len(alike) == 1 and name not in self.columns else name
        check_choice("column", name, self.columns)
        if self.encoding == "cp1252" and not name.isascii():
            warn_of_assumption(
                f"{self.path} is not UTF-8, and is read as Windows-1252. If {name!r} is misspelt, "
                "save it as UTF-8."
            )
        return self.columns[name]

    def reader(self, column: Column) -> Reader:
        if column.kind == cells.DATES:
            return Dates(next(c for c in column.sample if cells.kind_of(c) == cells.DATES))
        if column.kind == cells.CLOCKS:
            return Clocks(f"{column.name} {column.unit}")
        units = Counter(cells.split_unit(cells.cleaned(cell))[1] for cell in column.sample)
        return cells.Numbers(
            self._decimal_mark(column), max(units, key=units.__getitem__, default="")
        )

    def _decimal_mark(self, column: Column) -> str:
        """The column itself decides, then the other columns, and then the delimiter."""
        others = (cell for other in self.columns.values() for cell in other.sample[:50])
        if mark := cells.certain_mark(column.sample) or cells.certain_mark(others):
            return mark
        delimiter, own = self.layout.delimiter, map(cells.cleaned, column.sample)
        example = next(filter(cells.MAY_BE_THOUSANDS.fullmatch, own), None)
        if example is None or ("." in example and delimiter != ";"):
            return "."
        where = f"{self.path}: in {column.name!r}, {example!r}"
        if "," in example and delimiter == ",":
            raise ValueError(
                f"{where} may hold decimals or thousands. Save it with decimal points, and "
                "without separators of thousands."
            )
        read = example.replace(",", ".")
        warn_of_assumption(f"{where} is read as {read}. If it is in thousands, remove the mark.")
        return example[-4]

    def values(self, block: Block, column: Column, reader: Reader) -> np.ndarray:
        texts = block.cells(column.place)
        try:
            return reader(texts)
        except DamagedCell as damage:
            cell = texts[damage.place].strip()
            raise self.refusal(
                block.lines[damage.place],
                f"{cell!r} in {column.name!r} {damage.fault}, or delete the row",
            ) from None

    def refusal(self, line: int, fault: str) -> ValueError:
        return refusal(self.path, line, fault)

    def blocks(self) -> Iterator[Block]:
        """All rows of data, each with a cell for every column."""
        with opening.lines_of(self.path, self.encoding, self._dataset) as lines:
            yield from RowParser(self.path, self.layout, self._shape()).blocks(lines)

    def _shape(self) -> Shape:
        with_values = {c.place for c in self.columns.values() if c.kind in cells.VALUES}
        header = self._head[self.layout.header.line - 1] if self.layout.header else ""
        return Shape(len(self._names), with_values, header)


def _head_of(lines: Iterator[str]) -> list[str]:
    """Blank lines do not count, and settings as long as a whole protocol become blank."""
    head, room = [], _HEAD
    for line in lines:
        head.append(line if len(line) < _LONGEST_LINE else "\n")
        if (room := room - bool(line.strip())) == 0:
            break
    return head
