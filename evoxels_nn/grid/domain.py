"""Reductions over a whole volume. Physics asks here, and never learns who holds which part."""

from collections.abc import Hashable

from torch import Tensor

from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.grid.arithmetic import space_mean


class Domain:
    """The base of `Grid`, and of the `Sample` that a property measures."""

    partition: Partition = WHOLE

    @property
    def is_split(self) -> bool:
        return self.partition.is_split

    def mean(self, field: Tensor) -> Tensor:
        """The mean over the box, per sample and channel, with the axes of `field`."""
        return self.partition.mean(field.mean(tuple(range(2, field.ndim)), keepdim=True))

    def exact_mean(self, field: Tensor) -> Tensor:
        """The same as `(batch, channels)`, in float64."""
        return self.partition.mean(space_mean(field))

    def peak(self, field: Tensor) -> Tensor:
        """The largest value over space, per sample and channel."""
        return self.partition.peak(field)

    def smooth_peak(self, field: Tensor) -> Tensor:
        return self.partition.smooth_peak(field)

    def minimum(self, field: Tensor) -> Tensor:
        return self.partition.min(field.amin(tuple(range(2, field.ndim)), keepdim=True))

    def any(self, flags: Tensor) -> Tensor:
        return self.partition.any(flags.any())

    def added(self, part: Tensor) -> Tensor:
        """A sum over the volume, from that over the voxels in this process."""
        return self.partition.sum(part)

    def compiler(self, mode: Compiled, u: Tensor, kind: Hashable, passes: float) -> Compiler:
        agree = self.partition.agree if self.is_split else None
        return Compiler(mode, u, (kind, *self.partition.key()), passes, agree)
