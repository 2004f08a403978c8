"""HDF5: this project's versioned layout, and datasets from other software.

/                attributes format="evoxels-nn/fields", version, spacing, origin, unit
/fields/NAME     (*space), (channels, *space) or (time, channels, *space)
/times           one per frame of a series
/finished        only in streamed files: how many frames hold data
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.formats import dream3d
from evoxels_nn.fields.formats.stored import (
    Contents,
    LazyArray,
    Refusal,
    Request,
    Stored,
    check_version,
    choose,
    images_among,
    own_axes,
)
from evoxels_nn.fields.units import clean_unit

FORMAT, VERSION = "evoxels-nn/fields", 1


def numeric_datasets(file: Any) -> dict[str, Any]:
    """Those that lie in this file: links and storage in other files are not followed."""
    found = {}

    def visit(name: str, item: Any) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biuf"
        if numeric and not (item.external or item.is_virtual):
            found[name] = item

    file.visititems(visit)
    return found


def _lazy(data: Any, axes: str | None = None) -> LazyArray:
    return LazyArray(data.shape, data.dtype, data.__getitem__, axes, math.prod(data.chunks or ()))


@contextmanager
def open_hdf5(path: Path, request: Request) -> Iterator[Stored]:
    with h5py.File(path, "r") as file:
        datasets = numeric_datasets(file)
        if str(file.attrs.get("format")) == FORMAT:
            yield _own(file, datasets, request.dataset)
        elif dream3d.is_dream3d(file):
            yield dream3d.describe(datasets, request.dataset)
        else:
            yield _foreign(file, datasets, request.dataset)


def _own(file: Any, datasets: dict[str, Any], wanted: str | None) -> Stored:
    check_version(file.attrs["version"], VERSION)
    spacing = file.attrs["spacing"]
    arrays = {
        unquote(name): _lazy(data, own_axes(data.ndim, len(spacing)))
        for name in file["fields"]
        if (data := datasets.get(f"fields/{name}")) is not None
    }
    if wanted is not None:
        name = choose(arrays, wanted)
        arrays = {name: arrays[name]}
    times = file["times"][()] if "times" in file else None
    if "finished" in file and times is not None:
        times = times[: file["finished"][0]]
        if not len(times):
            raise Refusal("The run stopped before its first frame. Resume it.")
        for lazy in arrays.values():
            if lazy.axes and "T" in lazy.axes:
                lazy.shape = (len(times), *lazy.shape[1:])
    return Stored(arrays, spacing, file.attrs["origin"], clean_unit(file.attrs["unit"]), times)


def _foreign(file: Any, datasets: dict[str, Any], wanted: str | None) -> Stored:
    shapes = {name: data.shape for name, data in datasets.items()}
    name = choose(images_among(shapes, wanted), wanted)
    data = datasets[name]
    stored = Stored({name.rpartition("/")[2]: _lazy(data)})
    attributes = {**file.attrs, **data.parent.attrs, **data.attrs}
    if "element_size_um" in attributes:  # Fiji's HDF5 plugin
        stored.spacing, stored.unit = attributes["element_size_um"], "um"
    elif np.asarray(attributes.get("spacing", "")).dtype.kind in "iuf":
        sizes = np.ravel(attributes["spacing"]).tolist()
        stored.spacing = sizes * 3 if len(sizes) == 1 else sizes
        stored.unit = clean_unit(attributes.get("unit"))
    if "times" in datasets and datasets["times"].shape == data.shape[:1] and data.ndim > 1:
        stored.times = datasets["times"][()].astype(float)
        stored.arrays = {n: _lazy(data, _series_axes(data.ndim)) for n in stored.arrays}
    return stored


def _series_axes(rank: int) -> str:
    return "TCZYX" if rank == 5 else "T" + "ZYX"[-(rank - 1) :]


def field_path(name: str) -> str:
    """A slash in a name would start a group."""
    escaped = name.replace("%", "%25").replace("/", "%2F")
    return "fields/" + ("%2E" if escaped == "." else escaped)


def describe_grid(file: Any, contents: Contents) -> None:
    file.attrs.update(format=FORMAT, version=VERSION, unit=contents.unit or "")
    file.attrs.update(spacing=contents.spacing, origin=contents.origin)
    file.create_group("fields", track_order=True)
    if contents.times is not None:
        file["times"] = contents.times


def write(path: Path, contents: Contents) -> None:
    with atomic_path(path) as scratch, h5py.File(scratch, "w") as file:
        describe_grid(file, contents)
        for name, array in contents.arrays.items():
            file.create_dataset(
                field_path(name), data=array, compression="gzip", compression_opts=1
            )
