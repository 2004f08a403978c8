"""ITK's layout of an image in HDF5."""

from typing import Any

import numpy as np

from evoxels_nn.fields.formats.containers.hdf5_tree import as_lazy
from evoxels_nn.fields.formats.directions import take_steps
from evoxels_nn.fields.formats.stored import Stored

VOXELS = "ITKImage/0/VoxelData"


def describe(data: Any) -> Stored:
    group, stored = data.parent, Stored(origin_is_centre=True)
    sizes = group["Spacing"][()]
    steps = group["Directions"][()] * sizes[:, None]
    axes = take_steps(stored, np.array(steps[:3, :3]), group["Origin"][()]) + "T" * (len(sizes) - 3)
    stored.arrays["image"] = as_lazy(data, axes[::-1] + "C" * (data.ndim - len(sizes)))
    return stored
