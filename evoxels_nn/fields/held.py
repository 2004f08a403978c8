"""Fields of which this process may hold only a slab."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from evoxels_nn.distributed.partition import Partition
from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.fields import split
from evoxels_nn.fields.container import VoxelFields

_PREVIEW = 2**21  # voxels


class HeldFields(VoxelFields):
    """Fields whose arrays are this rank's planes. The shape and the origin are the volume's."""

    layout: Layout | None = None

    @staticmethod
    def read(path: str | Path, mesh: Any, **options: Any) -> "HeldFields":
        """Without a `mesh`, this process holds all. `options` are those of `load`."""
        if mesh is None:
            return HeldFields.whole(VoxelFields.load(path, **options))
        fields, layout = split.read(VoxelFields.load, path, mesh, options)
        held = HeldFields.whole(fields)
        held.layout = layout
        return held

    @staticmethod
    def whole(fields: VoxelFields) -> "HeldFields":
        """The same arrays, as those of a process that holds all planes."""
        held = HeldFields.__new__(HeldFields)
        vars(held).update(vars(fields))
        return held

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
