"""Measured values against time, from a table."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import torch

from evoxels_nn.fields.spreadsheets import Table
from evoxels_nn.training.sources.arrays import part_of
from evoxels_nn.training.sources.trajectory import Request, Trajectory

SUFFIXES = (".csv", ".tsv", ".txt")
_TIME_NAMES = (r"(?i:^(time|zeit|temps|tiempo)(?![a-z]))", r"(?i:(?<![a-z])time(?![a-z]))", r"^t\b")


def read(path: Path, request: Request) -> Trajectory:
    """Time is the column that is named so, or else the first. The others are the channels."""
    table = Table(path)
    named = (name for like in _TIME_NAMES for name in table.names if re.search(like, name))
    time = next(named, table.names[0])
    others = [name for name in table.names if name != time]
    names = request.chosen(others) if request.fields else list(filter(table.has_numbers, others))
    if not names:
        raise ValueError(f"{path} has no column of numbers beside {time!r}. Add the values.")
    times = table.numbers(time, may_lack=False)
    values = torch.from_numpy(np.stack([table.numbers(name) for name in names], 1))
    if len(falls := np.flatnonzero(np.diff(times) <= 0)):
        raise ValueError(
            f"{path}, line {table.lines[falls[0] + 1]}: the times in {time!r} do not rise. Sort "
            "the rows, drop repeats, or name the column of times 'time'."
        )
    frames = partial(part_of, values.to(torch.get_default_dtype()))
    return Trajectory(times, (len(names),), frames, channels=names)
