"""DREAM.3D image geometries: cell arrays are (z, y, x, components), vectors are (x, y, z)."""

from typing import Any

from evoxels_nn.fields.formats.stored import LazyArray, Refusal, Stored, choose


def is_dream3d(file: Any) -> bool:
    return "DataContainers" in file or "DataStructure" in file


def _geometry(dataset: Any) -> tuple[Any, Any] | None:
    """The spacing and origin of the nearest group above that has them."""
    group = dataset.parent
    while group.name != "/":
        if "_SIMPL_GEOMETRY/SPACING" in group:  # version 7
            geometry = group["_SIMPL_GEOMETRY"]
            return geometry["SPACING"], geometry.get("ORIGIN", (0, 0, 0))
        if "_SPACING" in group.attrs:  # version 8
            return group.attrs["_SPACING"], group.attrs.get("_ORIGIN", (0, 0, 0))
        group = group.parent
    return None


def describe(datasets: dict[str, Any], wanted: str | None) -> Stored:
    geometries = {name: _geometry(data) for name, data in datasets.items() if data.ndim == 4}
    cells = {name: geometry for name, geometry in geometries.items() if geometry is not None}
    if not cells:
        raise Refusal("It has no cell array on an image geometry. Export one from DREAM.3D.")
    name = choose(cells, wanted)
    data, (spacing, origin) = datasets[name], cells[name]
    lazy = LazyArray(
        data.shape, data.dtype, data.__getitem__, "ZYXS" if data.shape[3] == 1 else "ZYXC"
    )
    return Stored({name.rpartition("/")[2]: lazy}, list(spacing)[::-1], list(origin)[::-1])
