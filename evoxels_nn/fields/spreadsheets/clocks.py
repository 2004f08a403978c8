"""Clock times and dates, as seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from evoxels_nn.fields.spreadsheets.damage import DamagedCell

DAY = 86400.0
_TIME = r"(\d+):([0-5]?\d)(?::([0-5]?\d))?([.,]\d+)?(?: ?([AaPp])\.?[Mm]\.?)?"
_MONTH = r"[A-Za-z]{3,9}\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    rf"|\d\d?[- ]{_MONTH}[- ]\d\d(?:\d\d)?|{_MONTH} \d\d?,? \d{{4}}"
)
CLOCK = re.compile(rf"(?:(\d+)(?: ?d(?:ays?)?,? +|\.))?{_TIME}")
DATE = re.compile(rf"({_DAY})(?:(?:T|,? +){_TIME} ?(Z|UTC|[-+][01]\d:?[0-5]\d)?)?")
_ORDERS = [
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(f"%d{mark}%m{mark}{year}" for mark in "-/." for year in ("%Y", "%y")),
    *(f"%m{mark}%d{mark}{year}" for mark in "-/" for year in ("%Y", "%y")),
    *(
        f"%d{mark}{name}{mark}{year}"
        for mark in "- "
        for name in ("%b", "%B")
        for year in ("%Y", "%y")
    ),
    *(f"{name} %d{mark} %Y" for name in ("%b", "%B") for mark in (",", "")),
]


def _parts(pattern: re.Pattern[str], cells: Sequence[str], example: str) -> list[Sequence[str]]:
    """Each group of the pattern, for all cells. One that is absent is `None`."""
    lines = re.compile(rf"^[ \t]*(?:{pattern.pattern})[ \t]*$", re.MULTILINE)
    text = "\n".join(cells)
    found, period = (
        lines.split(text),
        pattern.groups + 1,
    )  # one flat list is far quicker than tuples
    if len(found) != period * len(cells) + 1 or text.count("\n") >= len(cells):
        place = next(k for k, cell in enumerate(cells) if not lines.fullmatch(cell))
        raise DamagedCell(place, f"is not a time like the others. Write one such as {example}")
    return [found[group::period] for group in range(1, period)]


def _floats(texts: Sequence[str]) -> np.ndarray:
    """An absent one is 0. Few differ, so each is converted once."""
    values = {text: float(text.replace(",", ".")) if text else 0.0 for text in set(texts)}
    return np.fromiter(map(values.__getitem__, texts), float, len(texts))


def _seconds(parts: Sequence[Sequence[str]]) -> np.ndarray:
    hours, minutes, seconds, fractions = map(_floats, parts[:4])
    if any(parts[4]):
        halves = np.array([(half or "").lower() for half in parts[4]])
        hours = np.where(halves == "", hours, hours % 12 + 12 * (halves == "p"))
    return 3600 * hours + 60 * minutes + seconds + fractions


class Clocks:
    """Reads durations and times of day, such as 2d 01:30:00.5 or 1:30 PM.

    `hint` is the column's name and unit, which may say whether 12:30 counts hours or minutes.
    """

    def __init__(self, hint: str) -> None:
        self._counts_minutes = bool(re.search(r"(?<![a-z:])(m|mm|min):s", hint, re.IGNORECASE))
        self._counts_hours = bool(re.search(r"h:m", hint, re.IGNORECASE))

    def __call__(self, cells: Sequence[str]) -> np.ndarray:
        days, *parts = _parts(CLOCK, cells, "01:30:00")
        seconds = DAY * _floats(days) + _seconds(parts)
        for place in [] if all(parts[2]) else [k for k, x in enumerate(parts[2]) if not x]:
            first, second, _, fraction, half = (part[place] for part in parts)
            if self._counts_minutes or fraction:
                seconds[place] = 60 * int(first) + int(second) + _floats([fraction])[0]
            elif not (self._counts_hours or half or days[place]):
                raise DamagedCell(
                    place,
                    "may count hours or minutes. Add (h:mm) or (mm:ss) to the column's name, or "
                    "write times such as 01:30:00",
                )
        return seconds

    def finished(self, seconds: np.ndarray) -> np.ndarray:
        """A time of day goes on past midnight."""
        is_midnight = (seconds[:-1] >= DAY - 3600) & (seconds[:-1] < DAY) & (seconds[1:] < 3600)
        return seconds + DAY * np.cumsum([0, *is_midnight])


class Dates:
    """Reads dates with or without a time, as seconds after the table's `first`.

    Whether the day or the month leads shows only in the end. Until then, a row is the number of
    its day among those seen, and its seconds into that day.
    """

    def __init__(self, first: str) -> None:
        self._days: dict[str, int] = {}
        self._orders = _ORDERS
        self._origin = self([first])

    def __call__(self, cells: Sequence[str]) -> np.ndarray:
        days, *parts, zones = _parts(DATE, cells, "2024-03-05 09:00:00")
        for day in [day for day in dict.fromkeys(days) if day not in self._days]:
            self._days[day] = len(self._days)
            self._orders = [order for order in self._orders if _ordinal(day, order)]
            if not self._orders:
                fault = "is not a date like the others. Write one such as 2024-03-05"
                raise DamagedCell(days.index(day), fault)
        offsets = {zone: _offset(zone) for zone in set(zones)}
        seconds = _seconds(parts) - np.fromiter(map(offsets.__getitem__, zones), float)
        return np.stack([np.fromiter(map(self._days.__getitem__, days), float), seconds], 1)

    def finished(self, rows: np.ndarray) -> np.ndarray:
        rows, readings = np.concatenate([self._origin, rows]), []
        for order in self._orders:
            days = np.array([_ordinal(day, order) for day in self._days])[rows[:, 0].astype(int)]
            readings.append((DAY * (days - days[0]) + (rows[:, 1] - rows[0, 1]))[1:].round(9))
        readings = [x for x in readings if (np.diff(x) >= 0).all()] or readings[:1]
        if differing := np.flatnonzero(readings[0] != readings[-1]).tolist():
            raise DamagedCell(
                differing[0],
                "may have the day or the month first. Choose a column of elapsed time with time=, "
                "or write dates such as 2024-03-05",
            )
        return readings[0]


def _ordinal(day: str, order: str) -> int:
    with suppress(ValueError):
        return datetime.strptime(day, order).toordinal()
    return 0


def _offset(zone: str | None) -> float:
    if zone in (None, "Z", "UTC"):
        return 0.0
    return (datetime.strptime(str(zone), "%z").utcoffset() or timedelta()).total_seconds()
