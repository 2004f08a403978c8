"""A volume that is split along its first axis, one slab per rank."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.exchange import exchange
from evoxels_nn.distributed.link import link_of
from evoxels_nn.distributed.partition import Partition


class Slabs(Partition):
    """For a spectrum, each rank instead holds some of the lines that run along that axis."""

    is_split = True

    def __init__(self, shape: Sequence[int], ranks: Sequence[int], place: int) -> None:
        self.shape = tuple(shape)
        self.ranks = list(ranks)
        self.place = place
        self.count = len(ranks)
        meshes.check_shape(self.shape, self.count)
        self.thicknesses = list(meshes.thicknesses(shape[0], self.count))
        self.thickness, self.first = self.thicknesses[place], sum(self.thicknesses[:place])
        each, left = divmod(math.prod(shape[1:]), self.count)
        self.lines = [each + (n < left) for n in range(self.count)]

    def key(self) -> tuple[Any, ...]:
        return self.shape, tuple(self.ranks), self.place

    def gathered(self, x: Tensor) -> Tensor:
        ones = [1] * self.count
        return exchange(x.expand(self.count, *x.shape), self.ranks, 0, ones, 0, ones)

    def joined(self, rows: np.ndarray) -> np.ndarray:
        lengths = self.gathered(torch.tensor(len(rows), device="cpu")).tolist()
        flat = np.ascontiguousarray(rows).reshape(len(rows), math.prod(rows.shape[1:]))
        copies = torch.from_numpy(np.concatenate([flat.view(np.uint8)] * self.count))
        all_rows = exchange(copies, self.ranks, 0, [len(rows)] * self.count, 0, lengths).numpy()
        return all_rows.view(rows.dtype).reshape(sum(lengths), *rows.shape[1:])

    def mean(self, own: Tensor) -> Tensor:
        each = self.gathered(own).unbind()
        total = each[0] * self.thicknesses[0]
        for place in range(1, self.count):
            total = total + each[place] * self.thicknesses[place]
        return total / self.shape[0]

    def agree(self, wish: bool) -> bool:
        return bool(self.min(torch.tensor(wish, device="cpu")))

    def together(self) -> AbstractContextManager[None]:
        return link_of(self.ranks).together()

    def peak(self, field: Tensor) -> Tensor:
        if field.ndim <= 2 or field.shape[2] == 1:
            return super().peak(field)
        top = self.max(super().peak(field.detach()))
        if not (torch.is_grad_enabled() and field.requires_grad):
            return top
        # As in `amax`, equal values share the gradient, wherever they are.
        is_top, space = field == top, tuple(range(2, field.ndim))
        change = self.sum(torch.where(is_top, field - field.detach(), 0.0).sum(space, True))
        return top + change / self.sum(is_top.sum(space, True))

    def whole(self, held: Sequence[int]) -> tuple[int, ...]:
        return self.shape

    def held(self, whole: Sequence[int]) -> tuple[int, ...]:
        return (self.thickness, *self.shape[1:])

    def most_values(self, u: Tensor) -> int:
        return u.numel() // self.thickness * self.thicknesses[0]

    def cells(self, n: int, axis: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        first, count = (0, n) if axis else (self.first, self.thickness)
        return torch.arange(first, first + count, dtype=dtype, device=device)

    def shifted(self, u: Tensor, axis: int, ndim: int, side: int) -> Tensor:
        if axis or u.shape[-ndim] == 1:
            return super().shifted(u, axis, ndim, side)
        plane, n = self._next_plane(u, side), self.thickness
        if not torch.compiler.is_compiling():
            rest = u.narrow(-ndim, side, n - 1)
            return torch.cat([rest, plane] if side else [plane, rest], -ndim)
        # The compiler fuses a selection into the stencil, and would store what is joined.
        is_edge = torch.arange(n, dtype=torch.int32, device=u.device) == side * (n - 1)
        rolled = super().shifted(u, axis, ndim, side)
        return torch.where(is_edge.view([-1] + [1] * (ndim - 1)), plane, rolled)

    def planes_around(self, u: Tensor, axis: int, ndim: int) -> tuple[Tensor, Tensor]:
        if axis:
            return super().planes_around(u, axis, ndim)
        return self._next_plane(u, 0), self._next_plane(u, 1)

    def plane_from_next(self, first: Tensor, axis: int) -> Tensor:
        return first if axis else self._handed_on(first, 1)

    def _next_plane(self, u: Tensor, side: int) -> Tensor:
        own = u.narrow(-len(self.shape), 0 if side else self.thickness - 1, 1)
        return self._handed_on(own, 2 * side - 1)

    def _handed_on(self, plane: Tensor, step: int) -> Tensor:
        """That of the rank `step` places on."""
        dim = plane.ndim - len(self.shape)
        return exchange(plane, self.ranks, dim, self._only(-step), dim, self._only(step))

    def _only(self, step: int) -> list[int]:
        return [int(n == (self.place + step) % self.count) for n in range(self.count)]

    def holds_end(self, axis: int, side: int) -> bool:
        return axis > 0 or self.place == side * (self.count - 1)

    def normal(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        """Each plane has a seed of its own, so the noise does not depend on the number of ranks."""
        seed = int(self.gathered(torch.randint(2**62, (), device="cpu"))[0])
        draws, generator = like.new_empty(tuple(shape)), torch.Generator(like.device)
        for index, plane in enumerate(draws.unbind(2), self.first):
            generator.manual_seed(seed + index)
            plane.copy_(like.new_empty(plane.shape).normal_(generator=generator))
        return draws

    def normal_on_faces(self, u: Tensor, axis: int, is_periodic: bool) -> tuple[Tensor, Tensor]:
        if axis or is_periodic:
            return super().normal_on_faces(u, axis, is_periodic)
        draws = self.normal(u, [*u.shape[:2], self.thickness + 1, *u.shape[3:]])
        return draws[:, :, :-1], draws[:, :, 1:]

    def to_lines(self, slab: Tensor) -> Tensor:
        """`(batch, channels, all planes, some lines)`"""
        return exchange(slab.flatten(3), self.ranks, 3, self.lines, 2, self.thicknesses)

    def from_lines(self, lines: Tensor) -> Tensor:
        slab = exchange(lines, self.ranks, 2, self.thicknesses, 3, self.lines)
        return slab.unflatten(3, self.shape[1:])

    def on_lines(self, plane: Tensor) -> Tensor:
        """Of `(batch, channels, 1, …)` values that are alike in all planes, those on own lines."""
        flat = plane.expand(-1, -1, 1, *self.shape[1:]).flatten(3)
        return flat.narrow(3, sum(self.lines[: self.place]), self.lines[self.place])


class TrialSlab(Slabs):
    """A slab that talks to nobody, on which to try a user's code. Its values mean nothing."""

    lends_planes = False

    def __init__(self, slabs: Slabs, thickness: int) -> None:
        vars(self).update(vars(slabs), thickness=thickness)

    def gathered(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x).expand(self.count, *x.shape)

    def cells(self, n: int, axis: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.ones(n if axis else self.thickness, dtype=dtype, device=device)

    def shifted(self, u: Tensor, axis: int, ndim: int, side: int) -> Tensor:
        return u.clone()

    def normal(self, like: Tensor, shape: Sequence[int]) -> Tensor:
        return like.new_ones(tuple(shape))

    def normal_on_faces(self, u: Tensor, axis: int, is_periodic: bool) -> tuple[Tensor, Tensor]:
        return u, u

    def to_lines(self, slab: Tensor) -> Tensor:
        return slab.new_ones((*slab.shape[:2], self.shape[0], self.lines[self.place]))

    def from_lines(self, lines: Tensor) -> Tensor:
        return lines.new_ones((*lines.shape[:2], *self.held(self.shape)))
