"""Trajectories in files or in memory, read one window at a time.

The file that `generate` writes:

    /                  attributes format="evoxels-nn/trajectories", version, spacing, bc, symmetries
    /frames            (trajectory, time, channels, *space)
    /times             (time,)
    /parameters/NAME   (trajectory,), for each sampled coefficient
    /images            (trajectory, 1, *space), if coefficients come from an image
"""

import json
import os
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from evoxels_nn import equations
from evoxels_nn.errors import AssumptionWarning
from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.formats.stored import check_version
from evoxels_nn.training.grids import RecordedGrid
from evoxels_nn.training.symmetries import Symmetries

FORMAT, VERSION = "evoxels-nn/trajectories", 1


@dataclass
class Trajectory:
    times: np.ndarray
    shape: tuple[int, ...]  # of space
    read: Callable[[slice], Tensor]  # frames (time, channels, *space)
    grid: RecordedGrid = field(default_factory=RecordedGrid)
    symmetries: Symmetries | None = None
    parameters: dict[str, Tensor] = field(default_factory=dict)
    image: Callable[[], Tensor] | None = None
    has_tested_symmetries: bool = False  # on the equation that made it


class _OpenPerProcess:
    """An HDF5 handle must not cross into a worker process, so each opens its own."""

    def __init__(self, path: Path) -> None:
        self.path, self._file, self._process = path, None, 0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)

    def read(self, name: str, *index: int | slice) -> Tensor:
        if self._file is None or self._process != os.getpid():
            self._file, self._process = h5py.File(self.path, "r"), os.getpid()
        return torch.from_numpy(self._file[name][index])  # type: ignore[index]


def from_path(path: Path, axes: str | None, dataset: str | None) -> list[Trajectory]:
    if not path.exists():
        raise FileNotFoundError(
            f"There is no data file {path}. Check the name, or make it with evoxels-nn generate."
        )
    if path.is_file() and h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            if str(file.attrs.get("format")) == FORMAT:
                return _generated(path, file)
    load = partial(VoxelFields.load, path, axes=axes, dataset=dataset)
    first = _quietly(load, 0)
    if first.times is None:
        raise ValueError(
            f"{path} has shape {first.shape} and no time axis. If its first axis is time, "
            'say so with axes="TYX" or "TZYX".'
        )
    times = load(crop=[(0, 1)] * len(first.shape)).times
    assert times is not None
    is_calibrated = bool(first.unit) or set(first.spacing) != {1}
    grid = RecordedGrid(first.spacing if is_calibrated else None, unit=first.unit)
    return [Trajectory(times, first.shape, partial(_read_frames, load), grid)]


def _read_frames(load: Callable[..., VoxelFields], window: slice) -> Tensor:
    frames = range(window.start, window.stop)
    return torch.cat([_quietly(load, index).tensor() for index in frames])


def _quietly(load: Callable[..., VoxelFields], frame: int) -> VoxelFields:
    """What the file leaves open is told once, when its times are read."""
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        return load(frame=frame)


def _generated(path: Path, file: Any) -> list[Trajectory]:
    check_version(file.attrs["version"], VERSION)
    handle, times, shape = _OpenPerProcess(path), file["times"][()], file["frames"].shape
    parameters = {name: torch.from_numpy(data[()]) for name, data in file["parameters"].items()}
    step = str(file.attrs.get("step", ""))  # all that the first release noted of the equation
    printed = re.search(r"^    \(bc\): (.*)$", step, re.MULTILINE)
    bc = file.attrs.get("bc", printed and printed[1])
    grid = RecordedGrid(tuple(file.attrs["spacing"].tolist()), bc, is_generated=True)
    is_built_in = any(f"(pde): {name}(" in step for name in equations.__all__)
    are_tested = "bc" in file.attrs or (is_built_in and "images" not in file)
    symmetries = Symmetries(**json.loads(file.attrs["symmetries"]))
    return [
        Trajectory(
            times,
            shape[3:],
            partial(handle.read, "frames", index),
            grid,
            symmetries,
            {name: values[index] for name, values in parameters.items()},
            partial(handle.read, "images", index) if "images" in file else None,
            are_tested,
        )
        for index in range(shape[0])
    ]


def from_tensor(frames: Tensor) -> list[Trajectory]:
    if not 4 <= frames.ndim <= 6 or not frames.is_floating_point():
        raise ValueError(
            "Frames must be floating-point and (trajectory, time, channels, *space), "
            f"got {frames.dtype} {tuple(frames.shape)}. For one, pass frames[None]."
        )
    times, shape = np.arange(float(frames.shape[1])), tuple(frames.shape[3:])
    return [Trajectory(times, shape, partial(_window_of, one)) for one in frames.detach().cpu()]


def _window_of(frames: Tensor, window: slice) -> Tensor:
    return frames[window]


def set_times(trajectories: list[Trajectory], times: Sequence[Any] | Tensor | None) -> None:
    """Replace the stored times by one list for all, or one for each, and check that they rise."""
    if times is not None:
        each = list(times) if np.ndim(times[0]) else [times] * len(trajectories)
        if [len(t) for t in each] != [len(trajectory.times) for trajectory in trajectories]:
            raise ValueError(
                f"times has {len(each[0])} entries, but there are {len(trajectories[0].times)} "
                f"frames in each of {len(trajectories)} trajectories. Give one time per frame."
            )
        for trajectory, its_times in zip(trajectories, each, strict=True):
            trajectory.times = np.array([float(t) for t in its_times])
    if not all((np.diff(trajectory.times) > 0).all() for trajectory in trajectories):
        raise ValueError("The frames' times must rise strictly. Sort them, and drop repeats.")
