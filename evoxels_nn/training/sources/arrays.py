"""Trajectories in one array, whose `axes` are N (trajectory), T (time), C (channel) and Z, Y, X."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.inputs import check_choice
from evoxels_nn.training.sources.trajectory import FileReader, Request, Trajectory, as_values

_ALL = slice(None)


class Layout:
    """How an array of `shape` is read. Space axes keep their stored order, whatever their names."""

    def __init__(self, shape: Sequence[int], axes: str | None) -> None:
        if axes is None and len(shape) < 2:
            raise ValueError(
                f"Frames must be (trajectory, time, …), got {tuple(shape)}. For one curve, pass "
                "values[None]."
            )
        self.axes = "NTC"[: len(shape)].ljust(len(shape), "X") if axes is None else axes.upper()
        once = len(set(self.axes)) == len(self.axes) == len(shape)
        if axes is not None and not (once and {"T"} <= set(self.axes) <= set("NTCZYX")):
            raise ValueError(
                f"axes={axes!r} does not describe the shape {tuple(shape)}. Give each axis one of "
                'N (trajectory), T (time), C (channel), Z, Y and X, such as "NTYXC".'
            )
        sizes = dict(zip(self.axes, shape, strict=True))
        self.trajectories, self.length = sizes.get("N", 1), sizes["T"]
        space = [n for letter, n in zip(self.axes, shape, strict=True) if letter in "ZYX"]
        self.frame = (sizes.get("C", 1), *space)

    def window(
        self, take: Callable[..., Any], number: int, window: slice, planes: slice = _ALL
    ) -> Tensor:
        """`take(*index)` indexes the array."""
        index = [{"N": number, "T": window}.get(letter, slice(None)) for letter in self.axes]
        if space := [n for n, letter in enumerate(self.axes) if letter in "ZYX"]:
            index[space[0]] = planes
        frames, left = as_values(take(*index)), self.axes.replace("N", "")
        if "C" not in left:
            frames, left = frames[..., None], left + "C"
        return frames.movedim((left.index("T"), left.index("C")), (0, 1))

    def split(self, take: Callable[..., Any]) -> list[Trajectory]:
        times = np.arange(float(self.length))
        reads = [partial(self.window, take, number) for number in range(self.trajectories)]
        return [Trajectory(times, self.frame, read, read_planes=read) for read in reads]


def part_of(array: Any, *index: int | slice) -> Any:
    return array[index]


def read(array: Tensor | np.ndarray, request: Request) -> list[Trajectory]:
    if request.fields:
        raise ValueError("An array has no named fields. Index it, or pass a dict of arrays.")
    array = array.detach().cpu() if isinstance(array, Tensor) else array
    return Layout(array.shape, request.axes).split(partial(part_of, array))


def read_named(arrays: Mapping[str, Any], request: Request) -> list[Trajectory]:
    """Without `axes`, each is `(trajectory, time, *space)` and gives one channel."""
    names = request.chosen(list(arrays))
    parts = [
        read(arrays[name], Request(request.axes or "NTZYX"[: arrays[name].ndim])) for name in names
    ]
    return _as_channels(parts, names)


def read_hdf5(file: Any, handle: FileReader, request: Request) -> list[Trajectory]:
    paths: list[str] = []
    file.visit(paths.append)
    present = [p for p in paths if len(getattr(file[p], "shape", None) or ()) > 1]
    names = list(request.fields or ([request.dataset] if request.dataset else present))
    if len(names) != 1 and not request.fields:
        raise ValueError(f"{handle.path} holds the arrays {present}. Choose some with fields=.")
    for name in names:
        check_choice("field", name.strip("/"), present)
    parts = [Layout(file[n].shape, request.axes).split(partial(handle.read, n)) for n in names]
    return _as_channels(parts, names)


def read_npy(path: Path, request: Request) -> list[Trajectory]:
    take = partial(_part_of_npy, path)
    return Layout(np.load(path, "r").shape, request.axes).split(take)


def _part_of_npy(path: Path, *index: int | slice) -> np.ndarray:
    return np.load(path, "r")[index]


def _as_channels(parts: list[list[Trajectory]], names: list[str]) -> list[Trajectory]:
    if len({(len(part), len(part[0].times), part[0].shape) for part in parts}) != 1:
        raise ValueError(f"The fields {names} must exist and share one shape. Crop them to match.")
    found = []
    for fields in zip(*parts, strict=True):
        frame = (sum(field.frame[0] for field in fields), *fields[0].shape)
        frames = partial(side_by_side, [field.read for field in fields])
        named = names if frame[0] == len(names) else []
        found.append(Trajectory(fields[0].times, frame, frames, channels=named, read_planes=frames))
    return found


def side_by_side(reads: list[Callable[..., Tensor]], window: slice, **part: slice) -> Tensor:
    return torch.cat([read(window, **part) for read in reads], 1)
