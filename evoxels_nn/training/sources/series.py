"""One time series, in any format that `VoxelFields` reads."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from evoxels_nn.errors import AssumptionWarning
from evoxels_nn.fields import VoxelFields
from evoxels_nn.training.grids import RecordedGrid
from evoxels_nn.training.sources.trajectory import Request, Trajectory

Load = Callable[..., VoxelFields]


def read(path: Path, request: Request) -> Trajectory:
    names: Sequence[str | None] = request.fields or (request.dataset,)
    loads: list[Load] = [
        partial(VoxelFields.load, path, axes=request.axes, dataset=name) for name in names
    ]
    first = _quietly(loads[0], 0)
    if first.times is None:
        raise ValueError(
            f"{path} has shape {first.shape} and no time axis. If its first axis is time, "
            'say so with axes="TYX" or "TZYX", or with "NTYX" for several trajectories.'
        )
    corner = [(0, 1)] * len(first.shape)
    times = loads[0](crop=corner).times
    assert times is not None
    if len({_quietly(load, 0).shape for load in loads}) > 1:
        raise ValueError(f"The fields {names} of {path} differ in shape. Crop them to match.")
    is_calibrated = bool(first.unit) or set(first.spacing) != {1}
    grid = RecordedGrid(first.spacing if is_calibrated else None, unit=first.unit)
    frames = partial(_frames, loads)
    return Trajectory(times, frames(slice(0, 1)).shape[1:], frames, grid)


def _frames(loads: list[Load], window: slice) -> Tensor:
    numbers = range(window.start, window.stop)
    return torch.cat([torch.cat([_quietly(f, n).tensor() for f in loads], 1) for n in numbers])


def _quietly(load: Load, frame: int) -> VoxelFields:
    """What the file leaves open is told once, when its times are read."""
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        return load(frame=frame)
