"""One time series, in any format that `VoxelFields` reads."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from evoxels_nn.errors import AssumptionWarning
from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.formats.stored import Crop
from evoxels_nn.fields.formats.stored import Request as FileRequest
from evoxels_nn.fields.split import cut_of
from evoxels_nn.training.grids import RecordedGrid
from evoxels_nn.training.sources.trajectory import Request, Trajectory

Load = Callable[..., VoxelFields]


def read(path: Path, request: Request) -> Trajectory:
    names: Sequence[str | None] = request.fields or (request.dataset,)
    loads: list[Load] = [
        partial(VoxelFields.load, path, axes=request.axes, dataset=name) for name in names
    ]
    cuts = [cut_of(path, FileRequest(name, axes=request.axes)) for name in names]
    shape = tuple(map(len, cuts[0]))
    corner = [(0, 1)] * len(shape)
    first = _quietly(loads[0], 0, corner)
    if first.times is None:
        raise ValueError(
            f"{path} has shape {shape} and no time axis. If its first axis is time, "
            'say so with axes="TYX" or "TZYX", or with "NTYX" for several trajectories.'
        )
    times = loads[0](crop=corner).times
    assert times is not None
    if any(cut != cuts[0] for cut in cuts):
        raise ValueError(f"The fields {names} of {path} differ in shape. Crop them to match.")
    is_calibrated = bool(first.unit) or set(first.spacing) != {1}
    grid = RecordedGrid(first.spacing if is_calibrated else None, unit=first.unit)
    channels = sum(_quietly(load, 0, corner).tensor().shape[1] for load in loads)
    frames = partial(_frames, loads, len(shape))
    return Trajectory(times, (channels, *shape), frames, grid, read_planes=frames)


def _frames(loads: list[Load], ndim: int, window: slice, planes: slice | None = None) -> Tensor:
    numbers, crop = range(window.start, window.stop), [planes, *[None] * (ndim - 1)]
    frames = [torch.cat([_quietly(f, n, crop).tensor() for f in loads], 1) for n in numbers]
    return torch.cat(frames)


def _quietly(load: Load, frame: int, crop: Crop) -> VoxelFields:
    """What the file leaves open is told once, when its times are read."""
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        return load(frame=frame, crop=crop)
