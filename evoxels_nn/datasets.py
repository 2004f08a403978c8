"""Real microstructures that others have published, downloaded at first use.

The names are `sofc_anode`, `nmc_cathode`, `cathode_slice`, `electrode`, `sofc_slice` and
`sandstone`. `evoxels-nn samples` describes them, and says whom to credit. Wherever an image's path
is taken, `"sample:NAME"` stands for one.

The files are kept in the folder that `EVOXELS_NN_DATA` names, or else in
`~/.cache/evoxels_nn/samples`. Each is checked against its pinned checksum whenever it is read.
"""

from typing import Any

from evoxels_nn.fields import samples
from evoxels_nn.fields.container import VoxelFields

__all__ = ["load"]


def load(name: str, **options: Any) -> VoxelFields:
    """A sample, with its labels as the field "image". `options` are those of `VoxelFields.load`.

    The files state no voxel size, so lengths count in voxels unless you pass `spacing`.

    >>> enn.datasets.load("sofc_anode").tensor(phase=0).shape
    torch.Size([1, 1, 62, 62, 62])
    """
    return VoxelFields.load(samples.fetch(samples.named(name)), **options)
