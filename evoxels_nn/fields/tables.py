"""Rows of results as aligned text or as CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from evoxels_nn.fields.atomic import write_text

Rows = Sequence[Mapping[str, Any]]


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
