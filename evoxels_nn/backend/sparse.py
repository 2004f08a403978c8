"""Products with a sparse matrix: by `sparse.cpp` on the CPU, and by torch elsewhere."""

import ctypes
import warnings
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import native
from evoxels_nn.backend.buffers import temporary


class Sparse:
    """A SciPy `matrix`, on the device and in the dtype of `like`."""

    def __init__(self, matrix: Any, like: Tensor) -> None:
        matrix = matrix.tocsr()
        self._rows, self._csr = matrix.shape[0], None
        is_native = like.is_cpu and matrix.nnz < 2**31 and native.library() is not None
        if not is_native:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        kind = torch.int32 if matrix.nnz < 2**31 else torch.int64
        indices = [
            torch.from_numpy(x).to(like.device, kind) for x in (matrix.indptr, matrix.indices)
        ]
        self._parts = indices[0], indices[1], torch.from_numpy(matrix.data).to(like)
        if not is_native:
            with warnings.catch_warnings(action="ignore"):  # that they are in beta
                self._csr = torch.sparse_csr_tensor(
                    *self._parts, matrix.shape, check_invariants=False
                )

    def __call__(self, x: Tensor, start: Tensor | None = None, factor: float = 1.0) -> Tensor:
        """start + factor·A x, for contiguous vectors."""
        if self._csr is not None:
            product = (self._csr @ x).mul_(factor)
            return product if start is None else product.add_(start)
        y, scalar = temporary(x, (self._rows,)), ctypes.c_double(factor)
        vectors = x, 0 if start is None else start, ctypes.addressof(scalar), y
        native.call(
            "sparse_multiply",
            self._rows,
            *self._parts,
            *vectors,
            x.element_size(),
            torch.get_num_threads(),
        )
        return y
