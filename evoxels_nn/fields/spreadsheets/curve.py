"""Measured values against time: which column is the time, and which rows count."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.spreadsheets import cells
from evoxels_nn.fields.spreadsheets.damage import DamagedCell
from evoxels_nn.fields.spreadsheets.names import Clock, clock_of, is_counter
from evoxels_nn.fields.spreadsheets.selection import Selection
from evoxels_nn.fields.spreadsheets.table import Column, Table

_MANY_REPEATS = 0.3  # of the rows


@dataclass
class Curve:
    time: Column
    columns: list[Column]
    times: np.ndarray
    values: np.ndarray  # (time, column), with NaN for an empty cell
    remarks: list[str] = field(default_factory=list)  # on what was decided

    @property
    def time_label(self) -> str:
        unit = "s" if self.time.kind in (cells.CLOCKS, cells.DATES) else self.time.unit
        return f"{self.time.name} ({unit})" if unit else self.time.name


def read(
    table: Table,
    fields: Sequence[str] | None = None,
    time: str | None = None,
    rows: Mapping[str, Any] | None = None,
    dtype: Any = np.float64,
) -> Curve:
    """Without `fields`, all columns of numbers beside the time."""
    chosen = [table.column(name) for name in fields or ()]
    groups = [[table.column(time)]] if time is not None else _candidates(table, chosen)
    for clocks in groups:
        numeric = [c for c in table.columns.values() if c.kind == cells.NUMBERS]
        columns = chosen or [column for column in numeric if column is not clocks[0]]
        selection = Selection(table, rows or {})
        lines, times, values = _gather(table, selection, clocks, columns, dtype)
        advancing = [k for k, t in enumerate(times) if (np.diff(t) >= 0).all() and t[-1] > t[0]]
        if advancing[:1] == [0] or clocks is groups[-1] or _clock_of(clocks[0]) == Clock.TEST:
            break
    if not all(_are_one_clock(times[0], times[k]) for k in advancing) or advancing[:1] > [0]:
        raise _no_plain_time(table, [clocks[k] for k in advancing])
    _check_rising(table, clocks[0], times[0], lines, is_told=time is not None)
    if not columns:
        raise ValueError(
            f"{table.path} has no column of numbers beside {clocks[0].name!r}. Add one."
        )
    curve = Curve(clocks[0], columns, times[0], values, list(table.layout.remarks))
    if time is None:
        curve.remarks.append(f"The time is the column {clocks[0].name!r}.")
    if time is None and _clock_of(clocks[0]) == Clock.CALENDAR and clocks[0].kind == cells.NUMBERS:
        warn_of_assumption(
            f"{table.path}: {clocks[0].name!r} holds plain numbers, which stay in their unit. A "
            "spreadsheet's are days. Confirm that with time=, or save them as dates."
        )
    selection.check_is_one_stretch()
    _drop_repeats(table, curve, lines)
    return curve


def _clock_of(column: Column) -> Clock | None:
    if column.kind == cells.DATES:
        return Clock.CALENDAR
    named = clock_of(column.name, column.unit)
    if column.kind == cells.CLOCKS and named is None:
        return Clock.PART
    is_garbled = column.kind == cells.TEXT and any(map(str.isdigit, "".join(column.sample)))
    return named if column.kind in cells.VALUES or is_garbled else None


def _candidates(table: Table, chosen: list[Column]) -> list[list[Column]]:
    """Columns that may be the time, in groups of which the first is the likeliest."""
    columns = [column for column in table.columns.values() if column not in chosen]
    groups = [[column for column in columns if _clock_of(column) == clock] for clock in Clock]
    if any(groups):
        return [group for group in groups if group]
    numeric = [column for column in table.columns.values() if column.kind == cells.NUMBERS]
    rising = [column for column in numeric if _steps(table, column).min(initial=1) > 0]
    if not numeric or numeric[0] in chosen:
        raise _no_plain_time(table, [column for column in rising if column not in chosen])
    first, *others = numeric
    counts = is_counter(first.name) or set(_steps(table, first)) == {1}
    has_rival = any(column in rising and column not in chosen for column in others)
    if len(others) > 1 and ((counts and has_rival) or np.median(_steps(table, first)) == 0):
        raise _no_plain_time(table, rising)
    return [[first]]


def _steps(table: Table, column: Column) -> np.ndarray:
    """From row to row, at the table's start."""
    try:
        return np.diff(table.reader(column)(column.sample))
    except DamagedCell:
        return np.array([np.nan])


