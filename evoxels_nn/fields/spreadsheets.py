"""Columns of numbers, from CSV as spreadsheets and instruments save it."""

import csv
import re
from pathlib import Path

import numpy as np

from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.text import decode

Row = tuple[int, list[str]]  # a line number and its cells
_DELIMITERS = "\t;|, "
_MISSING = {"", "-", "–", "—", "nan", "na", "n/a", "#n/a", "#nv", "null", "none"}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d{3})*([.,]\d+)?|\d+\.|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Table:
    """The rows from the first that holds two numbers on. Titles, units and comments are skipped."""

    def __init__(self, path: Path) -> None:
        try:
            text = decode(path.read_bytes(), str(path))
        except UnicodeDecodeError:
            raise ValueError(f"{path} is in an unknown encoding. Save it as UTF-8.") from None
        self._path, self._delimiter = path, max(_DELIMITERS, key=lambda d: _fitness(text, d))
        rows = _rows(text, self._delimiter)
        first = next((k for k, (_, cells) in enumerate(rows) if _count(cells) > 1), None)
        if first is None:
            raise ValueError(
                f"{path} has no row with two numbers. Give a column of times and one of values, "
                "as plain numbers without units or dates."
            )
        header = _header(rows[:first], rows[first][1])
        self._rows = [row for row in rows[first:] if _is_data(row[1], header)]
        self.lines = [line for line, _ in self._rows]
        self._columns = self._named(header)
        self.names = list(self._columns)

    def _named(self, header: list[str] | None) -> dict[str, int]:
        used = sorted({k for _, cells in self._rows for k, cell in enumerate(cells) if cell})
        if header is None:
            return {f"column {k + 1}": k for k in used}
        if used[-1] >= len(header):
            line = next(line for line, cells in self._rows if len(cells) > len(header))
            raise ValueError(
                f"{self._path}, line {line} has more cells than the header. Name every column, "
                "and if commas mark decimals, separate the cells with semicolons."
            )
        names = [header[k] for k in used if header[k]]  # pandas leaves its index unnamed
        if len(set(names)) < len(names):
            raise ValueError(f"{self._path} has the columns {names}. Give each its own name.")
        return {name: header.index(name) for name in names}

    def _cells(self, name: str) -> list[str]:
        k = self._columns[name]
        return [cells[k] if k < len(cells) else "" for _, cells in self._rows]

    def has_numbers(self, name: str) -> bool:
        """Also if they have units or brackets, for `numbers` to refuse."""
        number = r"[(+-]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\D*"
        return any(re.fullmatch(number, cell) for cell in self._cells(name))

    def numbers(self, name: str, may_lack: bool = True) -> np.ndarray:
        """NaN stands for an empty cell."""
        values, mark = [], self._decimal_mark(name)
        grouping = re.escape("." if mark == "," else ",")
        form = rf"[-+]?([1-9]\d{{0,2}}({grouping}\d{{3}})+|\d*)(\{mark}\d*)?([eE][-+]?\d+)?"
        for line, cell in zip(self.lines, self._cells(name), strict=True):
            if may_lack and cell.lower() in _MISSING:
                values.append(np.nan)
            elif _NUMBER.fullmatch(cell) and re.fullmatch(form, cell):
                values.append(float(re.sub(grouping, "", cell).replace(",", ".")))
            else:
                raise ValueError(
                    f"{self._path}, line {line}: {cell!r} in {name!r} is not a number like the "
                    f"others. Write one such as 0{mark}5, without a unit, or delete the row."
                )
        return np.array(values)

    def _decimal_mark(self, name: str) -> str:
        """The column itself decides, then the other columns, and then the delimiter."""
        own = self._cells(name)
        for cells in (own, [cell for _, row in self._rows for cell in row]):
            if marks := [mark for mark in map(_certain_mark, cells) if mark]:
                return max(".,", key=marks.count)
        example = next(filter(_MAY_BE_THOUSANDS.fullmatch, own), None)
        if example is None or ("." in example and self._delimiter != ";"):
            return "."
        if "," in example and self._delimiter == ",":
            raise ValueError(
                f"{self._path}: in {name!r}, {example!r} may hold decimals or thousands. Save it "
                "with decimal points, and without separators of thousands."
            )
        message = f"{self._path}: in {name!r}, {example!r} is read as {example.replace(',', '.')}."
        warn_of_assumption(f"{message} If it is in thousands, remove the mark.")
        return example[-4]


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(text.splitlines(keepends=True), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_cleaned(cell) for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    return [row for row in rows if row[1]]


def _cleaned(cell: str) -> str:
    cell = " ".join(cell.replace("−", "-").strip("\ufeff\u200b\x1a").split())
    cell = re.sub(r"^'(?=[-+\d])|^=\"(.*)\"$", lambda match: match[1] or "", cell)  # kept as text
    return re.sub("[ '’]", "", cell) if _GROUPED.fullmatch(cell) else cell


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, are not."""
    return cells[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?", cells[0])


def _count(cells: list[str]) -> int:
    return 0 if _is_comment(cells) else sum(bool(_NUMBER.fullmatch(c)) for c in cells)


def _fitness(text: str, delimiter: str) -> float:
    rows = [cells for _, cells in _rows(text[: 2**18], delimiter)]
    return sum(_count(cells) / sum(map(bool, cells)) for cells in rows if _count(cells) > 1)


def _header(above: list[Row], first: list[str]) -> list[str] | None:
    """Of the rows of words just above the numbers, the widest. Units may follow it."""
    candidates: list[list[str]] = []
    for _, cells in reversed(above):
        if cells[0].startswith("#"):  # as NumPy writes a header
            cells = [cells[0].lstrip("# "), *cells[1:]][cells[0] == "#" :]
        if sum(map(bool, cells)) > 1 and not _count(cells) and len(candidates) < 2:
            candidates.append(cells)
        elif candidates:
            break
    fitting = [cells for cells in reversed(candidates) if len(cells) == len(first)]
    return max(fitting or candidates, key=lambda cells: sum(map(bool, cells)), default=None)


def _is_data(cells: list[str], header: list[str] | None) -> bool:
    """Other rows are comments, notes of one cell, or the header again."""
    is_note = len(cells) == 1 and not cells[0][:1].isdigit()
    return not (is_note or cells == header or _is_comment(cells))


def _certain_mark(cell: str) -> str | None:
    if not _NUMBER.fullmatch(cell) or _MAY_BE_THOUSANDS.fullmatch(cell):
        return None
    marks = re.findall("[.,]", cell)
    if len(marks) > 1 and len(set(marks)) == 1:  # they group thousands
        return "." if marks[0] == "," else ","
    return marks[-1] if marks else None
