"""Trajectories in files or in memory, read one window at a time. Each layout has its own file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from evoxels_nn.fields.samples import located
from evoxels_nn.fields.spreadsheets.opening import may_be_table
from evoxels_nn.inputs import is_split
from evoxels_nn.training.sources import arrays, curves, datasets, generated, pdebench, series, well
from evoxels_nn.training.sources.generated import FORMAT as FORMAT
from evoxels_nn.training.sources.generated import VERSION as VERSION
from evoxels_nn.training.sources.trajectory import FileReader, Request, Trajectory


def read(source: Any, request: Request) -> list[Trajectory]:
    if is_split(source):
        raise TypeError("TrajectoryData cuts its own slabs. Give it a file, and split=.")
    if isinstance(source, Trajectory):
        return [source]
    if isinstance(source, str | Path) and may_be_table(located(source)):
        return [curves.read(located(source), request)]
    if (request.time is not None or request.rows) and not _may_hold_tables(source):
        raise ValueError(
            "time= and rows= choose from a table of text, and this source is none. To give the "
            "time of each frame, pass times=."
        )
    if isinstance(source, Tensor | np.ndarray):
        return arrays.read(source, request)
    if isinstance(source, str | Path):
        return _from_path(located(source), request)
    if isinstance(source, Mapping):
        return arrays.read_named(source, request)
    if isinstance(source, Dataset):
        return datasets.read(source, request)
    if not isinstance(source, list | tuple):
        raise TypeError(
            f"Cannot read trajectories from {type(source).__name__}. Give files, an array "
            "(trajectory, time, channels, *space), a dict of arrays, or a torch Dataset."
        )
    if all(isinstance(entry, Tensor | np.ndarray) for entry in source):
        return datasets.read(source, request)  # type: ignore[arg-type]
    return [trajectory for entry in source for trajectory in read(entry, request)]


def _may_hold_tables(source: Any) -> bool:
    if isinstance(source, str | Path):
        return not located(source).exists()  # which has an error of its own
    return isinstance(source, list | tuple) and any(
        isinstance(entry, str | Path | Trajectory) for entry in source
    )


def _from_path(path: Path, request: Request) -> list[Trajectory]:
    if not path.exists():
        raise FileNotFoundError(
            f"There is no data file {path}. Check the name, or make it with evoxels-nn generate."
        )
    suffix, has_several = path.suffix.lower(), "N" in (request.axes or "").upper()
    if path.is_dir() and (files := well.files_in(path)):
        return [t for file, split in files for t in _of_split(_from_path(file, request), split)]
    if path.is_file() and h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            for layout in (generated, well, pdebench):
                if layout.holds(file) and (layout is generated or request.dataset is None):
                    return layout.read(file, FileReader(path), request)
            if has_several:
                return arrays.read_hdf5(file, FileReader(path), request)
    if suffix == ".npy" and has_several:
        return arrays.read_npy(path, request)
    return [series.read(path, request)]


def _of_split(trajectories: list[Trajectory], split: str | None) -> list[Trajectory]:
    for trajectory in trajectories:
        trajectory.split = split
    return trajectories


def set_times(trajectories: list[Trajectory], times: Sequence[Any] | Any | None) -> None:
    """Replace the stored times by one list for all, or one for each, and check that they rise."""
    if times is not None:
        each = list(times) if np.ndim(times[0]) else [times] * len(trajectories)
        if [len(t) for t in each] != [len(trajectory.times) for trajectory in trajectories]:
            is_swapped = len(each[0]) == len(trajectories)
            raise ValueError(
                f"times has {len(each[0])} entries, but there are {len(trajectories[0].times)} "
                f"frames in each of {len(trajectories)} trajectories. Give one time per frame."
                + " If time is the first axis, pass frames[None], or say so with axes=."
                * is_swapped
            )
        for trajectory, its_times in zip(trajectories, each, strict=True):
            trajectory.times = np.array([float(t) for t in its_times])
    if not all((np.diff(trajectory.times) > 0).all() for trajectory in trajectories):
        raise ValueError("The frames' times must rise strictly. Sort them, and drop repeats.")
