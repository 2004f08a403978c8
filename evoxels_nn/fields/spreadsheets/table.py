"""The columns of a table, read a block of rows at a time."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.spreadsheets import cells, layout, opening
from evoxels_nn.fields.spreadsheets.clocks import Clocks, Dates
from evoxels_nn.fields.spreadsheets.damage import DamagedCell
from evoxels_nn.fields.spreadsheets.layout import Row
from evoxels_nn.fields.spreadsheets.names import key_of
from evoxels_nn.inputs import check_choice

Reader = Callable[[Sequence[str]], np.ndarray]
_HEAD = 600  # lines, in which the table must begin
_BLOCK = 2000  # lines; more would leave the processor's cache
_LONGEST_LINE = 2**16
_FOOT = 10  # rows at a block's end, among which a summary is sought
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert):?", re.I)


class Column(NamedTuple):
    name: str
    unit: str  # from a row of its own
    place: int
    kind: str
    sample: list[str]


class Block(NamedTuple):
    lines: np.ndarray
    rows: list[list[str]]

    def cells(self, column: Column) -> list[str]:
        place = column.place
        return [row[place] for row in self.rows]

    def where(self, is_kept: np.ndarray) -> "Block":
        return Block(self.lines[is_kept], [self.rows[k] for k in np.flatnonzero(is_kept).tolist()])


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
        self._usual_width = Counter(len(row.cells) for row in found.sample).most_common(1)[0][0]
        self._names = self._all_names()
        self.columns = {column.name: column for column in self._columns()}
        self._with_values = {c.place for c in self.columns.values() if c.kind in cells.VALUES}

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
        texts = block.cells(column)
        try:
            return reader(texts)
        except DamagedCell as damage:
            cell = texts[damage.place].strip()
            raise self.refusal(
                block.lines[damage.place],
                f"{cell!r} in {column.name!r} {damage.fault}, or delete the row",
            ) from None

    def refusal(self, line: int, fault: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {fault}.")

    def blocks(self) -> Iterator[Block]:
        """All rows of data, each with a cell for every column."""
        with opening.lines_of(self.path, self.encoding, self._dataset) as source:
            first, rest = self.layout.first_line, islice(source, self.layout.first_line - 1, None)
            while lines := list(islice(rest, _BLOCK)):
                for _ in range(20):  # a quote may go on in the next line
                    lines += islice(rest, "".join(lines).count('"') % 2)
                if (block := self._tidied(self._parsed(lines, first), lines, first)).rows:
                    yield block
                first += len(lines)

    def _parsed(self, lines: list[str], first: int) -> Block:
        delimiter = self.layout.delimiter
        if delimiter == " ":
            mended = map(layout.with_joined_dates, lines) if self.layout.joins_dates else lines
            lines = [line.strip() for line in mended]
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = list(reader)
        except csv.Error as error:
            raise self.refusal(first + reader.line_num - 1, f"{error}. Mend the line") from None
        if len(rows) == len(lines):
            return Block(np.arange(first, first + len(rows)), rows)
        lengths = np.array([1 + "".join(row).count("\n") for row in rows])
        starts = first + np.cumsum(lengths) - lengths
        for start, length in zip(starts, lengths, strict=True):
            below = lines[start - first + 1 : start - first + length]
            if delimiter == " " or any(
                Row(0, x.split(delimiter)).is_data and '"' not in x for x in below
            ):
                raise self.refusal(start, "a quote opens and swallows the rows below. Close it")
        return Block(starts, rows)

    def _tidied(self, block: Block, lines: list[str], first: int) -> Block:
        key, width = min(self._with_values, default=0), self._usual_width
        is_usual = width >= len(self._names) and self.layout.delimiter != " "
        width = width if is_usual else len(self._names)
        extra = len(self._names)
        odd = [
            k
            for k, row in enumerate(block.rows)
            if len(row) != width or not row[key][:1].isdigit() or "#" in row[0] or any(row[extra:])
        ]
        is_kept = np.ones(len(block.rows), bool)
        self._check_for_totals(block)
        for k in odd:
            row = Row(block.lines[k], block.rows[k])
            is_kept[k] = not (row.is_note or row.is_comment or self._is_heading(row))
            if is_kept[k]:
                block.rows[k] = self._completed(row, lines[row.line - first])
        return block if is_kept.all() else block.where(is_kept)

    def _check_for_totals(self, block: Block) -> None:
        for row in map(Row, block.lines[-_FOOT:], block.rows[-_FOOT:]):
            if row.values and (word := next(filter(_SUMMARY.fullmatch, row.filled), None)):
                raise self.refusal(row.line, f"{word!r} marks a summary. Delete the row")

    def _is_heading(self, row: Row) -> bool:
        header = self.layout.header.filled if self.layout.header else []
        return row.filled in (header, Row(0, self.layout.units).filled) and not row.is_data

    def _completed(self, row: Row, text: str) -> list[str]:
        """With one cell per column, if there is no doubt which is whose."""
        width, found = len(self._names), row.cells
        if any(cell.strip() for cell in found[width:]):
            raise ValueError(
                f"{self.path}, line {row.line} has more cells than the "
                f"{'header' if self.layout.header else 'other rows'}. Name every column, and if "
                "commas mark decimals, separate the cells with semicolons."
            )
        if len(found) >= width:
            return found
        if self.layout.delimiter == " " and (aligned := self._aligned(text)):
            return aligned
        kinds = [cells.kind_of(cell) for cell in found]
        is_in_place = all(k < len(found) and kinds[k] != cells.TEXT for k in self._with_values)
        if is_in_place or len(found) == self._usual_width:
            return found + [""] * (width - len(found))
        raise ValueError(
            f"{self.path}, line {row.line} has {len(found)} cells for {width} columns, so they "
            "may have slipped. Mark a gap with an empty cell or NaN, or delete the row."
        )

    def _aligned(self, text: str) -> list[str] | None:
        """The cells, if each stands below just one name."""
        if self.layout.header is None:
            return None
        header, spans, end = self._head[self.layout.header.line - 1], [], 0
        for name in self.layout.names:
            start = header.find(name, end)
            end = start + len(name)
            spans.append((start, end))
        found = [""] * len(spans)
        for cell in re.finditer(r"\S+", text):
            under = [k for k, (a, b) in enumerate(spans) if a < cell.end() and cell.start() < b]
            if len(under) != 1 or found[under[0]] or "  " not in header:
                return None
            found[under[0]] = cell[0]
        return found


def _head_of(lines: Iterator[str]) -> list[str]:
    """Blank lines do not count, and settings as long as a whole protocol become blank."""
    head, room = [], _HEAD
    for line in lines:
        head.append(line if len(line) < _LONGEST_LINE else "\n")
        if (room := room - bool(line.strip())) == 0:
            break
    return head
