"""Sweeps over a symmetric matrix H + Hᵀ of blocks: by `sparse.cpp` on the CPU, else by torch."""

import ctypes

import torch
from torch import Tensor

from evoxels_nn.backend.kernels import native

_WIDTHS = 3, 6  # that the kernel has
_LEAST_SHARED = 1500  # blocks; one thread does fewer sooner


class Rows:
    """The `blocks` `(count, m, m)` of H at `rows`, which rise within `span`, and at `columns`.

    `planes` rise with the rows, and only rows of successive planes may share a column. Blocks that
    are stored by columns are not copied.
    """

    def __init__(
        self, rows: Tensor, columns: Tensor, blocks: Tensor, span: range, planes: Tensor
    ) -> None:
        self.span = slice(span.start, span.stop)
        self.columns, self.blocks = columns.int(), blocks.mT.contiguous().mT
        self.is_native = blocks.is_cpu and blocks.shape[1] in _WIDTHS and bool(native.library())
        if not self.is_native:
            self.rows = rows.int()
            return
        edges = torch.arange(span.start, span.stop + 1, dtype=rows.dtype, device=rows.device)
        self._starts = torch.searchsorted(rows, edges)
        cuts = [0]
        if len(blocks) >= _LEAST_SHARED:
            lengths = planes.unique_consecutive(return_counts=True)[1]
            runs = max(len(lengths) // 2 * 2, 1)  # even, since the last may touch the first
            cuts += lengths.cumsum(0).tolist()[: runs - 1]
        self._cuts = edges.new_tensor([*cuts, len(span)], dtype=torch.int64)

    def record(self, inverses: Tensor | None) -> ctypes.Array:
        sizes = len(self._cuts) - 1, self.blocks.shape[1], self.blocks.element_size()
        arrays = self._cuts, self._starts, self.columns, self.blocks, inverses
        addresses = [0 if array is None else array.data_ptr() for array in arrays]
        return (ctypes.c_int64 * 10)(self.span.start, *sizes, torch.get_num_threads(), *addresses)


class Sweep:
    """For each step in turn: r −= Hx, then x += inverses·r in its rows if it has any, and r −= Hᵀx.

    The vectors are contiguous, `(nodes, m)`, and so are the inverses, which are symmetric.
    """

    def __init__(self, steps: list[tuple[Rows, Tensor | None]]) -> None:
        self._steps = steps
        self._records = [rows.record(x) for rows, x in self._steps if rows.is_native]
        self._addresses = (ctypes.c_int64 * len(steps))(*map(ctypes.addressof, self._records))

    def __call__(self, x: Tensor, r: Tensor) -> None:
        if self._records:
            native.call("sparse_sweep", ctypes.addressof(self._addresses), len(self._steps), x, r)
            return
        for step, inverses in self._steps:
            r.index_add_(
                0, step.rows, _times(step.blocks, x.index_select(0, step.columns)), alpha=-1
            )
            if inverses is not None:
                x[step.span] += _times(inverses, r[step.span])
            moved = x.index_select(0, step.rows)
            r.index_add_(0, step.columns, _times(step.blocks.mT, moved), alpha=-1)


def _times(blocks: Tensor, vectors: Tensor) -> Tensor:
    return (blocks @ vectors[..., None])[..., 0]
