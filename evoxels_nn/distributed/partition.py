"""Who holds which part of a volume. Operators ask here whenever they look beyond one voxel.

In one process the answers are trivial. `slabs.Slabs` gives them for a volume that is split.
"""

import json
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Partition:
    """One process holds all.

    What a method returns for the whole volume is the same on every rank. The gradient of such a
    value is, on each rank, only that rank's part, until it leaves the call.
    """

    is_split = False
    lends_planes = True  # whether `planes_around` may be asked
    place, count = 0, 1  # of this rank, and of all
    shape: tuple[int, ...] = ()  # of the whole volume, if it is split
    first = 0  # the index of the first plane that is held here

    def __repr__(self) -> str:
        """The released signature of `Grid` shows this default under a path that still imports."""
        return super().__repr__().replace(".distributed.partition.", ".grid.partition.")

    def key(self) -> tuple[Any, ...]:
        """What leads to other compiled code."""
        return ()

    # Over the ranks

    def gathered(self, x: Tensor) -> Tensor:
        """A small tensor from every rank, along a new first axis."""
        return x[None]

    def joined(self, rows: np.ndarray) -> np.ndarray:
        """Tables on the host, of any lengths, one after the other."""
        return rows

    def listed(self, value: Any) -> list[Any]:
        """Every rank's value, of a kind that JSON can hold."""
        if not self.is_split:
            return [value]
        text = np.frombuffer(json.dumps(value).encode() + b"\n", np.uint8)
        return [json.loads(line) for line in self.joined(text).tobytes().splitlines()]

    def sum(self, x: Tensor) -> Tensor:
        return self.gathered(x).sum(0) if self.is_split else x

    def max(self, x: Tensor) -> Tensor:
        return self.gathered(x).amax(0) if self.is_split else x

    def min(self, x: Tensor) -> Tensor:
        return self.gathered(x).amin(0) if self.is_split else x

    def any(self, flags: Tensor) -> Tensor:
        return self.gathered(flags).any(0) if self.is_split else flags

    def mean(self, own: Tensor) -> Tensor:
        """The volume's mean, from that of the part held here."""
        return own

    def agree(self, wish: bool) -> bool:
        """Whether all ranks wish it."""
        return wish

    def together(self) -> AbstractContextManager[None]:
        """A block in which an error on one rank is raised on all."""
        return nullcontext()

    # Over space

    def peak(self, field: Tensor) -> Tensor:
        """The largest value over space, per sample and channel."""
        return field.amax(tuple(range(2, field.ndim)), keepdim=True) if field.ndim > 2 else field

    def smooth_peak(self, field: Tensor) -> Tensor:
        """Σd³³/Σd³², which is near the peak, and whose gradient all high values share.

        It stays above half the peak for up to 4096³ values.
        """
        if all(n == 1 for n in field.shape[2:]):
            return field
        top, space = self.peak(field.detach()), tuple(range(2, field.ndim))
        # Lower values weigh nothing anyway, and their powers would be slow subnormal numbers.
        share = (field / torch.where(top > 0, top, 1.0)).clamp(min=0.25)
        weight = share.square().square().square().square().square()
        sums = torch.stack([(weight * share).sum(space, True), weight.sum(space, True)])
        sums = self.sum(sums) if field.shape[2] > 1 else sums
        return torch.where(top > 0, top * (sums[0] / sums[1]), self.peak(field))

    def whole(self, held: Sequence[int]) -> tuple[int, ...]:
        """The shape of the volume, from that of the part held here."""
        return tuple(held)

    def held(self, whole: Sequence[int]) -> tuple[int, ...]:
        return tuple(whole)

    def most_values(self, u: Tensor) -> int:
        """The size of `u` on the rank that holds most. Decisions rest on it, so that all agree."""
        return u.numel()

    def cells(self, n: int, axis: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The indices of those of the `n` cells along an axis that are held here."""
        return torch.arange(n, dtype=dtype, device=device)

    def shifted(self, u: Tensor, axis: int, ndim: int, side: int) -> Tensor:
        """The value in the cell below (`side=0`) or above (`side=1`), around the volume's ends."""
        return u.roll(1 - 2 * side, axis - ndim)

    def planes_around(self, u: Tensor, axis: int, ndim: int) -> tuple[Tensor, Tensor]:
        """The layer of cells below those of `u` and the layer above, around the volume's ends."""
        return u.narrow(axis - ndim, -1, 1), u.narrow(axis - ndim, 0, 1)

    def plane_from_next(self, first: Tensor, axis: int) -> Tensor:
        """Given the first layer along `axis` that is held here, the layer after the last."""
        return first

    def holds_end(self, axis: int, side: int) -> bool:
        return True

    def normal(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        return torch.randn(tuple(shape), dtype=like.dtype, device=like.device)

    def normal_on_faces(self, u: Tensor, axis: int, is_periodic: bool) -> tuple[Tensor, Tensor]:
        """One Gaussian number per face, as each cell sees it below and above."""
        dim, n = 2 + axis, u.shape[2 + axis]
        if is_periodic:
            draws = self.normal(u, u.shape)
            return draws, self.shifted(draws, axis, u.ndim - 2, 1)
        draws = self.normal(u, [size + (d == dim) for d, size in enumerate(u.shape)])
        return draws.narrow(dim, 0, n), draws.narrow(dim, 1, n)

    # Along the first axis

    def to_lines(self, slab: Tensor) -> Tensor:
        """A layout in which this rank holds all planes, and perhaps only a part of each."""
        return slab

    def from_lines(self, lines: Tensor) -> Tensor:
        return lines


WHOLE = Partition()
