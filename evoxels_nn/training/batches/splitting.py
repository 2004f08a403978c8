"""Training on frames that are split, alone or in several replicas for data parallelism.

Every rank of a replica gets the whole gradient of that replica's loss. So Lightning's DDP, which
averages over all ranks, gives the mean over the replicas.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.exchange import Summed
from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.training.sources import Trajectory


def layout_for(shape: tuple[int, ...], ranks: int, device: torch.device) -> Layout:
    if (count := meshes.process_count()) % ranks:
        raise ValueError(
            f"split={ranks} needs a multiple of {ranks} processes, and there are {count}. Give the "
            f'Trainer strategy="ddp" and devices={ranks}.'
        )
    return Layout(shape, meshes.replica(device.type, ranks))


def own_slab(trajectory: Trajectory, layout: Layout) -> Trajectory:
    """It keeps the shape of the whole, and reads this rank's planes."""
    if trajectory.read_planes is None:
        raise ValueError(
            "Frames in this layout can only be read whole. For split=, give a generated file, a "
            "TIFF or HDF5 time series, or one array."
        )
    return replace(trajectory, read=partial(trajectory.read_planes, planes=layout.planes))


def over_slabs(part: Tensor, layout: Layout | None) -> Tensor:
    """The sum over the ranks of one replica."""
    return part if layout is None else Summed.apply(part, layout.link)


def refuse(what: str) -> ValueError:
    return ValueError(f"{what} cannot work on split frames. Leave it out, or leave out split=.")
