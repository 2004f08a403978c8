"""DREAM.3D image geometries: cell arrays are (z, y, x, components), vectors are (x, y, z)."""

from typing import Any

import numpy as np

from evoxels_nn.fields.formats.stored import LazyArray, Refusal, Stored, by_letter, choose

_UNITS = {4: "pm", 5: "nm", 6: "um", 7: "mm", 8: "cm", 9: "dm", 10: "m", 13: "km", 21: "Å"}
_UNITS |= {23: "inch"}


def is_dream3d(file: Any) -> bool:
    return "DataContainers" in file or "DataStructure" in file


def _geometry(dataset: Any) -> tuple[Any, Any, Any] | None:
    """The spacing, origin and unit of the nearest group above that has them."""
    group = dataset.parent
    while group.name != "/":
        if "_SIMPL_GEOMETRY/SPACING" in group:  # version 7
            geometry = group["_SIMPL_GEOMETRY"]
            return geometry["SPACING"], geometry.get("ORIGIN", ()), geometry.attrs.get("Units")
        if "_SPACING" in (attributes := group.attrs):  # version 8
            return attributes["_SPACING"], attributes.get("_ORIGIN", ()), attributes.get("Units")
        group = group.parent
    return None


def describe(datasets: dict[str, Any], wanted: str | None) -> tuple[Any, Stored]:
    """The chosen dataset, and what the file states of it."""
    geometries = {name: _geometry(data) for name, data in datasets.items() if data.ndim == 4}
    cells = {name: geometry for name, geometry in geometries.items() if geometry is not None}
    if not cells:
        raise Refusal("It has no cell array on an image geometry. Export one from DREAM.3D.")
    name = choose(cells, wanted)
    data, (spacing, origin, code) = datasets[name], cells[name]
    arrays = {name.rpartition("/")[2]: LazyArray(data.shape, data.dtype, data.__getitem__, "ZYXC")}
    unit = _UNITS.get(np.ravel(code)[0])
    return data, Stored(arrays, by_letter(spacing), by_letter(origin), unit)
