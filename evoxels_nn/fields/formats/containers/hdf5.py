"""HDF5: this project's versioned layout, and datasets from other software.

/                attributes format="evoxels-nn/fields", version, spacing, origin, unit, [axes]
/fields/NAME     (*space), (channels, *space) or (time, channels, *space)
/times           one per frame of a series
/finished        only in streamed files: how many frames hold data
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import h5py

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.formats.attributes import is_telling, take_attributes, take_coordinates
from evoxels_nn.fields.formats.containers import dream3d, ebsd, itk, nexus
from evoxels_nn.fields.formats.containers.hdf5_output import new_hdf5
from evoxels_nn.fields.formats.containers.hdf5_tree import Tree, as_lazy, make_readable
from evoxels_nn.fields.formats.stored import (
    Contents,
    Refusal,
    Request,
    Stored,
    check_version,
    choose,
    images_among,
    narrowed,
    own_axes,
)
from evoxels_nn.fields.units import clean_unit

FORMAT, VERSION = "evoxels-nn/fields", 1


@contextmanager
def open_hdf5(path: Path, request: Request) -> Iterator[Stored]:
    with h5py.File(path, "r") as file:
        tree = Tree(file)
        if str(file.attrs.get("format")) == FORMAT:
            yield _own(file, tree.datasets, request.dataset)
            return
        if dream3d.is_dream3d(file):
            data, stored = dream3d.describe(tree.datasets, request.dataset)
        else:
            name = _choose(file, tree, request.dataset)
            data, stored = tree.datasets[name], _foreign(file, tree, name)
        stored.files = make_readable(data)
        yield stored


def _own(file: Any, datasets: dict[str, Any], wanted: str | None) -> Stored:
    check_version(file.attrs["version"], VERSION)
    spacing, names = file.attrs["spacing"], file.attrs.get("axes")
    found = {unquote(name): datasets.get(f"fields/{name}") for name in file["fields"]}
    found = narrowed({name: data for name, data in found.items() if data is not None}, wanted)
    ndim = len(spacing)
    arrays = {n: as_lazy(data, own_axes(data.ndim, ndim, names)) for n, data in found.items()}
    times = file["times"][()] if "times" in file else None
    if "finished" in file and times is not None:
        times = times[: file["finished"][0]]
        if not len(times):
            raise Refusal("The run stopped before its first frame. Resume it.")
        for lazy in arrays.values():
            if lazy.axes and "T" in lazy.axes:
                lazy.shape = (len(times), *lazy.shape[1:])
    files = [path for data in found.values() for path in make_readable(data)]
    origin, unit = file.attrs["origin"], clean_unit(file.attrs["unit"])
    return Stored(arrays, spacing, origin, unit, times, is_ours=True, files=files)


def _choose(file: Any, tree: Tree, wanted: str | None) -> str:
    names = images_among({name: data.shape for name, data in tree.datasets.items()}, wanted)
    if wanted is not None:
        tree.check_links(wanted)
        return choose(names, wanted)
    if itk.VOXELS in names:
        return itk.VOXELS
    if phases := ebsd.default(tree.datasets):
        return phases
    if not (signals := nexus.signals(file, names)):
        tree.check_links(None)
    return choose(tree.distinct(signals or names), None)


def _foreign(file: Any, tree: Tree, name: str) -> Stored:
    if ebsd.is_of_map(name):
        return ebsd.describe(file, name)
    if name == itk.VOXELS:
        return itk.describe(file[name])
    data, (*folders, leaf) = tree.datasets[name], name.split("/")
    groups = [file["/".join(folders[:depth]) or "/"] for depth in range(len(folders) + 1)]
    lazy, times = as_lazy(data), tree.datasets.get("times")
    stored = Stored({leaf: lazy})
    if times is not None and times.shape == data.shape[:1] and data.ndim > 1:
        stored.times, stored.padding = times[()].astype(float), ""
        lazy.axes = "TC???" if data.ndim == 5 else "T" + "?" * (data.ndim - 1)
    attributes = {}
    for owner in (*groups, data.parent, data):  # the nearest has the last word
        for key in filter(is_telling, owner if isinstance(owner, h5py.Group) else ()):
            if isinstance(item := owner.get(key), h5py.Dataset) and (item.size or 9) < 8:
                attributes[key] = item[()]
                attributes |= {f"{key}_{k}": item.attrs[k] for k in item.attrs if "unit" in k}
        attributes |= {key: owner.attrs[key] for key in filter(is_telling, owner.attrs)}
    take_attributes(stored, lazy, attributes)
    take_coordinates(stored, lazy, nexus.coordinates(groups[-1], data))
    return stored


def field_path(name: str) -> str:
    """A slash in a name would start a group."""
    escaped = name.replace("%", "%25").replace("/", "%2F")
    return "fields/" + ("%2E" if escaped == "." else escaped)


def describe_grid(file: Any, contents: Contents) -> None:
    file.attrs.update(format=FORMAT, version=VERSION, unit=contents.unit or "")
    file.attrs.update(spacing=contents.spacing, origin=contents.origin)
    if contents.axes:
        file.attrs["axes"] = contents.axes
    file.create_group("fields", track_order=True)
    if contents.times is not None:
        file["times"] = contents.times


def lay_out(file: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    """Room for a field in one piece, into which plain bytes can be written."""
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(field_path(name), shape, dtype, dcpl=early, fill_time="never")


def write(path: Path, contents: Contents) -> None:
    with atomic_path(path) as scratch, new_hdf5(scratch) as (file, _):
        describe_grid(file, contents)
        for name, array in contents.arrays.items():
            path_inside = field_path(name)
            file.create_dataset(path_inside, data=array, compression="gzip", compression_opts=1)
