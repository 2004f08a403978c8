"""DTensors and the meshes that they live on. Nothing else here computes with them."""

import atexit
import os
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist

LEAST_PLANES = 2  # a slab of one plane would pass for a value that is constant along the axis


def process_count() -> int:
    """Of this job, whether or not they have met yet."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size()
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1


def whole_job(device: torch.device | str = "cpu") -> Any:
    """A mesh of all processes. They meet here, unless they have before."""
    kind = torch.device(device).type
    if kind == "cuda" and "LOCAL_RANK" in os.environ:
        torch.cuda.set_device(torch.device(device).index or int(os.environ["LOCAL_RANK"]))
    if not dist.is_initialized():
        alone: Any = {"store": dist.HashStore(), "rank": 0, "world_size": 1}
        backend = "cpu:gloo,cuda:nccl" if kind == "cuda" else "gloo"
        dist.init_process_group(backend, **({} if "RANK" in os.environ else alone))
        atexit.register(_leave)
    return _mesh(dist.group.WORLD, kind, dist.get_world_size())


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def replica(kind: str, size: int) -> Any:
    """This rank's row of the mesh (replicas, `size`). All ranks of the job must ask."""
    whole_job(kind)
    return _mesh(dist.group.WORLD, kind, size)


@cache
def _mesh(world: Any, kind: str, size: int) -> Any:
    from torch.distributed.device_mesh import init_device_mesh

    shape = dist.get_world_size() // size, size
    if shape[0] == 1:
        return init_device_mesh(kind, (size,), mesh_dim_names=("space",))
    return init_device_mesh(kind, shape, mesh_dim_names=("data", "space"))["space"]


def members(mesh: Any, direction: int = 0) -> tuple[int, ...]:
    """The ranks with which this one shares a volume, in the order of their slabs."""
    place: list[Any] = list(mesh.get_coordinate())
    place[direction] = slice(None)
    return tuple(mesh.mesh[tuple(place)].tolist())


def direction_of(x: Any, dim: int) -> int | None:
    """The direction of its mesh in which `x` is cut along `dim`, if it is cut in no other way."""
    cuts = [n for n, placement in enumerate(x.placements) if not placement.is_replicate()]
    if len(cuts) != 1 or type(x.placements[cuts[0]]).__name__ != "Shard":
        return None
    return cuts[0] if x.placements[cuts[0]].dim % x.ndim == dim else None


def thicknesses(planes: int, ranks: int) -> tuple[int, ...]:
    """As DTensor deals them out: evenly, and the last get what is left."""
    most = -(-planes // ranks)
    return tuple(max(min(most, planes - place * most), 0) for place in range(ranks))


def check_shape(shape: tuple[int, ...], ranks: int) -> None:
    if ranks == 1:
        return
    if torch.Size(shape[1:]).numel() < ranks or len(shape) == 1:
        raise ValueError(
            f"A volume of shape {shape} has too few voxels in a plane for {ranks} ranks. Use fewer."
        )
    if min(dealt := thicknesses(shape[0], ranks)) < LEAST_PLANES:
        fitting = [n for n in range(1, ranks) if min(thicknesses(shape[0], n)) >= LEAST_PLANES]
        raise ValueError(
            f"{shape[0]} planes on {ranks} ranks leave the last with {dealt[-1]}, and each needs "
            f"{LEAST_PLANES}. Use {max(fitting, default=1)} ranks, or crop the first axis."
        )


def assemble(slab: Tensor, mesh: Any, direction: int, dim: int, planes: int) -> Tensor:
    """The DTensor whose part on this rank is `slab`."""
    from torch.distributed.tensor import DTensor, Replicate, Shard

    shape = torch.Size([planes if n == dim else size for n, size in enumerate(slab.shape)])
    placements = [Shard(dim) if n == direction else Replicate() for n in range(mesh.ndim)]
    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(slab.contiguous(), mesh, placements, shape=shape, stride=stride)
