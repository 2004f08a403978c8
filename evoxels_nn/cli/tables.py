"""The options that read a table, and the lines that say how it was read."""

import argparse
from pathlib import Path

import numpy as np

from evoxels_nn.cli.parser import Parser
from evoxels_nn.fields.spreadsheets import curve as curves
from evoxels_nn.fields.spreadsheets.layout import DELIMITERS
from evoxels_nn.fields.spreadsheets.table import Table
from evoxels_nn.fields.tables import as_lines, as_text

_ENCODINGS = {"utf-8-sig": "UTF-8", "cp1252": "Windows-1252"}


def add_table_options(parser: Parser) -> None:
    add = parser.add_argument_group("reading a table").add_argument
    add("--time", metavar="COLUMN", help="the column of times, unless that is plain")
    add("--fields", nargs="+", metavar="COLUMN", help="the columns to read; by default all numbers")
    add("--rows", nargs="+", metavar="COLUMN=VALUE", help="such as 'cycle number=2', or 'Step=2,3'")


def show(path: Path, options: argparse.Namespace) -> None:
    """The columns come first, since they help to mend a refusal."""
    table = Table(path, options.dataset)
    layout = table.layout
    encoding = _ENCODINGS.get(table.encoding, table.encoding.upper())
    lines = {
        "table": f"{encoding} text, parted by {DELIMITERS[layout.delimiter]}",
        "names": f"in line {layout.header.line}" if layout.header else "none",
        "rows": f"from line {layout.sample[0].line} on",
    }
    columns = [
        {"column": column.name}
        | ({"unit": column.unit} if layout.units else {})
        | {"holds": column.kind, "first": "".join(column.sample[:1]).strip()[:30]}
        for column in table.columns.values()
    ]
    print(f"{as_lines(lines)}\n\n{as_text(columns)}\n", flush=True)
    curve = curves.read(table, options.fields, options.time, _rows(options.rows or []))
    times = curve.times
    lines = {"time": f"{curve.time_label}: {len(times)} times, from {times[0]:g} to {times[-1]:g}"}
    print(as_lines(lines), *curve.remarks, sep="\n", end="\n\n")
    print(as_text([_range(c.name, x) for c, x in zip(curve.columns, curve.values.T, strict=True)]))


def _rows(conditions: list[str]) -> dict[str, list[str]]:
    if wrong := [text for text in conditions if "=" not in text]:
        raise ValueError(f"--rows takes COLUMN=VALUE, got {wrong[0]!r}. Quote a name with spaces.")
    pairs = (text.rsplit("=", 1) for text in conditions)
    return {name: value.split(",") for name, value in pairs}


def _range(name: str, values: np.ndarray) -> dict[str, object]:
    known = values[~np.isnan(values)]
    ends = {"least": f"{known.min():g}", "most": f"{known.max():g}"} if len(known) else {}
    return {"field": name} | ends | {"empty cells": len(values) - len(known)}
