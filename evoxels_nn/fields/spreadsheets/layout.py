"""Where a table begins, how its cells are parted and what its columns are called."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from statistics import mode
from typing import NamedTuple

from evoxels_nn.fields.spreadsheets.cells import EMPTY, NUMBERS, TEXT, VALUES, cleaned, kind_of
from evoxels_nn.fields.spreadsheets.names import is_time_unit, is_unit

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
LONGEST_ROW = 20  # lines, with line breaks in quotes
_SCORED = 100  # lines
_MARKS = "#~% "  # before a header


class Row(NamedTuple):
    line: int  # from 1
    cells: list[str]

    @property
    def values(self) -> set[int]:
        """The columns that hold a number, a clock time or a date."""
        return {k for k, cell in enumerate(self.cells) if kind_of(cell) in VALUES}

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]

    @property
    def is_comment(self) -> bool:
        """A spreadsheet's errors, such as #DIV/0!, are none, and nor is ~5."""
        first = self.cells[0].strip() if self.cells else ""
        return bool(re.match(r"#(?![A-Z/0]+[!?]?$)|[~%](?!\d)", first))

    @property
    def is_note(self) -> bool:
        """One cell of words. A row with another delimiter is none."""
        if len(filled := self.filled) != 1:
            return not filled
        is_row = Row(0, re.split("[\t;|,]", filled[0])).is_data
        return not (is_row or re.match(r"[-+.]?\d", cleaned(filled[0])))

    @property
    def is_data(self) -> bool:
        return len(self.values) > 1 and not self.is_comment

    @property
    def is_heading(self) -> bool:
        return len(self.filled) > 1 and not self.values and TEXT in map(kind_of, self.cells)


@dataclass
class Layout:
    delimiter: str
    first_line: int  # below the headings
    sample: list[Row]  # of the data
    header: Row | None = None
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    joins_dates: bool = False  # to their times, between which the delimiter stands
    remarks: list[str] = field(default_factory=list)  # on what was decided


def find(lines: list[str]) -> Layout | None:
    """From the first lines of a file. It is sought upwards, since settings may stand above it."""
    filled = [line for line in lines if line.strip()]
    scores = {delimiter: _score(filled, delimiter) for delimiter in DELIMITERS}
    delimiter = next(d for d, score in scores.items() if score >= 0.7 * max(scores.values()))
    rows = [row for row in _rows(lines, delimiter) if not row.is_note]
    first = _first_data(rows)
    if first is None:
        return None
    layout = _with_headings(rows, first, delimiter)
    above = [row.line for row in rows if row.line < layout.first_line - 1 and row.is_data]
    if above and any(0 in row.values for row in rows if row.line in above):
        layout.remarks.append(f"The numbers in lines {above[0]} to {above[-1]} count as settings.")
    if delimiter == " " and layout.header:
        _mend_spaces(layout, lines)
    return layout


