"""Reads .vti files, and the .pvd that lists one for each time."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from evoxels_nn.fields.formats import payload
from evoxels_nn.fields.formats.directions import take_steps
from evoxels_nn.fields.formats.stored import Index, LazyArray, Refusal, Request, Stored, cut_short
from evoxels_nn.fields.formats.vtk import grid
from evoxels_nn.fields.formats.vtk.blocks import Blocks

NOTES = "evoxels_nn"  # an attribute that VTK passes over


@contextmanager
def open_vti(path: Path, request: Request) -> Iterator[Stored]:
    yield _image(path, request.dataset)


def _tree(data: payload.Bytes) -> tuple[Element, int]:
    """The XML, and where the bytes begin that may follow it."""
    appended = re.search(rb"(<AppendedData[^<>]{0,200}>)\s{0,200}_", data)
    text = data[: appended.end(1)] + b"</AppendedData></VTKFile>" if appended else data[:]
    if b"<!ENTITY" in text:
        raise Refusal("It defines XML entities, which VTK files do not. Export it again.")
    try:
        return ElementTree.fromstring(text), appended.end() if appended else len(data)
    except (ElementTree.ParseError, LookupError) as error:
        raise cut_short(f"its XML has an error ({error})") from None


def _numbers(element: Element, name: str, default: str, kind: type = float) -> list:
    numbers = [kind(word) for word in element.get(name, default).split()]
    if len(numbers) != len(default.split()) or any(abs(n) > 1e30 for n in numbers):
        raise cut_short(f"its {name} is {numbers[:9]}")
    return numbers


def _extent(element: Element, name: str) -> tuple[list[int], tuple[int, ...]]:
    """The first point and the number of points, along x, y and z."""
    ends = _numbers(element, name, "0 -1 0 -1 0 -1", int)
    sizes = [high - low + 1 for low, high in zip(ends[::2], ends[1::2], strict=True)]
    return ends[::2], payload.counts(sizes, name)


def _image(path: Path, wanted: str | None) -> Stored:
    data, stored = payload.view_of(path), Stored()
    root, appended_at = _tree(data)
    if (image := root.find("ImageData")) is None:
        raise Refusal("It holds no image data. Resample it to an image in ParaView.")
    (first, points), blocks = _extent(image, "WholeExtent"), Blocks(root, data, appended_at)
    sizes = np.array(_numbers(image, "Spacing", "1 1 1"))
    steps = np.reshape(_numbers(image, "Direction", "1 0 0 0 1 0 0 0 1"), (3, 3)).T * sizes[:, None]
    origin = np.array(first, float) @ steps + _numbers(image, "Origin", "0 0 0")
    letters = take_steps(stored, steps, origin)
    pieces: dict[tuple[str, bool], list[tuple[list[int], LazyArray]]] = {}
    for piece in image.findall("Piece"):
        start, own = _extent(piece, "Extent")
        place = [i - j for i, j in zip(start, first, strict=True)][::-1]
        for on_cells, tag in ((True, "CellData"), (False, "PointData")):
            for element in piece.findall(f"{tag}/DataArray"):
                if element.get("type") not in ("String", "Bit"):
                    shape = grid.shape_of(own, on_cells, element.get("NumberOfComponents", 1))
                    key = element.get("Name") or "image", on_cells
                    pieces.setdefault(key, []).append((place, blocks.array(element, shape)))
    found = {}
    for (name, on_cells), parts in pieces.items():
        suffix = " (points)" if not on_cells and (name, True) in pieces else ""
        shape = grid.shape_of(points, on_cells, parts[0][1].shape[3])
        found[name + suffix] = _assembled(parts, shape), on_cells
    grid.take_arrays(stored, found, points, wanted, letters)
    called = [data.get("Vectors", "") for data in image.findall("Piece/*")]
    is_aligned = np.array_equal(np.sign(steps), np.eye(3))
    grid.take_notes(stored, root.get(NOTES), list(found), called, is_aligned)
    return stored


def _assembled(parts: list[tuple[list[int], LazyArray]], shape: tuple[int, ...]) -> LazyArray:
    first = parts[0][1]
    if len(parts) == 1 and first.shape == shape:
        return first

    def read(index: Index) -> np.ndarray:
        whole, is_filled = np.zeros(shape, first.dtype), np.zeros(shape[:3], bool)
        for place, lazy in parts:
            box = tuple(slice(i, i + n) for i, n in zip(place, lazy.shape, strict=False))
            if min(place) < 0 or whole[box].shape != lazy.shape:
                raise cut_short("a piece reaches outside the whole")
            whole[box], is_filled[box] = lazy.read((slice(None),) * 4), True
        if not is_filled.all():
            raise cut_short("its pieces leave a gap")
        return whole[index]

    return LazyArray(shape, first.dtype, read, None, math.prod(shape))


@contextmanager
def open_pvd(path: Path, request: Request) -> Iterator[Stored]:
    entries = _tree(payload.view_of(path))[0].findall("Collection/DataSet")
    listed = [(float(e.get("timestep") or i), e.get("file", "")) for i, e in enumerate(entries)]
    listed.sort()
    times, files = [t for t, _ in listed], [path.parent / n.replace("\\", "/") for _, n in listed]
    if not files or len(set(times)) < len(times) or {f.suffix for f in files} != {".vti"}:
        raise Refusal("It does not list one .vti file for each time. Load a single file of it.")
    stored = _frame(files[0], request.dataset)
    first, grid_of_first = dict(stored.arrays), (stored.spacing, stored.unit)

    def series(name: str, model: LazyArray) -> LazyArray:
        def read(index: Index) -> np.ndarray:
            result = np.empty(lazy.size_of(index), model.dtype)
            for place, file in enumerate(files[index[0]]):
                with _naming(file):
                    frame = _image(file, name)
                    (own,) = frame.arrays.values()
                    is_alike = (own.shape, own.dtype) == (model.shape, model.dtype)
                    if not is_alike or (frame.spacing, frame.unit) != grid_of_first:
                        raise Refusal("It differs in size or type from the first. Load it alone.")
                    result[place] = own.read(index[1:])
            return result

        shape, axes = (len(files), *model.shape), f"T{model.axes}"
        lazy = LazyArray(shape, model.dtype, read, axes, model.indivisible)
        return lazy

    stored.arrays = {name: series(name, model) for name, model in first.items()}
    stored.times, stored.files, stored.padding = np.array(times), files, "C"
    yield stored


def _frame(file: Path, wanted: str | None) -> Stored:
    with _naming(file):
        return _image(file, wanted)


@contextmanager
def _naming(file: Path) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise Refusal(f"Frame {file.name}: {refusal}") from None
