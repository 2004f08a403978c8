"""Products with a sparse matrix: by `sparse.cpp` on the CPU, and by torch elsewhere."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import temporary
from evoxels_nn.backend.kernels import native


class Sparse:
    """A SciPy `matrix`, on the device and in the dtype of `like`."""

    def __init__(self, matrix: Any, like: Tensor) -> None:
        matrix = matrix.tocsr()
        self._rows = matrix.shape[0]
        self._is_native = like.is_cpu and matrix.nnz < 2**31 and native.library() is not None
        # Torch's own sparse tensors are in beta, and few of its tools can follow them.
        rows = matrix.indptr if self._is_native else matrix.tocoo().row
        kind = torch.int32 if max(matrix.shape) < 2**31 else torch.int64
        indices = [torch.from_numpy(x).to(like.device, kind) for x in (rows, matrix.indices)]
        self._parts = indices[0], indices[1], torch.from_numpy(matrix.data).to(like)

    def __call__(self, x: Tensor, start: Tensor | None = None, factor: float = 1.0) -> Tensor:
        """start + factor·A x, for contiguous vectors."""
        if not self._is_native:
            rows, columns, values = self._parts
            y = x.new_zeros(self._rows) if start is None else start.clone()
            return y.index_add_(0, rows, x.index_select(0, columns).mul_(values), alpha=factor)
        y, scalar = temporary(x, (self._rows,)), ctypes.c_double(factor)
        vectors = x, 0 if start is None else start, ctypes.addressof(scalar), y
        sizes = x.element_size(), torch.get_num_threads()
        native.call("sparse_multiply", self._rows, *self._parts, *vectors, *sizes)
        return y
