"""The HDF5 layout of The Well (Ohana et al., 2024).

`t0_fields`, `t1_fields` and `t2_fields` hold scalars, vectors and tensors as
`(trajectory, time, *space, *components)`. A field lacks the first two axes, and has length 1 along
the next, where its attributes say that it does not vary.
"""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor

from evoxels_nn.training.grids import RecordedGrid
from evoxels_nn.training.sources.arrays import side_by_side
from evoxels_nn.training.sources.trajectory import (
    FileReader,
    Request,
    Trajectory,
    grid_of,
    stored_times,
)

_SPLITS = {"train": "train", "valid": "validation", "test": "test"}


class _Field(NamedTuple):
    handle: FileReader
    path: str
    has_samples: bool
    has_time: bool
    channels: list[str]
    space: tuple[int, ...]

    def read(self, number: int, window: slice) -> Tensor:
        index: list[Any] = [number] * self.has_samples + [window] * self.has_time
        values = self.handle.read(self.path, *index)
        values = values if self.has_time else values[None]
        values = values.reshape(*values.shape[: 1 + len(self.space)], -1)
        return values.movedim(-1, 1).expand(-1, -1, *self.space)

    def constant(self, number: int, channel: int) -> Tensor:
        return self.read(number, slice(0, 1))[0, channel, None]


def holds(file: Any) -> bool:
    return "t0_fields" in file and "dimensions" in file


def files_in(folder: Path) -> list[tuple[Path, str | None]]:
    """The files of a downloaded data set, or of one of its parts, and the split of each."""
    for root in (folder / "data", folder):
        if found := [(p, split) for name, split in _SPLITS.items() for p in _files(root / name)]:
            return list(found)
    return [(path, None) for path in _files(folder)]


def _files(folder: Path) -> list[Path]:
    found = []
    for path in sorted([*folder.glob("*.hdf5"), *folder.glob("*.h5")]):
        if not path.name.startswith("."):
            with h5py.File(path, "r") as file:
                found += [path] * holds(file)
    return found


def read(file: Any, handle: FileReader, request: Request) -> list[Trajectory]:
    axes = _words(file["dimensions"].attrs["spatial_dims"])
    fields = _fields(file, handle, axes)
    moving = [fields[n] for n in request.chosen([n for n, f in fields.items() if f.has_time])]
    still = [field for field in fields.values() if not field.has_time]
    if not moving:
        raise ValueError(f"No field of {handle.path} varies in time, so it holds no trajectories.")
    channels = [name for field in moving for name in field.channels]
    scalars = [file["scalars"][name] for name in _words(file["scalars"].attrs["field_names"])]
    found = []
    for number in range(int(file.attrs["n_trajectories"])):
        fixed = {
            name: partial(field.constant, number, channel)
            for field in still
            for channel, name in enumerate(field.channels)
        }
        numbers = {
            Path(scalar.name).name: partial(torch.tensor, _of_sample(scalar, number).item())
            for scalar in scalars
            if not scalar.attrs["time_varying"]
        }
        trajectory = Trajectory(
            stored_times(_of_sample(file["dimensions/time"], number)),
            (len(channels), *moving[0].space),
            partial(side_by_side, [partial(field.read, number) for field in moving]),
            _grid(file, axes, number),
            image=partial(_stacked, list(fixed.values())) if fixed else None,
            conditions={**numbers, **fixed},
            channels=channels,
            has_vectors=any(not field.path.startswith("t0") for field in moving + still),
        )
        found.append(trajectory)
    return found


def _fields(file: Any, handle: FileReader, axes: list[str]) -> dict[str, _Field]:
    space, fields = tuple(file["dimensions"][axis].shape[-1] for axis in axes), {}
    for rank in range(3):
        group = f"t{rank}_fields"
        for name in _words(file[group].attrs["field_names"]) if group in file else ():
            varies = [bool(file[group][name].attrs[f"{k}_varying"]) for k in ("sample", "time")]
            channels = [f"{name}_{''.join(c)}" if c else name for c in product(axes, repeat=rank)]
            fields[name] = _Field(handle, f"{group}/{name}", varies[0], varies[1], channels, space)
    return fields


def _grid(file: Any, axes: list[str], number: int) -> RecordedGrid:
    if (kind := _words(file.attrs.get("grid_type", "cartesian"))[0]) != "cartesian":
        return RecordedGrid(flaw=f"are on a {kind} grid")
    walled = {
        axes.index(axis)
        for condition in file.get("boundary_conditions", {}).values()
        if _words(condition.attrs["bc_type"])[0].lower() != "periodic"
        for axis in _words(condition.attrs["associated_dims"])
    }
    is_periodic = bool(file.get("boundary_conditions")) and not walled
    grid = grid_of([_of_sample(file["dimensions"][axis], number) for axis in axes])
    return grid._replace(bc="periodic" if is_periodic else None, walled=tuple(sorted(walled)))


def _of_sample(data: Any, number: int) -> np.ndarray:
    return np.asarray(data[number] if data.attrs.get("sample_varying") else data[()])


def _words(attribute: Any) -> list[str]:
    return [w.decode() if isinstance(w, bytes) else str(w) for w in np.atleast_1d(attribute)]


def _stacked(reads: list[Any]) -> Tensor:
    return torch.cat([read() for read in reads])
