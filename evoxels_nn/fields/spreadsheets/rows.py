"""From the lines of a table to its cells. An odd row is skipped, completed or refused."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, compress, islice, repeat
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np

from evoxels_nn.fields.spreadsheets import cells
from evoxels_nn.fields.spreadsheets.damage import refusal
from evoxels_nn.fields.spreadsheets.layout import LONGEST_ROW, Layout, Row, with_joined_dates

_BLOCK = 1000  # lines; more would leave the processor's cache
_FOOT = 10  # rows at a block's end, among which a summary is sought
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert):?", re.I)
_NO_VALUE = re.compile(r"\0(?![ \t]*[-+]?\d)")


class Block(NamedTuple):
    lines: np.ndarray
    flat: list[str]  # row after row, since a list for each would cost more than parsing it
    width: int

    def cells(self, place: int) -> list[str]:
        return self.flat[place :: self.width]

    def row(self, index: int) -> Row:
        return Row(self.lines[index], self.flat[index * self.width : (index + 1) * self.width])

    def where(self, is_kept: np.ndarray) -> "Block":
        kept = compress(self.flat, np.repeat(is_kept, self.width).tolist())
        return Block(self.lines[is_kept], list(kept), self.width)


class Shape(NamedTuple):
    width: int  # the number of columns
    with_values: set[int]
    header: str  # its line


class RowParser:
    def __init__(self, path: Path, layout: Layout, shape: Shape) -> None:
        self._path, self._layout, self._shape = path, layout, shape
        self._usual_width = mode(len(row.cells) for row in layout.sample)

    def blocks(self, source: Iterator[str]) -> Iterator[Block]:
        first = self._layout.first_line
        rest = islice(source, first - 1, None)
        while lines := list(islice(rest, _BLOCK)):
            if "".join(lines).count('"') % 2:  # a quote goes on in the next lines
                lines += _up_to_a_quote(rest)
            block = self._regular(lines, first) or self._row_by_row(lines, first)
            self._check_for_summaries(block)
            if len(block.lines):
                yield block
            first += len(lines)

    def _regular(self, lines: list[str], first: int) -> Block | None:
        """The block, if all its rows are data and are as wide as one another."""
        delimiter, text = self._layout.delimiter, "".join(lines)
        if '"' in text or delimiter == " ":
            rows = self._parsed(lines, first)
            widths, flat = set(map(len, rows)), list(chain.from_iterable(rows))
        else:
            widths = {count + 1 for count in set(map(str.count, lines, repeat(delimiter)))}
            flat = text.removesuffix("\n").replace("\n", delimiter).split(delimiter)
        block = Block(np.arange(first, first + len(lines)), flat, max(widths))
        if len(widths) > 1 or len(flat) != block.width * len(lines):
            return None
        unnamed = range(self._shape.width, block.width)
        if block.width < self._shape.width or any(any(block.cells(k)) for k in unnamed):
            return None
        key = "\0" + "\0".join(block.cells(min(self._shape.with_values, default=0)))
        return None if _NO_VALUE.search(key) or "#" in "".join(block.cells(0)) else block

    def _parsed(self, lines: list[str], first: int) -> list[list[str]]:
        if self._layout.delimiter == " ":
            mended = map(with_joined_dates, lines) if self._layout.joins_dates else lines
            lines = [line.strip() for line in mended]
        reader = csv.reader(lines, delimiter=self._layout.delimiter, skipinitialspace=True)
        try:
            return list(reader)
        except csv.Error as error:
            raise refusal(self._path, first + reader.line_num - 1, f"{error}. Mend it") from None

    def _row_by_row(self, lines: list[str], first: int) -> Block:
        rows, line = self._parsed(lines, first), first
        key, width = min(self._shape.with_values, default=0), self._shape.width
        numbers, flat = [], []
        for found in rows:
            length = 1 if len(rows) == len(lines) else 1 + "".join(found).count("\n")
            self._check_quote(line, lines[line - first + 1 : line - first + length])
            is_plain = len(found) == width and found[key][:1].isdigit() and "#" not in found[0]
            if is_plain or not self._is_skipped(Row(line, found)):
                numbers.append(line)
                flat += (
                    found if is_plain else self._completed(Row(line, found), lines[line - first])
                )
            line += length
        if line < first + len(lines):
            raise refusal(self._path, first, "from here on, a quote is not closed. Close it")
        return Block(np.array(numbers, int), flat, width)

    def _check_quote(self, line: int, within: list[str]) -> None:
        for text in within:
            if '"' not in text and Row(0, text.split(self._layout.delimiter)).is_data:
                raise refusal(
                    self._path, line, "a quote opens and swallows the rows below. Close it"
                )

    def _is_skipped(self, row: Row) -> bool:
        header = self._layout.header.filled if self._layout.header else []
        is_heading = row.filled in (header, Row(0, self._layout.units).filled) and not row.is_data
        return row.is_note or row.is_comment or is_heading

    def _check_for_summaries(self, block: Block) -> None:
        for row in map(block.row, range(len(block.lines))[-_FOOT:]):
            if (word := next(filter(_SUMMARY.fullmatch, row.filled), None)) and row.values:
                raise refusal(self._path, row.line, f"{word!r} marks a summary. Delete the row")

    def _completed(self, row: Row, text: str) -> list[str]:
        """With one cell per column, if there is no doubt which is whose."""
        width, found = self._shape.width, row.cells
        if any(cell.strip() for cell in found[width:]):
            raise ValueError(
                f"{self._path}, line {row.line} has more cells than the "
                f"{'header' if self._layout.header else 'other rows'}. Name every column, and if "
                "commas mark decimals, separate the cells with semicolons."
            )
        if len(found) >= width:
            return found[:width]
        if self._layout.delimiter == " " and (aligned := self._aligned(text)):
            return aligned
        if len(found) == self._usual_width or self._has_its_values(found):
            return found + [""] * (width - len(found))
        raise ValueError(
            f"{self._path}, line {row.line} has {len(found)} cells for {width} columns, so they "
            "may have slipped. Mark a gap with an empty cell or NaN, or delete the row."
        )

    def _has_its_values(self, found: list[str]) -> bool:
        places = self._shape.with_values
        return all(k < len(found) and cells.kind_of(found[k]) != cells.TEXT for k in places)

    def _aligned(self, text: str) -> list[str] | None:
        """The cells, if each stands below just one name."""
        header, spans, end = self._shape.header, [], 0
        if "  " not in header:
            return None
        for name in self._layout.names:
            start = header.find(name, end)
            end = start + len(name)
            spans.append((start, end))
        found = [""] * len(spans)
        for cell in re.finditer(r"\S+", text):
            under = [k for k, (a, b) in enumerate(spans) if a < cell.end() and cell.start() < b]
            if len(under) != 1 or found[under[0]]:
                return None
            found[under[0]] = cell[0]
        return found


def _up_to_a_quote(lines: Iterator[str]) -> Iterator[str]:
    for line in islice(lines, LONGEST_ROW):
        yield line
        if line.count('"') % 2:
            return
