"""The shifts, mirrors and axis swaps under which a problem stays the same."""

import json
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.equations import Equation
from evoxels_nn.equations.coefficients import is_uniform
from evoxels_nn.laws import Law


class Symmetries(NamedTuple):
    shifts: list[int]  # the axes that may roll
    mirrors: list[int]  # the axes that may flip
    swaps: list[list[int]]  # groups of axes that may change places

    @classmethod
    def of(cls, pde: Equation, shape: tuple[int, ...]) -> "Symmetries":
        system = pde.bind(torch.zeros(1, pde.channels, *shape), {})
        walls = [wall for pair in system.grid.walls if pair for wall in pair]
        for value in (*system.values.values(), *(wall.value for wall in walls)):
            # A field, or a function that might hide one, ties the solution to its place.
            same_everywhere = (
                is_uniform(value) if isinstance(value, Tensor) else isinstance(value, Law)
            )
            if value is not None and not same_everywhere:
                return cls([], [], [])
        ends = [
            [
                (wall.kind, None if wall.value is None else wall.value.tolist())
                for wall in pair or ()
            ]
            for pair in system.grid.walls
        ]
        alike = defaultdict(list)
        for axis, kind in enumerate(zip(ends, shape, system.grid.spacing, strict=True)):
            alike[repr(kind)].append(axis)
        return cls(
            [axis for axis, pair in enumerate(ends) if not pair],
            [axis for axis, pair in enumerate(ends) if pair == pair[::-1]],
            [group for group in alike.values() if len(group) > 1],
        )

    def to_json(self) -> str:
        return json.dumps(self._asdict())

    def draw(
        self, shape: tuple[int, ...], random: np.random.Generator
    ) -> Callable[[Tensor], Tensor]:
        """One symmetry at random, as a function of tensors whose last axes are `shape`."""
        ndim, order = len(shape), np.arange(len(shape))
        offsets = {axis - ndim: int(random.integers(shape[axis])) for axis in self.shifts}
        flipped = [axis - ndim for axis in self.mirrors if random.random() < 0.5]
        for group in self.swaps:
            order[group] = random.permutation(group)

        def apply(x: Tensor) -> Tensor:
            x = x.roll(list(offsets.values()), list(offsets)) if offsets else x
            return x.flip(flipped).movedim((order - ndim).tolist(), list(range(-ndim, 0)))

        return apply
