"""A volume in thin chunks, so that a long formula needs little memory and stays in cache."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.grid.operators import Grid, new_grid

_VOXELS, _VOXELS_ON_GPU, _FEWEST_LAYERS = 2**17, 2**23, 5


class Chunk:
    """Some layers along axis 0 and one more on each side, for a grid whose walls are closed."""

    def __init__(self, grid: Grid, start: int, stop: int) -> None:
        n, k2 = grid.shape[0], grid.axis_k2[0]
        self._layers: Tensor | None = None  # only a chunk at an end has to gather them
        if start == 0 or stop == n:
            layers = torch.arange(start - 1, stop + 1, device=k2.device)
            self._layers = layers.clamp(0, n - 1) if grid.walls[0] else layers % n
        self._ndim, self._place = grid.ndim, slice(start, stop)
        axis_k2 = [self.of(k2).clone(memory_format=torch.contiguous_format), *grid.axis_k2[1:]]
        self.grid = new_grid(grid.spacing, (None, *grid.walls[1:]), axis_k2, grid.spectra, False)

    def of(self, field: Any) -> Any:
        is_field = isinstance(field, Tensor) and field.ndim and field.shape[-self._ndim] > 1
        if not is_field:
            return field
        if self._layers is not None:
            return field.index_select(-self._ndim, self._layers)
        start, stop = self._place.start, self._place.stop
        return field.narrow(-self._ndim, start - 1, stop - start + 2)

    def put(self, part: Tensor, whole: Tensor) -> None:
        whole[:, :, self._place] = part[:, :, 1:-1]


def chunks(grid: Grid, u: Tensor) -> Iterator[Chunk]:
    """All of one shape, so that they share compiled code. The last may overlap."""
    n, thickness = grid.shape[0], _thickness(u)
    starts = [min(start, n - thickness) for start in range(0, n, thickness)]
    return (Chunk(grid, start, start + thickness) for start in starts)


def is_worth_cutting(grid: Grid, u: Tensor) -> bool:
    return not grid.partition.is_split and u.numel() > 0 and u.shape[2] > 2 * _thickness(u)


def _thickness(u: Tensor) -> int:
    voxels = _VOXELS if u.is_cpu else _VOXELS_ON_GPU
    return max(voxels // u[:, 0, 0].numel(), _FEWEST_LAYERS)
