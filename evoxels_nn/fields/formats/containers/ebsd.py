"""EBSD maps in HDF5. They list their points row by row, and a header beside them has the grid."""

from typing import Any, NamedTuple

import numpy as np

from evoxels_nn.fields.formats.attributes import as_words
from evoxels_nn.fields.formats.stored import LazyArray, Refusal, Stored, by_letter, choose

_REMEDY = "Export a phase map on a square grid, as an image or with DREAM.3D."


class _Header(NamedTuple):
    rows: str
    columns: str
    steps: tuple[str, str]  # along x and y, in µm


_HEADERS = (
    _Header("nRows", "nColumns", ("Step X", "Step Y")),  # EDAX
    _Header("Y Cells", "X Cells", ("X Step", "Y Step")),  # Oxford Instruments
)


def is_of_map(name: str) -> bool:
    return "/EBSD/Data/" in f"/{name}"


def default(datasets: dict[str, Any]) -> str | None:
    """The phases, if the file holds a map."""
    names = list(filter(is_of_map, datasets))
    if not names:
        return None
    return choose([name for name in names if name.endswith("/Phase")] or names, None)


def describe(file: Any, name: str) -> Stored:
    data, header = file[name], file.get(name.partition("EBSD/Data/")[0] + "EBSD/Header", {})
    keys = next((keys for keys in _HEADERS if keys.rows in header and keys.columns in header), None)
    if keys is None:
        raise Refusal(f"It is an EBSD map whose header is neither EDAX's nor Oxford's. {_REMEDY}")
    if "Grid Type" in header and as_words(header["Grid Type"][()]) != ["SqrGrid"]:
        raise Refusal(f"It is an EBSD map on a hexagonal grid, which has no voxels. {_REMEDY}")
    shape = tuple(int(np.ravel(header[key])[0]) for key in (keys.rows, keys.columns))
    if len(data) != shape[0] * shape[1] or data.ndim > 2:
        raise Refusal(
            f"It is an EBSD map of {shape[0]} × {shape[1]} points, but {name} has the shape "
            f"{data.shape}. Choose an array with a value per point, with dataset= (--dataset)."
        )
    shape += (data.size // len(data),)
    lazy = LazyArray(shape, data.dtype, lambda at: data[()].reshape(shape)[at], "YXC", data.size)
    spacing = by_letter(np.ravel(header[key])[0] for key in keys.steps if key in header)
    return Stored({name.rpartition("/")[2]: lazy}, spacing, unit="um" if spacing else None)
