"""Files of which each rank reads and writes only its own slab."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.link import link_of
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.errors import warn
from evoxels_nn.fields import formats, meaning
from evoxels_nn.fields.atomic import atomic_path, explained
from evoxels_nn.fields.formats.containers import hdf5
from evoxels_nn.fields.formats.containers.hdf5_output import new_hdf5
from evoxels_nn.fields.formats.stored import Contents, Request
from evoxels_nn.fields.meaning.colours import BY_PLACE
from evoxels_nn.inputs import check_choice, is_split

_MOST_DECODED = 2**26  # bytes that a rank may decode beyond its slab


class Slab(Protocol):
    """Of `VoxelFields`, what `read` sets."""

    shape: tuple[int, ...]
    origin: tuple[float, ...]
    colours: dict[int, str] | None
    _partition: Partition


Fields = TypeVar("Fields", bound=Slab)


def read(
    load: Callable[..., Fields], path: str | Path, mesh: Any, options: dict[str, Any]
) -> tuple[Fields, Layout]:
    """This rank's planes, with the shape and the origin of the whole volume."""
    for name in options:
        check_choice("option", name, Request._fields)
    if mesh.ndim != 1:
        raise ValueError(f'The mesh has {mesh.ndim} directions. Pass one, as mesh["space"].')
    with link_of(meshes.members(mesh)).together():
        cut = cut_of(path, Request(**options), is_split=mesh.size() > 1)
        layout = Layout(tuple(map(len, cut)), mesh)
        if len(set(layout.partition.listed(repr((str(path), options))))) > 1:
            raise ValueError("The ranks read different files or parts. Give all the same.")
        crop = [as_slice(cut[0][layout.planes]), *map(as_slice, cut[1:])]
        with warnings.catch_warnings(record=True, action="always") as caught:
            fields = load(path, **options | {"crop": crop})
        fields.shape = layout.shape
        fields._partition = layout.partition
        fields.origin = tuple(layout.partition.listed(fields.origin)[0])
        _merge_colours(fields, any(BY_PLACE in str(each.message) for each in caught))
    for each in caught:
        warn(str(each.message), each.category)
    return fields, layout


def _merge_colours(fields: Slab, is_by_place: bool) -> None:
    legends = fields._partition.listed(list((fields.colours or {}).items()))
    pairs = sorted({(label, colour) for legend in legends for label, colour in legend})
    is_one_to_one = all(len({pair[n] for pair in pairs}) == len(pairs) for n in (0, 1))
    if not is_one_to_one or len(set(fields._partition.listed(is_by_place))) > 1:
        raise ValueError(
            "The slabs hold different colours, and would number them differently. Save the "
            "image with grey labels."
        )
    fields.colours = dict(pairs) or None


def slab_of(x: Tensor) -> Tensor:
    """This rank's planes of a layer's result."""
    return x.to_local() if is_split(x) else x  # type: ignore[attr-defined]


def cut_of(path: str | Path, request: Request, is_split: bool = False) -> list[range]:
    """The cells that `request` selects along each space axis, from the header alone."""
    with formats.opened(Path(path), request) as stored:
        cut, arrays = meaning.selected(stored, request), stored.arrays.values()
    for lazy in arrays if is_split else ():
        if math.prod(lazy.shape) <= lazy.indivisible > _MOST_DECODED / lazy.dtype.itemsize:
            raise ValueError(
                f"{path} can only be decoded whole, which every rank would have to do. Convert it "
                "once, to HDF5, Zarr, TIFF or raw data."
            )
    return cut


def as_slice(cells: range) -> slice:
    return slice(cells[0], cells[-1] + 1, cells.step)


def save(path: Path, u: Tensor, grid: Callable[..., Contents]) -> None:
    """`grid` describes a volume of the shape that it is given."""
    if path.suffix.lower() not in (".h5", ".hdf5"):
        raise ValueError(f"Several ranks can write only to an HDF5 file. Name {path.stem}.h5.")
    is_series = is_split(u) and meshes.direction_of(u, 3) is not None
    if u.ndim < 3 or len(u) != 1 or is_series:
        raise ValueError(
            f"save_split takes one sample (1, channels, *space), got {tuple(u.shape)}. Pass u[:1], "
            "or of a series u[:, -1]."
        )
    partition = Layout.of(u, "save_split").partition if is_split(u) else WHOLE
    described = grid(u.shape[2:])
    slab = slab_of(u.detach())[0].cpu()
    array = (slab.float() if slab.dtype == torch.bfloat16 else slab).numpy()
    shape, offset = u.shape[2 if len(array) == 1 else 1 :], None
    with shared_scratch(path, partition) as scratch:
        if not partition.place:
            with new_hdf5(scratch) as (file, _):
                hdf5.describe_grid(file, described)
                offset = hdf5.lay_out(file, "image", shape, array.dtype).id.get_offset()
        start = partition.listed(offset)[0]
        with explained(path):
            for place, piece in pieces(array, partition):
                write_at(scratch, start + place, piece)


@contextmanager
def shared_scratch(path: Path, partition: Partition) -> Iterator[Path]:
    """`atomic_path` for all ranks. The file gets its name once every one of them has finished."""
    with partition.together(), ExitStack() as stack:
        own = None if partition.place else str(stack.enter_context(atomic_path(path)).absolute())
        with partition.together():
            yield Path(partition.listed(own)[0])


def pieces(slab: np.ndarray, partition: Partition) -> Iterator[tuple[int, np.ndarray]]:
    """The runs of `(channels, *space)` that are contiguous in a file, each with its first byte."""
    if not partition.is_split:
        yield 0, slab
        return
    for channel, part in enumerate(slab):
        yield (channel * partition.shape[0] + partition.first) * part[0].nbytes, part


def write_at(path: Path, offset: int, data: np.ndarray) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(np.ascontiguousarray(data).data)
        file.flush()
        os.fsync(file.fileno())
