"""OME-Zarr and plain Zarr, as a folder or a zip file. A crop reads only the chunks that it meets.

Fields are written as OME-Zarr 0.4, which most viewers open.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from evoxels_nn.fields.atomic import atomic_folder
from evoxels_nn.fields.formats.attributes import is_telling, letter_of, name_axes, take_attributes
from evoxels_nn.fields.formats.stored import (
    SPACE,
    Contents,
    LazyArray,
    Refusal,
    Request,
    Stored,
    check_version,
    choose,
    cut_short,
    images_among,
    optional,
    own_axes,
    with_names,
)
from evoxels_nn.fields.units import clean_unit, metres

VERSION = 1
_NOTES = "evoxels_nn"  # an attribute for what OME-Zarr has no place for
_UNIT_NAMES = {1e3: "kilometer", 1.0: "meter", 1e-1: "decimeter", 1e-2: "centimeter"}
_UNIT_NAMES |= {1e-3: "millimeter", 1e-6: "micrometer", 1e-9: "nanometer", 1e-10: "angstrom"}
_UNIT_NAMES |= {1e-12: "picometer", 0.0254: "inch"}
_SHORT_UNITS = {"micrometer": "um", "nanometer": "nm", "millimeter": "mm", "meter": "m"}
_CHUNK = {1: 2**18, 2: 512, 3: 64}  # voxels along each axis


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


@contextmanager
def open_zarr(path: Path, request: Request) -> Iterator[Stored]:
    zarr = optional("zarr", "Zarr")
    wanted, store = request.dataset, zarr.storage.LocalStore(path, read_only=True)
    if path.is_file():
        store = zarr.storage.ZipStore(path, mode="r")
    elif wanted is None and _is_a_level(zarr, path.absolute()):  # its scale stands a folder higher
        wanted = path.absolute().name
        store = zarr.storage.LocalStore(path.absolute().parent, read_only=True)
    root = zarr.open(store, mode="r")
    with closing(store):
        with warnings.catch_warnings(action="ignore"):  # of stray files
            nodes = {"": root, **(dict(root.members(None)) if isinstance(root, zarr.Group) else {})}
        arrays = {name: node for name, node in sorted(nodes.items()) if hasattr(node, "shape")}
        levels = {
            f"{name}/{level['path']}".lstrip("/"): (name, scales, level)
            for name, node in sorted(nodes.items())
            for scales in node.attrs.get("ome", node.attrs).get("multiscales", [])[:1]
            for level in scales["datasets"]
        }
        if missing := [name for name in levels if name not in arrays]:
            raise Refusal(f"Its array {missing[0]} is missing or damaged. Copy it again.")
        name, others = _choose(arrays, levels, wanted)
        data = arrays[name]
        is_ours = _NOTES in root.attrs and name == "0"
        if not data.shards and "blosc" in str(data.metadata.to_dict()).lower():
            checking = _checking_blosc(zarr, store, is_ours)
            version = data.metadata.zarr_format
            data = zarr.open_array(checking, path=name, mode="r", zarr_format=version)
        lazy = LazyArray(data.shape, data.dtype, data.__getitem__, None, math.prod(data.chunks))
        stored = Stored({"image": lazy}, padding="TCZ")
        name_axes(lazy, getattr(data.metadata, "dimension_names", None) or ())
        if name in levels:
            _take_multiscales(stored, lazy, *levels[name][1:])
        else:
            found = {**root.attrs, **data.attrs}
            take_attributes(stored, lazy, {key: found[key] for key in filter(is_telling, found)})
        if is_ours:
            _restore(stored, lazy, root.attrs[_NOTES])
        if others:
            stored.doubts.append(
                f"The image itself is taken. For {', '.join(others)}, give dataset= (--dataset)."
            )
        yield stored


def _is_a_level(zarr: Any, path: Path) -> bool:
    if not is_zarr(path.parent):
        return False
    attributes = zarr.open(path.parent, mode="r").attrs
    scales = attributes.get("ome", attributes).get("multiscales", [])
    return any(level["path"] == path.name for one in scales for level in one["datasets"])


def _checking_blosc(zarr: Any, store: Any, is_complete: bool) -> Any:
    """Blosc trusts the length in a chunk's header, and reads on past the end of a cut one.

    Others may leave out a chunk that holds only the fill value. We write them all.
    """

    class Checking(zarr.storage.WrapperStore):
        async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
            chunk = await super().get(key, *arguments, **options)
            is_chunk = key.rpartition("/")[2].removeprefix("c.")[:1].isdigit()
            if is_chunk and (chunk is not None or is_complete):
                header = b"" if chunk is None else chunk[:16].to_bytes()
                if len(header) < 16 or len(chunk) < int.from_bytes(header[12:], "little"):
                    raise cut_short(f"its chunk {key} is short or missing")
            return chunk

    return Checking(store)


def _choose(
    arrays: dict[str, Any], levels: dict[str, Any], wanted: str | None
) -> tuple[str, list[str]]:
    """The array, by default the finest level of the image, and the labels that were passed over."""
    finest = {image: name for name, (image, *_) in reversed(levels.items())}
    if wanted is not None and wanted.strip("/") in arrays and wanted.strip("/") not in finest:
        return wanted.strip("/"), []
    if not finest:
        return choose(images_among({n: a.shape for n, a in arrays.items()}, wanted), wanted), []
    labels = sorted(image for image in finest if "labels/" in image)
    if wanted is not None:
        return finest[choose(filter(None, sorted(finest)), wanted)], []
    images = sorted(set(finest) - set(labels))
    return finest[choose(images or labels, None)], labels if images else []


def _take_multiscales(stored: Stored, lazy: LazyArray, scales: Any, level: Any) -> None:
    systems = scales.get("coordinateSystems") or [scales]
    listed = systems[0].get("axes") or "tczyx"[-len(lazy.shape) :]  # fixed before version 0.3
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    by_type = {"time": "t", "channel": "c"}
    name_axes(lazy, [by_type.get(axis.get("type", ""), axis["name"]) for axis in axes])
    size, corner, is_scaled = np.ones(len(axes)), np.zeros(len(axes)), False
    steps = [s for owner in (level, scales) for s in owner.get("coordinateTransformations", [])]
    for step in [inner for outer in steps for inner in outer.get("transformations", [outer])]:
        factor, is_scaled = np.array(step.get("scale", 1.0)), is_scaled or "scale" in step
        size, corner = size * factor, corner * factor + step.get("translation", 0.0)
    letters = with_names(lazy.axes or "".join(letter_of(axis["name"]) for axis in axes))
    if is_scaled:
        stored.spacing = dict(zip(letters, np.abs(size).tolist(), strict=True))
        stored.origin = dict(zip(letters, corner.tolist(), strict=True))
        stored.origin_is_centre, stored.interval = True, stored.spacing.get("T")
    for letter, axis in zip(letters, axes, strict=True):
        stored.units[letter] = clean_unit(_SHORT_UNITS.get(axis.get("unit", ""), axis.get("unit")))


def _restore(stored: Stored, lazy: LazyArray, notes: Any) -> None:
    check_version(notes["version"], VERSION)
    lazy.axes = own_axes(len(lazy.shape), len(notes["spacing"]), notes["axes"])
    stored.arrays, stored.is_ours, stored.origin_is_centre = {notes["name"]: lazy}, True, False
    stored.spacing, stored.origin = notes["spacing"], notes["origin"]
    stored.unit, stored.units = notes["unit"], {}
    stored.times = None if notes["times"] is None else np.array(notes["times"])


def write(path: Path, contents: Contents) -> None:
    zarr, ndim = optional("zarr", "Zarr"), len(contents.shape)
    name, array = contents.only_image("An OME-Zarr")
    if path.exists() and not (path.is_dir() and (is_zarr(path) or not any(path.iterdir()))):
        raise FileExistsError(f"{path} exists and is no Zarr folder. Choose another name.")
    times = None if contents.times is None else contents.times.tolist()
    notes = {"version": VERSION, "name": name, "unit": contents.unit, "times": times}
    notes |= {"spacing": contents.spacing, "origin": contents.origin, "axes": contents.axes}
    chunks = (1,) * (array.ndim - ndim) + tuple(min(n, _CHUNK[ndim]) for n in contents.shape)
    with atomic_folder(path) as scratch:
        group = zarr.open_group(scratch, mode="w", zarr_format=2)
        group.attrs.update({"multiscales": [_multiscales(name, contents)], _NOTES: notes})
        values = array.astype(np.uint8) if array.dtype == bool else array
        group.create_array(
            "0",
            shape=array.shape,
            dtype=values.dtype,
            chunks=chunks,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            compressors={"id": "blosc", "cname": "zstd", "clevel": 3},
            config={"write_empty_chunks": True},
        )[...] = values


def _multiscales(name: str, contents: Contents) -> dict[str, Any]:
    ndim, unit = len(contents.shape), _UNIT_NAMES.get(metres(contents.unit) or 0)
    leading = own_axes(contents.arrays[name].ndim, ndim)[:-ndim]
    axes = [{"name": a.lower(), "type": {"T": "time", "C": "channel"}[a]} for a in leading]
    units = {"unit": unit} if unit else {}
    axes += [{"name": axis.lower(), "type": "space", **units} for axis in SPACE[-ndim:]]
    steps = np.diff([] if contents.times is None else contents.times)
    interval = float(steps[0]) if len(steps) and np.allclose(steps, steps[0]) else 1.0
    scale = [interval if axis == "T" else 1.0 for axis in leading] + list(contents.spacing)
    centre = [x + h / 2 for x, h in zip(contents.origin, contents.spacing, strict=True)]
    transformations = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": [0.0] * len(leading) + centre},
    ]
    level = {"path": "0", "coordinateTransformations": transformations}
    return {"version": "0.4", "name": name, "axes": axes, "datasets": [level]}
