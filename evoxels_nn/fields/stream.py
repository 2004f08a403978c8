"""A time series written frame by frame, which survives being killed at any moment.

HDF5 does not update its own structures atomically. So the file is laid out in full before the first
frame, and after that only plain bytes are written: a frame, and then the count of finished ones.
"""

import math
from pathlib import Path

import h5py
import numpy as np

from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.fields import split
from evoxels_nn.fields.atomic import check_writable, explained
from evoxels_nn.fields.container import VoxelFields
from evoxels_nn.fields.formats.containers.hdf5 import describe_grid, field_path, lay_out
from evoxels_nn.fields.formats.containers.hdf5_output import new_hdf5

_FRAME_TYPE, _COUNT_TYPE = np.dtype("<f4"), np.dtype("<i8")


class FrameStream:
    """Appends `(channels, *space)` frames to a file made by `create`.

    Of a split volume, each rank reads and writes its slab. A frame counts once all have written it.
    """

    def __init__(self, path: Path, name: str, partition: Partition = WHOLE) -> None:
        self.path, self.name, self._partition = path, name, partition
        with h5py.File(path, "r") as file:
            frames, finished = file[field_path(name)], file["finished"]
            self.capacity, self.frame_shape = len(frames), frames.shape[1:]
            self._frames_at, self._count_at = frames.id.get_offset(), finished.id.get_offset()
            self.finished, self.times = int(finished[0]), file["times"][()]
        self._held = (self.frame_shape[0], *partition.held(self.frame_shape[1:]))

    @classmethod
    def create(
        cls,
        path: Path,
        name: str,
        grid: VoxelFields,
        channels: int,
        times: np.ndarray,
        carry_over: "FrameStream | None" = None,
        partition: Partition = WHOLE,
        notes: dict[str, str] | None = None,
    ) -> "FrameStream":
        """Lay out a frame for each of `times`, and copy in those of `carry_over`.

        `notes` become attributes of the file.
        """
        shape = (len(times), channels, *grid.shape)
        check_writable(path, math.prod(shape) * _FRAME_TYPE.itemsize)
        with split.shared_scratch(path, partition) as scratch:
            with partition.together():
                if not partition.place:
                    with new_hdf5(scratch) as (file, _):
                        describe_grid(file, grid._header(times))
                        file.attrs.update(notes or {})
                        file["finished"] = np.zeros(1, _COUNT_TYPE)
                        lay_out(file, name, shape, _FRAME_TYPE)
            if carry_over is not None:
                fresh = cls(scratch, name, partition)
                for index in range(carry_over.finished):
                    fresh.append(carry_over.frame(index))
        return cls(path, name, partition)

    def frame(self, index: int) -> np.ndarray:
        frame = np.empty(self._held, _FRAME_TYPE)
        with self.path.open("rb") as file:
            for place, piece in split.pieces(frame, self._partition):
                file.seek(self._start_of(index) + place)
                if file.readinto(piece.data) < piece.nbytes:
                    raise ValueError(f"{self.path} is cut short. Copy it again, or start anew.")
        return frame

    def append(self, frame: np.ndarray) -> None:
        if frame.shape != self._held or self.finished >= self.capacity:
            raise ValueError(
                f"{self.path} takes {self.capacity} frames of shape {self._held}, "
                f"and this would be frame {self.finished + 1}, of shape {frame.shape}."
            )
        data = np.ascontiguousarray(frame, _FRAME_TYPE)
        intact = f"Its {self.finished} frames are intact, and can be resumed."
        with self._partition.together(), explained(self.path, intact):
            for place, piece in split.pieces(data, self._partition):
                self._write(self._start_of(self.finished) + place, piece)
        with explained(self.path, intact):
            if not self._partition.place:
                self._write(self._count_at, np.array([self.finished + 1], _COUNT_TYPE))
        self.finished += 1

    def _start_of(self, index: int) -> int:
        return self._frames_at + index * math.prod(self.frame_shape) * _FRAME_TYPE.itemsize

    def _write(self, offset: int, data: np.ndarray) -> None:
        split.write_at(self.path, offset, data)
