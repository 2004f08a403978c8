"""Measured values against time, from a table."""

from functools import partial
from pathlib import Path

import torch
from lightning.pytorch.utilities import rank_zero_info

from evoxels_nn.fields.spreadsheets import curve as curves
from evoxels_nn.fields.spreadsheets.table import Table
from evoxels_nn.training.sources.arrays import part_of
from evoxels_nn.training.sources.trajectory import Request, Trajectory


def read(path: Path, request: Request) -> Trajectory:
    """What the table leaves open is said through Lightning's logger."""
    dtype = "float64" if torch.get_default_dtype() == torch.float64 else "float32"
    table = Table(path, request.dataset)
    curve = curves.read(table, request.fields, request.time, request.rows, dtype)
    if curve.remarks:
        rank_zero_info(f"{path}: {' '.join(curve.remarks)}")
    names = [column.name for column in curve.columns]
    frames = partial(part_of, torch.from_numpy(curve.values))
    return Trajectory(
        curve.times, (len(names),), frames, channels=names, time_name=curve.time_label
    )
