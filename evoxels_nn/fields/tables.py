"""Rows of results as aligned text or as CSV."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from evoxels_nn.fields.atomic import write_text

Rows = Sequence[Mapping[str, Any]]


def to_digits_of(error: float, *values: float) -> list[str]:
    """Each value, rounded to the place of the error's second digit.

    >>> to_digits_of(432.1, 221.96, 432.1), to_digits_of(3.1e-15, 2.5123e-13)
    (['220', '430'], ['2.512e-13'])
    """
    if not 0 < error < math.inf:
        return [f"{value:.4g}" for value in values]
    size = max((abs(value) for value in values if math.isfinite(value)), default=0.0) or error
    first = math.floor(math.log10(size))
    last = min(max(math.floor(math.log10(float(f"{error:.2g}"))) - 1, first - 6), first)
    if -5 < first < 6:
        return [f"{round(value, -last) + 0.0:.{max(-last, 0)}f}" for value in values]
    return [
        f"{value / 10.0**first:.{first - last}f}e{first:+03d}"
        if math.isfinite(value)
        else str(value)
        for value in values
    ]


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def as_text(rows: Rows) -> str:
    columns = _columns(rows)
    cells = [columns] + [[str(row.get(name, "")) for name in columns] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def _plain(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell


def write_csv(path: str | Path, rows: Rows) -> None:
    columns, text = _columns(rows), io.StringIO()
    lines = [columns] + [[row.get(name, "") for name in columns] for row in rows]
    csv.writer(text).writerows([_plain(cell) for cell in line] for line in lines)
    write_text(path, text.getvalue())


def describe_grid(
    shape: Sequence[int], spacing: Sequence[float], unit: str | None, axes: str | None = None
) -> dict[str, str]:
    names = f" ({', '.join(axes)})" if axes else ""
    return {
        "shape": " × ".join(map(str, shape)) + names,
        "spacing": f"{' × '.join(f'{h:g}' for h in spacing)} {unit or '(no unit given)'}",
    }


def as_lines(lines: dict[str, str]) -> str:
    width = max(map(len, lines)) + 2
    return "\n".join(name.ljust(width) + text for name, text in lines.items())