def _score(lines: list[str], delimiter: str) -> float:
    """The rows of data that it gives. Later ones count more, and twice if a heading fits them."""
    last = lines[-_SCORED:]
    data = [row for row in _rows(last, delimiter) if row.is_data]
    if not data:
        return 0.0
    width = mode(len(row.filled) for row in data)
    fitting = (row for row in _rows(lines, delimiter) if len(row.filled) == width)
    is_headed = any(row.is_heading and not row.filled[0][0].isdigit() for row in fitting)
    return (1 + is_headed) * sum(0.8 ** (len(last) - row.line) for row in data)


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Each on its own, so that a stray quote in the settings swallows nothing."""
    number = 0
    while number < len(lines):
        ahead = lines[number : number + LONGEST_ROW]
        reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            cells, length = next(reader), reader.line_num
        except csv.Error:
            cells, length = ahead[0].rstrip("\n").split(delimiter), 1
        yield Row(number + 1, cells)
        number += length


def _first_data(rows: list[Row]) -> int | None:
    """The index of the first row of the last block of like rows, or of a far longer one above."""
    blocks: list[list[int]] = []
    is_parted = True
    for index, row in enumerate(rows):
        if row.is_heading:
            is_parted = True
        elif row.is_data:
            if is_parted and not (blocks and _are_alike(row, rows[blocks[-1][-1]])):
                blocks.append([])
            blocks[-1].append(index)
            is_parted = False
    if not blocks:
        return None
    tables = [block for block in blocks if len(block) >= 10 and 0 in rows[block[0]].values]
    longest = max(tables, key=len, default=blocks[-1])
    return (longest if len(longest) > 3 * len(blocks[-1]) else blocks[-1])[0]


def _are_alike(row: Row, other: Row) -> bool:
    """Whether they belong to one table, though words part them."""
    pairs = zip_longest(map(kind_of, row.cells), map(kind_of, other.cells), fillvalue=TEXT)
    return all(a == b or EMPTY in (a, b) for a, b in pairs)


def _with_headings(rows: list[Row], first: int, delimiter: str) -> Layout:
    later = [row for row in rows[first:] if row.is_data]
    width = mode(len(row.cells) for row in later)
    usual = set.intersection(*(row.values for row in later[-3:]))
    above = next((k for k in range(first - 1, -1, -1) if rows[k].is_heading), None)
    if above is None or len(_names(rows[above])) < width / 2:
        return _without_words(rows, first, delimiter, usual)
    header, units, start = rows[above], None, above + 1
    if above and rows[above - 1].is_heading and _are_units(header, rows[above - 1]):
        header, units = rows[above - 1], header
    elif _are_units(rows[start], header):  # with a 1 for no unit
        units, start = rows[start], start + 1
    sample = [row for row in rows[start:] if not (row.is_heading or row.is_comment)]
    first_line = (units or header).line + 1
    return Layout(
        delimiter, first_line, sample, header, _names(header), units.cells if units else []
    )


def _without_words(rows: list[Row], first: int, delimiter: str, usual: set[int]) -> Layout:
    """There is no header, or one in which numbers are names."""
    width = len(rows[first].cells)
    while first and len(rows[first - 1].cells) == width and 0 in rows[first - 1].values:
        first -= 1  # a row with a gap, or a damaged one
    if first and len(rows[first - 1].cells) == width and not rows[first - 1].is_comment:
        first -= kind_of(rows[first - 1].cells[0]) == TEXT and 0 in usual
    top, sample = rows[first], [row for row in rows[first:] if not row.is_comment]
    layout = Layout(delimiter, top.line, sample)
    is_named = 0 in usual and kind_of(top.cells[0]) == TEXT and not re.search(r"\d", top.cells[0])
    if len(sample) > 1 and (is_named or _numbers_the_columns(top, sample[1:])):
        layout = Layout(delimiter, top.line + 1, sample[1:], top, _names(top))
        if not is_named:
            layout.remarks.append(f"Line {top.line} numbers the columns, as pandas writes it.")
    return layout


def _numbers_the_columns(top: Row, below: Sequence[Row]) -> bool:
    """Whether it counts 0, 1, …, above a column whose cells all have decimals."""
    if top.filled != [str(k) for k in range(len(top.filled))]:
        return False
    columns = zip(*(row.cells for row in below), strict=False)
    has_decimals = (all("." in c and kind_of(c) == NUMBERS for c in cells) for cells in columns)
    return not top.cells[0].strip() or any(has_decimals)


def _names(header: Row) -> list[str]:
    names = [" ".join(cell.strip("\ufeff\u200b\0").split()) for cell in header.cells]
    if names[0] in ("#", "%") and len(names) > 1 and header.cells[1][:1].isalpha():
        return names  # `_mend_spaces` tells a comment's mark from a column of that name
    return [names[0].lstrip(_MARKS) or names[0], *names[1:]]


def _are_units(row: Row, header: Row) -> bool:
    pairs = zip(row.cells, header.cells, strict=False)
    if any(is_time_unit(unit) and name.strip() for unit, name in pairs) and not row.is_data:
        return True
    return len(row.filled) <= len(header.filled) and all(map(is_unit, row.filled))


def _mend_spaces(layout: Layout, lines: list[str]) -> None:
    """Where spaces part the cells, they may also stand within names and dates."""
    assert layout.header is not None
    width = mode(len(row.filled) for row in layout.sample)
    text = lines[layout.header.line - 1].strip().lstrip(_MARKS)
    quoted = [name for name in layout.names if name.strip(_MARKS)]
    with_units = re.findall(r"\S+(?: [(\[/] ?\S+)*", text)
    ways = quoted, re.split(r"\s{2,}", text), with_units
    layout.names = next((names for names in ways if len(names) == width), quoted)
    layout.units = [unit for unit in layout.units if unit.strip(_MARKS)]
    if len(layout.names) < width:
        joined = [with_joined_dates(line) for line in lines]
        sample = [r for r in _rows(joined, " ") if r.line >= layout.first_line and r.is_data]
        if len(sample[0].filled) == len(layout.names):
            layout.sample, layout.joins_dates = sample, True


def with_joined_dates(line: str) -> str:
    return re.sub(r"(\d[-/.]\d+[-/.]\d+) (?=\d+:\d)", r"\1T", line)
