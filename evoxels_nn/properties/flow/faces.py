"""Velocities on the lower faces of voxels, and what resists them. Lengths count in voxels.

A wall lies on the face of a solid voxel. Between two ends, axis 0 has one more layer of faces. The
end planes are mirrors of the flow, so their faces count half.
"""

from itertools import combinations, product

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import safe_divide


class Faces:
    """For the fluid fraction φ of one sample, `(*space)`. `sides` is "periodic" if all axes are."""

    def __init__(self, fluid: Tensor, spacing: tuple[float, ...], sides: str) -> None:
        self.spacing, self.sides, self.has_ends = spacing, sides, sides != "periodic"
        self.space, self.axes = fluid.shape, range(fluid.ndim)
        self.fluid = torch.cat([fluid, fluid[-1:]]) if self.has_ends else fluid

    def _line(self, axis: int, ends: dict[int, float]) -> Tensor:
        """Ones along an axis, but for `ends` on a grid that has walls."""
        line = self.fluid.new_ones(self.fluid.shape[axis])
        for index, value in ends.items() if self.has_ends else ():
            line[index] = value
        return line.view(-1, *[1] * (len(self.axes) - 1 - axis))

    def _beside(self, a: int) -> tuple[Tensor, Tensor]:
        if a == 0 and self.has_ends:
            return torch.cat([self.fluid[:1], self.fluid[:-1]]), self.fluid
        return self.fluid.roll(1, a), self.fluid

    def share(self, a: int) -> Tensor:
        """Of a voxel's volume, for the faces normal to axis a."""
        if a == 0:
            return self._line(0, {0: 0.5, -1: 0.5})
        return self._line(0, {-1: 0}) * self._line(a, {0: 0})

    def is_open(self, a: int) -> Tensor:
        return torch.minimum(*self._beside(a)) * self.share(a) > 0

    def link(self, a: int, b: int, step: int) -> Tensor:
        """The viscous coupling of a face to the next one along axis b; 0 beyond the box."""
        if a == b:
            return self._line(a, {min(-step, 0): 0} if a == 0 else {}) / self.spacing[a] ** 2
        last = self.space[b] - 1
        return self.share(a) * self._line(b, {last if step > 0 else 0: 0}) / self.spacing[b] ** 2

    def edges_across(self, a: int) -> Tensor:
        """The coupling of each face to those beside it that a solid's edge cuts in half."""
        low, high = self._beside(a)
        is_half_solid = (low - high).abs()
        result = torch.zeros_like(low)
        for b in self.axes:
            for step in (-1, 1) if b != a else ():
                result += self.link(a, b, step) * is_half_solid.roll(-step, b)
        return result

    def edges_along(self, a: int) -> Tensor:
        """Likewise, for the edges of a solid that run beside a face along axis a."""
        fluid = torch.minimum(*self._beside(a))
        result, solid = torch.zeros_like(fluid), 1 - torch.maximum(*self._beside(a))
        for b, c in combinations([b for b in self.axes if b != a], 2):
            for i, j in product((-1, 1), repeat=2):
                link = (self.link(a, b, i) * self.link(a, c, j)).sqrt()
                is_exposed = fluid.roll(-i, b) * fluid.roll(-j, c)
                result += link * is_exposed * solid.roll((-i, -j), (b, c))
        return result

    def diagonal(self, a: int) -> Tensor:
        """All that depends on φ: the drag of grey voxels, and the walls of solid ones."""
        low, high = self._beside(a)
        wall = ((1 - low) ** 2 + (1 - high) ** 2) / 2
        result = self.share(a) * (safe_divide(1 - low, low**2) + safe_divide(1 - high, high**2)) / 4
        for b in self.axes:
            for step in (-1, 1):
                link = self.link(a, b, step)
                if a == b:
                    result = result + link
                else:  # beyond the box lies a mirror image, which flows backwards if it cannot slip
                    outer = self.share(a) / self.spacing[b] ** 2 - link
                    sticks = b == 0 or self.sides == "no-slip"
                    result = result + link * (1 + wall.roll(-step, b)) + outer * (wall + 2 * sticks)
        return result
