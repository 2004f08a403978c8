"""Files of which each rank reads and writes only its own slab."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.link import link_of
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.fields import formats, meaning
from evoxels_nn.fields.atomic import atomic_path, explained
from evoxels_nn.fields.container import VoxelFields
from evoxels_nn.fields.formats.containers import hdf5
from evoxels_nn.fields.formats.containers.hdf5_output import new_hdf5
from evoxels_nn.fields.formats.stored import Contents, Request
from evoxels_nn.fields.meaning.colours import BY_PLACE
from evoxels_nn.inputs import check_choice, is_split

_MOST_DECODED = 2**26  # bytes that a rank may decode beyond its slab
_PREVIEW = 2**21  # voxels


class HeldFields(VoxelFields):
    """Fields whose arrays are this rank's planes. The shape and the origin are the volume's."""

    layout: Layout | None = None

    @staticmethod
    def read(path: str | Path, mesh: Any, **options: Any) -> "HeldFields":
        """Without a `mesh`, this process holds all. `options` are those of `load`."""
        if mesh is None:
            return HeldFields.whole(VoxelFields.load(path, **options))
        for name in options:
            check_choice("option", name, Request._fields)
        if mesh.ndim != 1:
            raise ValueError(f'The mesh has {mesh.ndim} directions. Pass one, as mesh["space"].')
        with link_of(meshes.members(mesh)).together():
            cut = cut_of(path, Request(**options), is_split=mesh.size() > 1)
            layout = Layout(tuple(map(len, cut)), mesh)
            if len(set(layout.partition.listed(repr((str(path), options))))) > 1:
                raise ValueError("The ranks read different files or parts. Give all the same.")
            options["crop"] = [as_slice(cut[0][layout.planes]), *map(as_slice, cut[1:])]
            with warnings.catch_warnings(record=True, action="always") as caught:
                fields = HeldFields.whole(VoxelFields.load(path, **options))
            fields.layout, fields.shape, fields._partition = layout, layout.shape, layout.partition
            fields.origin = tuple(layout.partition.listed(fields.origin)[0])
            fields._merge_colours(any(BY_PLACE in str(each.message) for each in caught))
        for each in caught:
            warnings.warn(each.message, stacklevel=3)
        return fields

    @staticmethod
    def whole(fields: VoxelFields) -> "HeldFields":
        """The same arrays, as those of a process that holds all planes."""
        held = HeldFields.__new__(HeldFields)
        vars(held).update(vars(fields))
        return held

    def _merge_colours(self, is_by_place: bool) -> None:
        legends = self.partition.listed(list((self.colours or {}).items()))
        pairs = sorted({(label, colour) for legend in legends for label, colour in legend})
        is_one_to_one = all(len({pair[n] for pair in pairs}) == len(pairs) for n in (0, 1))
        if not is_one_to_one or len(set(self.partition.listed(is_by_place))) > 1:
            raise ValueError(
                "The slabs hold different colours, and would number them differently. Save the "
                "image with grey labels."
            )
        self.colours = dict(pairs) or None

    @property
    def partition(self) -> Partition:
        return self._partition

    @property
    def held(self) -> tuple[int, ...]:
        return self.partition.held(self.shape)

    def spread(self, slab: Tensor) -> Tensor:
        """What a layer takes, from a tensor on this rank's planes."""
        return slab if self.layout is None else self.layout.assemble(slab)

    def distinct(self, values: np.ndarray | Tensor) -> np.ndarray:
        """Over all ranks."""
        own = np.unique(values.cpu().numpy() if isinstance(values, Tensor) else values)
        return np.unique(self.partition.joined(own))

    def preview(self, array: np.ndarray) -> VoxelFields:
        """A field to draw. Of a large split volume it has every second voxel, or fewer."""
        stride = 1
        if self.partition.is_split:
            stride = math.ceil((math.prod(self.shape) / _PREVIEW) ** (1 / len(self.shape)))
            starts = [-self.partition.first % stride, *[0] * (array.ndim - 1)]
            array = self.partition.joined(array[tuple(slice(n, None, stride) for n in starts)])
        spacing = [stride * h for h in self.spacing]
        preview = Preview(array, spacing, self.origin, self.unit, axes=self.axes)
        preview.stride = stride
        return preview


class Preview(VoxelFields):
    """Every `stride`th voxel of a volume."""

    stride = 1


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


def save(path: Path, u: Tensor, **grid: Any) -> None:
    if path.suffix.lower() not in (".h5", ".hdf5"):
        raise ValueError(f"Several ranks can write only to an HDF5 file. Name {path.stem}.h5.")
    is_series = is_split(u) and meshes.direction_of(u, 3) is not None
    if u.ndim < 3 or len(u) != 1 or is_series:
        raise ValueError(
            f"save_split takes one sample (1, channels, *space), got {tuple(u.shape)}. Pass u[:1], "
            "or of a series u[:, -1]."
        )
    partition = Layout.of(u, "save_split").partition if is_split(u) else WHOLE
    described, slab = VoxelFields(shape=u.shape[2:], **grid), slab_of(u.detach())[0].cpu()
    array = (slab.float() if slab.dtype == torch.bfloat16 else slab).numpy()
    shape, offset = u.shape[2 if len(array) == 1 else 1 :], None
    with shared_scratch(path, partition) as scratch:
        if not partition.place:
            with new_hdf5(scratch) as (file, _):
                hdf5.describe_grid(file, contents_of(described))
                offset = hdf5.lay_out(file, "image", shape, array.dtype).id.get_offset()
        start = partition.listed(offset)[0]
        with explained(path):
            for place, piece in pieces(array, partition):
                write_at(scratch, start + place, piece)


def contents_of(grid: VoxelFields, times: np.ndarray | None = None) -> Contents:
    return Contents({}, grid.shape, grid.spacing, grid.origin, grid.unit, times, grid.axes)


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
