"""A time series written frame by frame, which survives being killed at any moment.

HDF5 does not update its own structures atomically. So the file is laid out in full before the first
frame, and after that only plain bytes are written: a frame, and then the count of finished ones.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from evoxels_nn.fields.atomic import atomic_path, check_writable, explained
from evoxels_nn.fields.container import VoxelFields
from evoxels_nn.fields.formats.hdf5 import describe_grid, field_path
from evoxels_nn.fields.formats.hdf5_output import new_hdf5
from evoxels_nn.fields.formats.stored import Contents

_FRAME_TYPE, _COUNT_TYPE = np.dtype("<f4"), np.dtype("<i8")


class FrameStream:
    """Appends `(channels, *space)` frames to a file made by `create`."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        with h5py.File(path, "r") as file:
            frames, finished = file[field_path(name)], file["finished"]
            self.capacity, self._frame_shape = len(frames), frames.shape[1:]
            self._frames_at, self._count_at = frames.id.get_offset(), finished.id.get_offset()
            self.finished = int(finished[0])
            self.notes, self.times = dict(file.attrs), file["times"][()]

    @classmethod
    def create(
        cls,
        path: Path,
        name: str,
        grid: VoxelFields,
        channels: int,
        times: np.ndarray,
        notes: Mapping[str, str],
        carry_over: "FrameStream | None" = None,
    ) -> "FrameStream":
        """Lay out a frame for each of `times`, and copy in those of `carry_over`."""
        early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        shape = (len(times), channels, *grid.shape)
        check_writable(path, math.prod(shape) * _FRAME_TYPE.itemsize)
        contents = Contents({}, grid.shape, grid.spacing, grid.origin, grid.unit, times, grid.axes)
        with atomic_path(path) as scratch:
            with new_hdf5(scratch) as (file, _):
                describe_grid(file, contents)
                file.attrs.update(notes)
                file["finished"] = np.zeros(1, _COUNT_TYPE)
                file.create_dataset(
                    field_path(name), shape, _FRAME_TYPE, dcpl=early, fill_time="never"
                )
            if carry_over is not None:
                fresh = cls(scratch, name)
                for index in range(carry_over.finished):
                    fresh.append(carry_over.frame(index))
        return cls(path, name)

    def frame(self, index: int) -> np.ndarray:
        count = int(np.prod(self._frame_shape))
        offset = self._frames_at + index * count * _FRAME_TYPE.itemsize
        return np.fromfile(self.path, _FRAME_TYPE, count, offset=offset).reshape(self._frame_shape)

    def append(self, frame: np.ndarray) -> None:
        if frame.shape != self._frame_shape or self.finished >= self.capacity:
            raise ValueError(
                f"{self.path} takes {self.capacity} frames of shape {self._frame_shape}, "
                f"and this would be frame {self.finished + 1}, of shape {frame.shape}."
            )
        data = np.ascontiguousarray(frame, _FRAME_TYPE)
        with explained(self.path, f"Its {self.finished} frames are intact, and can be resumed."):
            self._write(self._frames_at + self.finished * data.nbytes, data)
            self._write(self._count_at, np.array([self.finished + 1], _COUNT_TYPE))
        self.finished += 1

    def _write(self, offset: int, data: np.ndarray) -> None:
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(data.data)
            file.flush()
            os.fsync(file.fileno())
