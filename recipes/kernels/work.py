"""Counts the launches, arithmetic and traffic of eager operators, also on tensors without data."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from evoxels_nn.backend.transforms import portable, walls

aten = torch.ops.aten
_IDLE = (aten.empty, aten.empty_like, aten.new_empty, aten._unsafe_view)


def bytes_of(*values):
    """A broadcast tensor counts with what it holds."""
    tensors = [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]
    return sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)


class Work(TorchDispatchMode):
    """Each operator reads its inputs and writes its result once, and takes a `machine`'s time."""

    def __init__(self, machine=walls.GPU):
        super().__init__()
        self.machine, self.operations, self.traffic, self.seconds = machine, 0, 0, 0.0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function is torch.ops.evoxels_nn.transform.default:
            u, bases, inverse, table = args
            with self:
                return portable.transform(u, bases.split(), inverse, table)
        result, packet = function(*args, **(kwargs or {})), function.overloadpacket
        if not function.is_view and packet not in _IDLE:
            traffic = bytes_of(args[1:] if packet is aten.copy_ else args, result)
            is_product = packet in (aten.mm, aten.bmm, aten.matmul)
            operations = 2 * result.numel() * args[0].shape[-1] if is_product else 0
            self.operations += operations
            self.traffic += traffic
            self.seconds += self.machine.seconds(1, operations, traffic)
        return result
