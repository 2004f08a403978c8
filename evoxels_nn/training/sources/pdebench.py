"""The three HDF5 layouts of PDEBench (Takamoto et al., 2022).

- One array `(trajectory, time, *space)` per field, beside `x-coordinate` and `t-coordinate`.
- One group per trajectory, with `data` `(time, *space, channels)` and `grid/x`, `grid/t`.
- For incompressible flow, `velocity` and `particles` with the channels last, `force` and `t`.
"""

from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.training.sources import arrays
from evoxels_nn.training.sources.trajectory import (
    FileReader,
    Request,
    Trajectory,
    grid_of,
    stored_times,
)

_FIELDS = ("tensor", "density", "pressure", "Vx", "Vy", "Vz")  # in the order of its own loader
_OF_FLOW = ("velocity", "particles")


def holds(file: Any) -> bool:
    return _has_arrays(file) or _has_groups(file) or _has_flow(file)


def _has_arrays(file: Any) -> bool:
    return "x-coordinate" in file and any(name in file for name in _FIELDS)


def _has_groups(file: Any) -> bool:
    first = next(iter(file), "")
    return first.isdigit() and f"{first}/data" in file and f"{first}/grid/x" in file


def _has_flow(file: Any) -> bool:
    return all(name in file for name in (*_OF_FLOW, "force", "t"))


def read(file: Any, handle: FileReader, request: Request) -> list[Trajectory]:
    if _has_groups(file):
        if request.fields:
            raise ValueError(f"{handle.path} does not name its channels. Leave fields= out.")
        return [_from_group(file[name], handle) for name in sorted(file)]
    return (_from_arrays if _has_arrays(file) else _from_flow)(file, handle, request)


def _from_arrays(file: Any, handle: FileReader, request: Request) -> list[Trajectory]:
    if "t-coordinate" not in file:
        raise ValueError(f"{handle.path} has no t-coordinate: a steady flow is no trajectory.")
    names = request.chosen([name for name in _FIELDS if name in file])
    space = "".join(axis for axis in "XYZ" if f"{axis.lower()}-coordinate" in file)
    found = _trajectories(file, handle, names, space)
    grid = grid_of(
        [file[f"{axis.lower()}-coordinate"][()] for axis in space[: len(found[0].shape)]]
    )
    times = stored_times(file["t-coordinate"][: len(found[0].times)])  # it may list one too many
    numbers = {n: float(v) for n, v in file.attrs.items() if isinstance(v, Real)}
    for trajectory in found:
        trajectory.times, trajectory.grid = times, grid
        trajectory.conditions = {n: partial(torch.tensor, v) for n, v in numbers.items()}
        trajectory.has_vectors = any(name.startswith("V") for name in names)
    return found


def _trajectories(file: Any, handle: FileReader, names: list[str], space: str) -> list[Trajectory]:
    shape = file[names[0]].shape
    lengths = tuple(len(file[f"{axis.lower()}-coordinate"]) for axis in space)
    if len(shape) > 2 and shape[2:] == lengths[: len(shape) - 2]:
        return arrays.read_hdf5(file, handle, Request(f"NT{space}"[: len(shape)], fields=names))
    if shape[3:] != lengths or len(names) > 1:
        raise ValueError(
            f"{handle.path}: {names[0]} has the shape {shape}, and the coordinates call for "
            f"(trajectory, time, {', '.join(map(str, lengths))}). Reshape it."
        )
    # The generator may leave an axis for its devices in front.
    layout = arrays.Layout(shape[1:], f"NT{space}")
    devices = [partial(handle.read, names[0], device) for device in range(shape[0])]
    return [trajectory for take in devices for trajectory in layout.split(take)]


def _from_group(group: Any, handle: FileReader) -> Trajectory:
    axes = "XYZ"[: group["data"].ndim - 2]
    layout = arrays.Layout(group["data"].shape, f"T{axes}C")
    (trajectory,) = layout.split(partial(handle.read, group["data"].name))
    trajectory.grid = grid_of([group["grid"][axis.lower()][()] for axis in axes])
    if "t" in group["grid"]:
        trajectory.times = stored_times(group["grid/t"][: layout.length])
    return trajectory


def _from_flow(file: Any, handle: FileReader, request: Request) -> list[Trajectory]:
    found = arrays.read_hdf5(file, handle, Request("NTXYC", fields=request.chosen(_OF_FLOW)))
    for number, trajectory in enumerate(found):
        trajectory.times, trajectory.has_vectors = stored_times(file["t"][number]), True
        trajectory.conditions = {
            f"force_{axis}": partial(_force, handle, number, k) for k, axis in enumerate("xy")
        }
    return found


def _force(handle: FileReader, number: int, component: int) -> Tensor:
    return handle.read("force", number)[None, ..., component]
