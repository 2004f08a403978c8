"""Restarted GMRES, for operators without symmetry. Each sample is a system of its own."""

from collections.abc import Callable

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import over_space, safe_divide

Map = Callable[[Tensor], Tensor]
_MOST_ITERATIONS = 300
_LEAST_VECTORS, _ROOM = 30, 2**25  # it keeps more vectors if all their values fit into the room


def norms(x: Tensor) -> Tensor:
    """`(batch,)`"""
    return torch.linalg.vector_norm(x.flatten(1), dim=1)


def per_sample(scalars: Tensor, like: Tensor) -> Tensor:
    return over_space(scalars[:, None], like)


def gmres(apply: Map, precondition: Map, b: Tensor, goal: Tensor) -> tuple[Tensor, int]:
    """An x with |b − Ax| ≤ `goal` if that is reached soon, and the number of iterations."""
    x, residual, iterations = torch.zeros_like(b), b, 0
    length = min(max(_LEAST_VECTORS, _ROOM // b.numel()), _MOST_ITERATIONS, b[0].numel())
    while True:
        combination, left, count = _cycle(apply, precondition, residual, goal, length)
        x += precondition(combination)
        iterations += count
        gains = (left > goal) & (left < 0.9 * norms(residual))
        if iterations >= _MOST_ITERATIONS or not gains.any():
            return x, iterations
        residual = b - apply(x)


def _cycle(
    apply: Map, precondition: Map, b: Tensor, goal: Tensor, length: int
) -> tuple[Tensor, Tensor, int]:
    """The best combination of Arnoldi's vectors, its residual's norm, and their number."""
    size = norms(b)
    basis = b.new_empty(len(b), length + 1, b[0].numel())
    basis[:, 0] = safe_divide(b.flatten(1), size[:, None])
    hessenberg = b.new_zeros(len(b), length + 1, length)
    normal = b.new_ones(len(b), length + 1)  # to the columns; the residual is `size` over its norm
    for count in range(1, length + 1):
        image = apply(precondition(basis[:, count - 1].reshape(b.shape))).reshape(len(b), 1, -1)
        earlier, column = basis[:, :count], hessenberg[:, :, count - 1]
        for _ in range(2):  # if little is left after one pass, that is spoilt by rounding
            overlaps = image @ earlier.mT
            image = torch.baddbmm(image, overlaps, earlier, alpha=-1)
            column[:, :count] += overlaps[:, 0]
            column[:, count] = norms(image)
            if (column[:, count] >= 0.01 * norms(overlaps)).all():
                break
        basis[:, count] = safe_divide(image[:, 0], column[:, count, None])
        normal[:, count] = -(normal[:, :count] * column[:, :count]).sum(1) / column[:, count]
        left = (size / norms(normal[:, : count + 1])).nan_to_num(0)
        if not (left > goal).any():
            break
    matrices = hessenberg[:, : count + 1, :count].nan_to_num(0, 0, 0)
    weights = torch.linalg.pinv(matrices)[:, :, 0] * size[:, None]
    return (weights[:, None] @ basis[:, :count]).view_as(b), left, count
