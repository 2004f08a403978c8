"""The door between a DTensor and the plain slab on which a layer works.

DTensor's own `roll`, transforms and uneven means would each gather the whole volume. So for the
length of a call, every tensor that the layer can reach is replaced: a field by its slab, and a
parameter by a stand-in whose gradient is added up over the ranks.
"""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.captured import CapturedState
from evoxels_nn.backend.gradients import leaves_beyond
from evoxels_nn.backend.origins import is_library
from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.exchange import Shared, Summed
from evoxels_nn.distributed.link import link_of
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.slabs import Slabs
from evoxels_nn.inputs import is_number, is_split


class Layout:
    """How a volume of `shape` lies on one direction of a mesh."""

    def __init__(self, shape: tuple[int, ...], mesh: Any, direction: int = 0) -> None:
        self.shape, self.mesh, self.direction = tuple(shape), mesh, direction
        self.ranks = meshes.members(mesh, direction)
        self.link = link_of(self.ranks)
        is_alone = len(self.ranks) == 1
        self.partition: Partition = WHOLE if is_alone else Slabs(shape, self.ranks, self.link.place)
        first = self.partition.first
        self.planes = slice(first, first + self.partition.held(shape)[0])

    @staticmethod
    def of(u: Any, owner: str) -> "Layout":
        if not 3 <= u.ndim <= 5 or (direction := meshes.direction_of(u, 2)) is None:
            raise ValueError(
                f"{owner} takes a DTensor (batch, channels, *space) that is split along its first "
                f"space axis alone, as Shard(2). This one is {tuple(u.shape)} with {u.placements}. "
                'For data parallelism, give each replica its samples on mesh["space"].'
            )
        return Layout(u.shape[2:], u.device_mesh, direction)

    def assemble(self, slab: Tensor) -> Tensor:
        dim = slab.ndim - len(self.shape)
        return meshes.assemble(slab, self.mesh, self.direction, dim, self.shape[0])

    def replicated(self, value: Tensor) -> Tensor:
        """A result that all ranks have found. Its gradient must count once."""
        if not value.requires_grad:
            return value
        is_first = torch.tensor(self.link.place == 0, device=value.device)
        return Summed.apply(torch.where(is_first, value, 0.0), self.link)


