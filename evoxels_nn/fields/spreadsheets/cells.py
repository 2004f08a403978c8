"""What a cell holds, and the numbers in a column of them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from evoxels_nn.fields.spreadsheets.clocks import CLOCK, DATE
from evoxels_nn.fields.spreadsheets.damage import DamagedCell

EMPTY, TEXT, NUMBERS, CLOCKS, DATES = "empty", "text", "numbers", "clock times", "dates"
VALUES = (NUMBERS, CLOCKS, DATES)
MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

_MISSING = {"", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "#nv", "null", "none"}
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d{3})*([.,]\d+)?|\d+\.|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_WITH_UNIT = re.compile(r"(.*\d) ?((?:[^\W\d_]|[%°/·]){1,6})")
_NEARLY_A_NUMBER = re.compile(r"[(+-]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\D{0,8}")


def cleaned(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    cell = " ".join(cell.strip("\ufeff\u200b\x1a\0").split())
    cell = re.sub(r"^'(?=[-+\d])|^=\"(.*)\"$", lambda match: match[1] or "", cell)  # kept as text
    return re.sub("[ '’]", "", cell) if _GROUPED.fullmatch(cell) else cell


def split_unit(cell: str) -> tuple[str, str]:
    """Of a clean cell such as "3.9 V"."""
    match = _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and _NUMBER.fullmatch(match[1]) else (cell, "")


@lru_cache(2**12)
def kind_of(cell: str) -> str:
    cell = cleaned(cell)
    if cell.lower() in _MISSING:
        return EMPTY
    if _NUMBER.fullmatch(cell):
        return NUMBERS
    if CLOCK.fullmatch(cell):
        return CLOCKS
    if DATE.fullmatch(cell):
        return DATES
    return NUMBERS if " " in cell and split_unit(cell)[1] else TEXT


def kind_of_column(cells: Sequence[str]) -> str:
    """Numbers in brackets count too, and a few damaged cells do not, so that they get named."""
    kinds = [NUMBERS if _is_nearly_a_number(cell) else kind_of(cell) for cell in cells]
    commonest = max(VALUES, key=kinds.count)
    if 2 * kinds.count(commonest) >= kinds.count(TEXT) and commonest in kinds:
        return commonest
    return TEXT if TEXT in kinds else EMPTY


def _is_nearly_a_number(cell: str) -> bool:
    return kind_of(cell) == TEXT and bool(_NEARLY_A_NUMBER.fullmatch(cleaned(cell)))


def certain_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of these leave no doubt about."""
    marks = [mark for cell in cells if (mark := _certain_mark(split_unit(cleaned(cell))[0]))]
    return max(".,", key=marks.count) if marks else None


def _certain_mark(cell: str) -> str | None:
    if not _NUMBER.fullmatch(cell) or MAY_BE_THOUSANDS.fullmatch(cell):
        return None
    marks = re.findall("[.,]", cell)
    if len(marks) > 1 and len(set(marks)) == 1:  # they group thousands
        return "." if marks[0] == "," else ","
    return marks[-1] if marks else None


@dataclass(frozen=True)
class Numbers:
    """Reads cells with this decimal `mark`, which may end in this `unit`. A gap becomes NaN."""

    mark: str
    unit: str = ""

    def __call__(self, cells: Sequence[str]) -> np.ndarray:
        with suppress(ValueError):
            return self._at_once(cells)
        return np.array([self._one(place, cell) for place, cell in enumerate(cells)])

    def _at_once(self, cells: Sequence[str]) -> np.ndarray:
        text = "".join(cells)
        if "_" in text or (self.mark == "," and "." in text):  # which `float` would take
            raise ValueError
        if self.mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        if "" in cells:
            cells = [cell or "nan" for cell in cells]
        values = np.fromiter(map(float, cells), float)
        if np.isinf(values).any():
            raise ValueError
        return values

    def _one(self, place: int, cell: str) -> float:
        cell = cleaned(cell)
        if cell.lower() in _MISSING:
            return np.nan
        number, grouping = cell.removesuffix(self.unit).rstrip(), "." if self.mark == "," else ","
        form = rf"[-+]?([1-9]\d{{0,2}}(\{grouping}\d{{3}})+|\d*)(\{self.mark}\d*)?([eE][-+]?\d+)?"
        if _NUMBER.fullmatch(number) and re.fullmatch(form, number):
            value = float(number.replace(grouping, "").replace(",", "."))
            if np.isfinite(value):
                return value
        raise DamagedCell(
            place, f"is not a number like the others. Write one such as 0{self.mark}5"
        )
