"""V-cycles on aggregates of 2 × 2 × 2 voxels. They are built on the host, and run on any device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.kernels.sparse import Sparse

_COARSEST = 300  # unknowns


class Level:
    def __init__(
        self, matrix: Sparse, relaxation: np.ndarray, prolongation: Any, like: Tensor
    ) -> None:
        self.matrix, self.relaxation = matrix, torch.from_numpy(relaxation).to(like)
        self.up, self.down = Sparse(prolongation, like), Sparse(prolongation.T, like)


class Cycle:
    """An approximate inverse of a SciPy `matrix`, whose unknowns sit in the voxels `places`.

    For a velocity, `places` has one more row, with the component. For the pressure, a block splits
    into its connected pieces and the prolongation is smoothed, since paths decide there.
    """

    def __init__(self, matrix: Any, places: np.ndarray, is_pressure: bool, like: Tensor) -> None:
        from scipy import sparse

        self.matrix, self._levels = Sparse(matrix, like), list[Level]()
        self._boost, damping = (1.0, 0.8) if is_pressure else (1.6, 0.8)
        graph, halved = matrix, slice(None if is_pressure else 1, None)
        while matrix.shape[0] > _COARSEST and places[halved].any():
            places = places.copy()
            places[halved] //= 2
            blocks = np.ravel_multi_index(tuple(places), places.max(1) + 1)
            groups = _pieces(graph, blocks) if is_pressure else _renumbered(blocks)
            rows = np.arange(len(groups) + 1, dtype=np.int32)
            prolongation = sparse.csr_array((np.ones(len(groups), matrix.dtype), groups, rows))
            inverse = _inverse_diagonal(matrix)
            if is_pressure:
                graph = (prolongation.T @ graph @ prolongation).tocsr()
                jacobi = sparse.diags_array(0.67 * inverse)
                prolongation = prolongation - jacobi @ (matrix @ prolongation)
            own = Sparse(matrix, like) if self._levels else self.matrix
            self._levels.append(Level(own, damping * inverse, prolongation, like))
            matrix = prolongation.T.tocsr() @ (matrix @ prolongation)
            members = np.empty(matrix.shape[0], np.int64)
            members[groups] = rows[:-1]
            places = places[:, members]
        self._last = _inverse(matrix, like)

    def __call__(self, residual: Tensor, depth: int = 0) -> Tensor:
        if depth == len(self._levels):
            return self._last @ residual if self._last.ndim == 2 else self._last * residual
        level = self._levels[depth]
        x = level.relaxation * residual
        coarse = self(level.down(level.matrix(x, residual, -1)), depth + 1)
        x = level.up(coarse, x, self._boost)
        return x.addcmul_(level.relaxation, level.matrix(x, residual, -1))


def _inverse_diagonal(matrix: Any) -> np.ndarray:
    """Half the absolute row sum keeps Jacobi's sweeps stable on coarse levels too."""
    row_sums = abs(matrix) @ np.ones(matrix.shape[0], matrix.dtype)
    diagonal = np.maximum(row_sums / 2, matrix.diagonal())
    return np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)


def _renumbered(blocks: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(blocks) > 0, dtype=np.int32) - 1)[blocks]


def _pieces(graph: Any, blocks: np.ndarray) -> np.ndarray:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    is_inner = np.repeat(blocks, np.diff(graph.indptr)) == blocks[graph.indices]
    inner = sparse.csr_array((is_inner, graph.indices, graph.indptr), graph.shape, copy=True)
    inner.eliminate_zeros()
    return connected_components(inner, connection="strong")[1]


def _inverse(matrix: Any, like: Tensor) -> Tensor:
    """Of the coarsest matrix. A small shift stands in for a pressure's free constant."""
    inverse = torch.from_numpy(_inverse_diagonal(matrix)).double()
    if len(inverse) > 4 * _COARSEST:  # separate channels, one unknown each
        return inverse.to(like)
    root = inverse.sqrt()
    values, modes = torch.linalg.eigh(root[:, None] * torch.from_numpy(matrix.toarray()) * root)
    modes *= root[:, None]
    return ((modes / (values.abs() + 1e3 * torch.finfo(like.dtype).eps)) @ modes.T).to(like)