class SplitCall:
    """One call of `owner` on the DTensor `u`. `arguments` are its others."""

    def __init__(self, owner: nn.Module, u: Tensor, *arguments: Any, deep: bool = True) -> None:
        """Unless `deep`, the owner's own tensors are left as they are."""
        self._owner, self._name, self._u = owner, type(owner).__name__, u
        if hooks.in_func_transform() or hooks.in_forward_mode():
            raise RuntimeError(
                f"{self._name} cannot work on a split volume under torch.func or in forward mode. "
                "Use backward(), and put several cases into the batch."
            )
        self.layout = Layout.of(u, self._name)
        self.layout.link.prepare_for(u.device)
        self.partition = self.layout.partition
        self._arguments = [u, *(dict(a) if isinstance(a, dict) else a for a in arguments)]
        self._roots = [self._arguments, *[owner] * deep]
        self._stand_ins: dict[int, tuple[Tensor, Tensor]] = {}
        self._seen: set[Any] = set()  # the autograd nodes that need no further look
        self._is_checked = False

    @contextmanager
    def entered(self) -> Iterator[list[Any]]:
        """Yields the slab of `u`, and then the other arguments."""
        with self.partition.together():
            captured = CapturedState(self._u.device, *self._roots)
            if self.partition.is_split and not self._is_checked:
                self._check_ranks_agree(captured)
            with captured.replacing(self._stand_in):
                yield self._arguments

    def result(self, value: Tensor) -> Tensor:
        """A field becomes a DTensor, and a number for the whole volume stays a plain tensor."""
        hidden = next(leaves_beyond(value, self._seen), None)
        if hidden is not None and self.partition.is_split:
            raise ValueError(
                f"{self._name} reads a tensor of shape {tuple(hidden.shape)} that needs a gradient "
                "and that it cannot reach, so each rank would find only a part of that gradient. "
                "Make it an attribute of an nn.Module, or pass it as a coefficient."
            )
        is_field = value.ndim >= self._u.ndim
        return self.layout.assemble(value) if is_field else self.layout.replicated(value)

    def _stand_in(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._stand_ins:
            stand_in = self._slab_of(tensor) if is_split(tensor) else self._share_of(tensor)
            self._stand_ins[id(tensor)] = tensor, stand_in
            if stand_in is not tensor:
                self._seen.add(stand_in.grad_fn)
        return self._stand_ins[id(tensor)][1]

    def _slab_of(self, tensor: Any) -> Tensor:
        layout = self.layout
        if all(placement.is_replicate() for placement in tensor.placements):
            return self._share_of(tensor.to_local())
        direction = meshes.direction_of(tensor, tensor.ndim - len(layout.shape))
        if direction is None or not is_field(tensor, layout.shape):
            return tensor  # it may have nothing to do with this call, and else is refused later
        if meshes.members(tensor.device_mesh, direction) != layout.ranks:
            return tensor
        if not is_field(slab := tensor.to_local(), self.partition.held(layout.shape)):
            raise ValueError(
                f"A DTensor of shape {tuple(tensor.shape)} has a slab of shape {tuple(slab.shape)} "
                "here. Cut slabs as torch.chunk does, and give from_local the shape and stride."
            )
        return slab

    def _share_of(self, tensor: Tensor) -> Tensor:
        layout = self.layout
        if not self.partition.is_split:
            return tensor
        if tensor.requires_grad and torch.is_grad_enabled():
            tensor = Shared.apply(tensor, layout.link)
        if is_field(tensor, layout.shape):
            return tensor.narrow(-len(layout.shape), layout.planes.start, _length(layout.planes))
        if is_field(tensor, self.partition.held(layout.shape)):
            raise ValueError(
                f"{self._name} met a plain tensor of shape {tuple(tensor.shape)}, which is that of "
                "a slab. Give a field as a DTensor that is split like the state."
            )
        return tensor

    def _check_ranks_agree(self, captured: CapturedState) -> None:
        """Ranks that differ would wait for each other in vain, or solve different equations."""
        u, self._is_checked = self._u, True
        modules = [module for module in self._owner.modules() if is_library(type(module))]
        tables = [a if isinstance(a, dict) else {"": a} for a in self._arguments]
        numbers = [v for t in (*tables, *map(vars, modules)) for v in t.values() if is_number(v)]
        call = self._name, u.shape, u.dtype, u.requires_grad and torch.is_grad_enabled(), numbers
        planes, *across = self.layout.shape
        slabs = [(n, *across) for n in set(meshes.thicknesses(planes, self.partition.count))]
        tensors = [x for x in captured.tensors() if not is_split(x)]
        tensors = [x for x in tensors if not any(is_field(x, slab) for slab in slabs)]
        marks = [_checksum(call), _checksum([(x.shape, _checksum(x)) for x in tensors])]
        each = self.partition.gathered(torch.tensor(marks, device="cpu"))
        calls_differ, tensors_differ = (each != each[0]).any(0).tolist()
        if calls_differ:
            raise ValueError(
                f"The ranks do not make the same call: this one calls {self._name} on the shape "
                f"{tuple(u.shape)}. Give all of them the same layer, shape and numbers."
            )
        if tensors_differ:
            raise ValueError(
                f"The tensors of {self._name} or of its arguments differ between the ranks. Call "
                "torch.manual_seed with one seed on all of them before you make any."
            )


def _checksum(value: Any) -> int:
    if not isinstance(value, Tensor):
        return zlib.crc32(repr(value).encode())
    flat = value.detach().cpu().contiguous().view(-1)
    return zlib.crc32(flat.view(torch.uint8).numpy().data) if flat.numel() else 0


def _length(planes: slice) -> int:
    return planes.stop - planes.start


def is_field(tensor: Tensor, space: tuple[int, ...]) -> bool:
    """Whether it has a state's axes, and spans the first of `space`."""
    if tensor.ndim < len(space) + 2:
        return False
    own = tensor.shape[-len(space) :]
    return own[0] == space[0] and all(m in (1, n) for m, n in zip(own, space, strict=True))


@hooks.outside_graphs
def on_slabs(method: Any, u: Tensor, *arguments: Any, deep: bool = True) -> Tensor:
    """`method(slab, *arguments, partition)`, for a method of a layer and a DTensor `u`."""
    call = SplitCall(method.__self__, u, *arguments, deep=deep)
    with call.entered() as given:
        return call.result(method(*given, call.partition))


@hooks.outside_graphs
def on_each_slab(method: Any, u: Tensor, *arguments: Any) -> Tensor:
    """Likewise `method(slab, *arguments)`, which treats each voxel on its own."""
    call = SplitCall(method.__self__, u, *arguments)
    with call.entered() as given:
        return call.result(method(*given))


@contextmanager
def unwrapped(owner: nn.Module, u: Tensor) -> Iterator[tuple[Tensor, Partition]]:
    """A block in which `owner` works on what this rank holds of `u`, split or not."""
    if not is_split(u):
        yield u, WHOLE
        return
    call = SplitCall(owner, u)
    with call.entered() as (slab,):
        yield slab, call.partition


def yield_on_slabs(method: Callable[..., Any], u: Tensor, *arguments: Any) -> Iterator[Tensor]:
    """`on_slabs` for a generator. Between its results, the layer is as the user knows it."""
    call, results = SplitCall(method.__self__, u, *arguments), None  # type: ignore[attr-defined]
    while True:
        with call.entered() as given:
            if results is None:
                results = method(*given, call.partition)
            slab = next(results, None)
            result = None if slab is None else call.result(slab)
        if result is None:
            return
        yield result


def split_mean(x: Tensor) -> Tensor:
    """The mean of all values of a split tensor, as a plain number with a gradient: for a loss.

    A DTensor's own `mean` gathers the whole volume if the slabs are uneven. A plain tensor gets its
    ordinary mean, so one script serves with and without `torchrun`.

    >>> enn.split_mean(torch.tensor([1.0, 2.0]).square())
    tensor(2.5000)
    """
    if not is_split(x):
        return x.mean()
    tensor: Any = x
    cuts = [cut for dim in range(x.ndim) if (cut := meshes.direction_of(x, dim)) is not None]
    if not cuts:
        raise ValueError(f"split_mean takes a DTensor with one Shard, got {tensor.placements}.")
    link = link_of(meshes.members(tensor.device_mesh, cuts[0]))
    return Summed.apply(tensor.to_local().sum() / x.numel(), link)
