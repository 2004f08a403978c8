"""VTK lists the components of a vector as x, y, z. Channels follow the array's axes: z, y, x."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from evoxels_nn.fields.formats.stored import Index, LazyArray, Stored, cut_short


def components_of(channels: np.ndarray, is_vector: bool) -> dict[str, np.ndarray]:
    """By the name that ParaView shows. Only three components make an arrow there."""
    if not is_vector:
        return {f"channel {i}": values for i, values in enumerate(channels)}
    zeros = np.broadcast_to(channels.dtype.type(0), channels.shape[1:])
    return dict(zip("XYZ", [*channels[::-1], zeros, zeros], strict=False))


def take_ours(stored: Stored, names: Collection[str]) -> None:
    for name, lazy in stored.arrays.items():
        stored.is_vector[name] = name in names
        if name in names:
            stored.arrays[name] = _in_order_of_axes(lazy)


def take_foreign(stored: Stored, names: Collection[str], is_aligned: bool) -> None:
    """`names` are those that the file calls vectors. `is_aligned` if its axes are +x, +y and +z."""
    for name, lazy in stored.arrays.items():
        stored.is_vector[name] = name in names and is_aligned and lazy.axes == "ZYXC"
        if stored.is_vector[name]:
            stored.arrays[name] = _in_order_of_axes(lazy)
        elif name in names:
            stored.doubts.append(
                f"The channels of its vectors {name!r} stay in the order x, y, z, which is not "
                "that of the array's axes. Reorder them for use as a velocity."
            )


def _in_order_of_axes(lazy: LazyArray) -> LazyArray:
    if lazy.shape[-1] != 3:
        raise cut_short(f"a vector has {lazy.shape[-1]} components")
    order = ["XYZ".index(axis) for axis in (lazy.axes or "")[:-1]]

    def read(index: Index) -> np.ndarray:
        return lazy.read((*index[:-1], slice(0, 3, 1)))[..., order[index[-1]]]

    return replace(lazy, shape=(*lazy.shape[:-1], len(order)), read=read)
