"""Writes image data for ParaView. Voxels are cells."""

from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.formats.stored import Contents
from evoxels_nn.fields.formats.vtk.grid import notes
from evoxels_nn.fields.formats.vtk.image_data import NOTES
from evoxels_nn.fields.formats.vtk.legacy import TITLE, TYPE_NAMES
from evoxels_nn.fields.formats.vtk.vectors import components_of


def _xyz(values: tuple[float, ...], missing: float) -> list[float]:
    return [*values[::-1], missing, missing][:3]


def _text(values: list[float]) -> str:
    return " ".join(map(repr, values))


class _Array(NamedTuple):
    name: str
    values: np.ndarray  # (cells, components), in a type that VTK has
    components: list[str]  # their names, if there are several


def _arrays(contents: Contents, frame: int | None, byte_order: str) -> list[_Array]:
    arrays = []
    for name in contents.arrays:
        if frame is None and contents.is_series(name):
            raise ValueError(f"The field {name!r} is a time series. Save it as .pvd.")
        channels = contents.as_series(name)[frame or 0 if contents.is_series(name) else 0]
        kind = {"b1": "u1", "f2": "f4"}.get(channels.dtype.str[1:], channels.dtype.str[1:])
        components = components_of(channels, name in contents.vectors)
        values = np.empty((*contents.shape, len(components)), byte_order + kind)
        for place, component in enumerate(components.values()):
            values[..., place] = component
        names = list(components) if len(components) > 1 else []
        arrays.append(_Array(name, values.reshape(-1, len(components)), names))
    return arrays


def _notes(contents: Contents) -> str:
    places = [place for place, name in enumerate(contents.arrays) if name in contents.vectors]
    return notes(contents.unit, places)


def write_vti(path: Path, contents: Contents) -> None:
    with atomic_path(path) as scratch:
        _write_frame(scratch, contents, None)


def _write_frame(path: Path, contents: Contents, frame: int | None) -> None:
    arrays = _arrays(contents, frame, "<")
    active = "".join(f" Vectors={quoteattr(name)}" for name in contents.vectors[:1])
    extent = " ".join(f"0 {n}" for n in _xyz(contents.shape, 0))
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64" '
        f"{NOTES}={quoteattr(_notes(contents))}>",
        f'<ImageData WholeExtent="{extent}" Origin="{_text(_xyz(contents.origin, 0.0))}" '
        f'Spacing="{_text(_xyz(contents.spacing, 1.0))}">',
        f'<Piece Extent="{extent}"><CellData Scalars={quoteattr(arrays[0].name)}{active}>',
    ]
    offset = 0
    for name, array, components in arrays:
        named = "".join(f' ComponentName{i}="{own}"' for i, own in enumerate(components))
        kind = {"i": "Int", "u": "UInt", "f": "Float"}[array.dtype.kind] + str(8 * array.itemsize)
        lines.append(
            f'<DataArray type="{kind}" Name={quoteattr(name)} format="appended" '
            f'NumberOfComponents="{array.shape[1]}"{named} offset="{offset}"/>'
        )
        offset += 8 + array.nbytes
    lines += ["</CellData></Piece></ImageData>", '<AppendedData encoding="raw">', "_"]
    with path.open("wb") as file:
        file.write("\n".join(lines).encode())
        for _, array, _ in arrays:
            file.write(array.nbytes.to_bytes(8, "little"))
            file.write(array.data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_legacy(path: Path, contents: Contents) -> None:
    arrays = _arrays(contents, None, ">")
    header = (
        f"# vtk DataFile Version 3.0\n{TITLE} {_notes(contents)}\nBINARY\n"
        "DATASET STRUCTURED_POINTS\n"
        f"DIMENSIONS {_text([n + 1 for n in _xyz(contents.shape, 0)])}\n"
        f"ORIGIN {_text(_xyz(contents.origin, 0.0))}\n"
        f"SPACING {_text(_xyz(contents.spacing, 1.0))}\n"
        f"CELL_DATA {np.prod(contents.shape)}\nFIELD fields {len(arrays)}\n"
    )
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        file.write(header.encode())
        for name, array, components in arrays:
            kind = TYPE_NAMES[array.dtype.str[1:]]
            file.write(f"{quote(name)} {array.shape[1]} {len(array)} {kind}\n".encode())
            file.write(array.data)
            file.write(b"\n")
            if components:
                lines = ["METADATA", "COMPONENT_NAMES", *map(quote, components), "", ""]
                file.write("\n".join(lines).encode())


def write_series(path: Path, contents: Contents) -> None:
    """One .vti per frame, in a folder beside `path`. None is replaced until all are written."""
    count = max(len(contents.as_series(name)) for name in contents.arrays)
    times = np.arange(count) if contents.times is None else contents.times
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<VTKFile type="Collection"><Collection>']
    with ExitStack() as replacements:
        index = replacements.enter_context(atomic_path(path))
        for frame in range(count):
            name = f"{path.stem}_frames/{frame:05d}.vti"
            scratch = replacements.enter_context(atomic_path(path.parent / name))
            _write_frame(scratch, contents, frame)
            lines.append(f'<DataSet timestep="{float(times[frame])!r}" file={quoteattr(name)}/>')
        index.write_text("\n".join([*lines, "</Collection></VTKFile>\n"]), encoding="utf-8")