def _no_plain_time(table: Table, candidates: Sequence[Column]) -> ValueError:
    names = [column.name for column in candidates] or list(table.columns)
    return ValueError(
        f"{table.path}: it is not plain which column is the time. Name it with time=, as one of "
        f"{', '.join(map(repr, names))}."
    )


def _are_one_clock(first: np.ndarray, other: np.ndarray) -> bool:
    """As seconds beside hours are, up to their rounding."""
    a, b = ((t - t[0]) / (t[-1] - t[0] or 1) for t in (first, other))
    return bool(np.abs(a - b).max() < 5e-3)


def _gather(
    table: Table, selection: Selection, clocks: list[Column], columns: list[Column], dtype: Any
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The lines of the chosen rows, their times on each clock, and their values."""
    wanted = list({column.name: column for column in (*clocks, *columns)}.values())
    readers = {column.name: table.reader(column) for column in wanted}
    parts: dict[str, list[np.ndarray]] = {column.name: [] for column in wanted}
    numbers = []
    for block in selection.blocks():
        numbers.append(block.lines)
        for column in wanted:
            found = table.values(block, column, readers[column.name])
            is_exact = column in clocks or column.kind != cells.NUMBERS
            parts[column.name].append(found if is_exact else found.astype(dtype))
    lines, whole = np.concatenate(numbers), {}
    for name, reader in readers.items():
        whole[name] = np.concatenate(parts.pop(name))
        try:
            whole[name] = getattr(reader, "finished", np.asarray)(whole[name])
        except DamagedCell as damage:
            raise table.refusal(
                lines[damage.place], f"the cell in {name!r} {damage.fault}"
            ) from None
    values = np.empty((len(lines), len(columns)), dtype)
    for place, column in enumerate(columns):
        values[:, place] = whole[column.name]
    for clock in clocks:
        if len(gaps := np.flatnonzero(np.isnan(whole[clock.name]))):
            fault = f"there is no time in {clock.name!r}. Fill it in, or delete the row"
            raise table.refusal(lines[gaps[0]], fault)
    return lines, [whole[clock.name] for clock in clocks], values


def _check_rising(
    table: Table, clock: Column, times: np.ndarray, lines: np.ndarray, is_told: bool
) -> None:
    if len(falls := np.flatnonzero(np.diff(times) < 0)):
        others = [c.name for c in table.columns.values() if _clock_of(c) is not None and c != clock]
        choice = f" as one of {', '.join(map(repr, others))}" if others else ""
        before, after = times[falls[0] : falls[0] + 2]
        raise table.refusal(
            lines[falls[0] + 1],
            f"the times in {clock.name!r} fall, from {before:g} to {after:g}. Pick one cycle or "
            f"step with rows=, sort the rows, or name the time with time={choice}",
        )
    if len(times) > 1 and times[0] == times[-1]:
        raise _no_plain_time(
            table, [c for c in table.columns.values() if c != clock or not is_told]
        )


def _drop_repeats(table: Table, curve: Curve, lines: np.ndarray) -> None:
    """Cyclers write the end of a step and the start of the next at one time."""
    is_last = np.append(np.diff(curve.times) > 0, True)
    if is_last.all():
        return
    count, first = int((~is_last).sum()), lines[np.argmin(is_last)]
    remark = (
        f"Of rows with the same time, the last is kept: {count} left out, from line {first} on."
    )
    curve.remarks.append(remark)
    if count > max(_MANY_REPEATS * len(lines), 2):
        warn_of_assumption(
            f"{table.path}: {remark} If a column has finer times, name it with time=."
        )
    curve.times, curve.values = curve.times[is_last], curve.values[is_last]
