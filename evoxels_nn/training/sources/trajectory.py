"""What every reader of trajectories is asked, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor

from evoxels_nn.inputs import check_choice
from evoxels_nn.training.grids import RecordedGrid
from evoxels_nn.training.symmetries import Symmetries


class Request(NamedTuple):
    axes: str | None = None
    dataset: str | None = None
    fields: Sequence[str] | None = None
    time: str | None = None  # the column of a table
    rows: Mapping[str, Any] | None = None

    def chosen(self, present: Sequence[str]) -> list[str]:
        for name in self.fields or ():
            check_choice("field", name, present)
        return list(self.fields or present)


@dataclass
class Trajectory:
    times: np.ndarray
    frame: tuple[int, ...]  # the shape of one, which for a state is (channels, *space)
    read: Callable[[slice], Tensor]  # frames (time, *frame)
    grid: RecordedGrid = field(default_factory=RecordedGrid)
    symmetries: Symmetries | None = None
    parameters: dict[str, Tensor] = field(default_factory=dict)  # coefficients of the equation
    image: Callable[[], Tensor] | None = None
    has_tested_symmetries: bool = False  # on the equation that made it
    # Numbers and fields under another program's names, which only a surrogate asks for.
    conditions: dict[str, Callable[[], Tensor]] = field(default_factory=dict)
    channels: Sequence[str] = ()  # their names, if they are known
    has_vectors: bool = False  # whose components a mirror or a turn would have to change
    split: str | None = None  # "train", "validation" or "test", if the source says
    read_planes: Callable[..., Tensor] | None = None  # (window, planes), for a split volume
    time_name: str = "time"
    number: int = 0  # its place among all that were read

    @property
    def shape(self) -> tuple[int, ...]:
        return self.frame[1:]


class FileReader:
    """Opens an HDF5 file for each read, so it suits worker processes, and is never left open."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._first_stamp = self._stamp()

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def read(self, name: str, *index: int | slice) -> Tensor:
        if self._stamp() != self._first_stamp:
            raise ValueError(
                f"{self.path} has changed since the data were set up. Start the run again, or "
                "write new data under another name."
            )
        with h5py.File(self.path, "r") as file:
            return as_values(file[name][index])


def as_values(array: Any) -> Tensor:
    """A floating-point tensor keeps its type. All else gets torch's default, as networks have."""
    if isinstance(array, Tensor) and array.is_floating_point():
        return array.detach().cpu()
    array = array.cpu().numpy() if isinstance(array, Tensor) else array
    if np.asarray(array).dtype.kind not in "fiub":
        raise TypeError(f"Frames must hold real numbers, got {np.asarray(array).dtype}.")
    kind = np.float64 if torch.get_default_dtype() == torch.float64 else np.float32
    return torch.from_numpy(np.ma.filled(np.ma.array(array, kind, copy=True), np.nan))


def evened(points: np.ndarray) -> np.ndarray | None:
    """Evenly spaced points in float64, if those given differ from them by rounding alone."""
    even = np.linspace(float(points[0]), float(points[-1]), len(points))
    slack = 8 * np.finfo(np.float32).eps * np.abs(even).max()
    allowed = min(slack, np.ptp(even) / 20 / len(even))
    return even if np.abs(even - points).max() <= allowed else None


def stored_times(times: np.ndarray) -> np.ndarray:
    even = evened(times)
    return times.astype(float) if even is None else even


def grid_of(coordinates: Sequence[np.ndarray]) -> RecordedGrid:
    if any(len(points) < 2 for points in coordinates):
        return RecordedGrid()
    if any(evened(points) is None for points in coordinates):
        return RecordedGrid(flaw="are unevenly spaced")
    steps = [abs(float(x[-1]) - float(x[0])) / (len(x) - 1) for x in coordinates]
    return RecordedGrid(tuple(float(f"{step:.6g}") for step in steps))
