"""The multigrid of a solid: its finest level, above those of `rigid.py`."""

from itertools import chain, product, repeat

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import pooled
from evoxels_nn.grid.arithmetic import safe_divide, space_mean
from evoxels_nn.properties.elasticity.couplings import Held
from evoxels_nn.properties.elasticity.solid import Solid, hold
from evoxels_nn.solvers.multigrid.cycle import Cycle

_STRETCH = 1.8
_TWICE = 3  # levels that are visited twice; more cost time and spare no iterations
_ROOTS = 0.9045, 0.3455  # of Chebyshev's second polynomial of the fourth kind, as shares of λ


class Multigrid:
    """An operator for conjugate gradients, and the first level of its own cycle.

    It smooths by steps of Jacobi's method, whose lengths follow from a bound λ on D⁻¹A.
    """

    def __init__(self, solid: Solid, held: Held) -> None:
        self._solid, self._held = solid, held
        self.size = solid.weights[0].numel()
        self._levels, self._coarsest = solid.pieces.levels(held)
        solid.pieces.tidy()
        matrices = solid.pieces.matrices
        diagonal = _diagonal(solid.weights, matrices)
        self._inverse = hold(safe_divide(diagonal.sign(), diagonal)[None, None], held)
        self._inverse /= _highest_eigenvalue(matrices) * _ROOTS[0]
        self._lengths = [_ROOTS[0] / root for root in _ROOTS]
        del diagonal
        solid.pieces.tidy()

    def respond(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        return self._solid.imbalance(direction, self._held)

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        first = max((level.size for level in self._levels), default=0)
        budgets = chain([2 * first] * _TWICE, repeat(0))
        cycle = Cycle([self, *self._levels], self._coarsest, _STRETCH, budgets)
        smoothed = cycle(residual)
        product = torch.mul(residual, smoothed, out=pooled(residual))
        return smoothed, space_mean(product) * residual.shape[2]

    def descend(self, r: Tensor, x: Tensor | None) -> tuple[Tensor, Tensor]:
        x = torch.mul(r, self._inverse, out=pooled(r))
        for length in self._lengths[1:]:
            x = self._solid.relaxed(x, r, self._inverse, length)
        left = self._solid.imbalance(x, self._held, start=r)[0]
        return x, self._balanced(self._solid.pieces.hand_down(left))

    def _balanced(self, coarse: Tensor) -> Tensor:
        """Nothing holds a periodic solid, so a net force from rounding must not move it."""
        if not self._solid.is_mirrored:
            translations = coarse[:, : len(self._held)]
            translations -= translations.mean(0)
        return coarse

    def ascend(self, r: Tensor, x: Tensor, correction: Tensor) -> Tensor:
        self._solid.pieces.hand_up(x, self._balanced(correction))
        hold(x, self._held)
        for length in reversed(self._lengths):
            x = self._solid.relaxed(x, r, self._inverse, length)
        return x


def _diagonal(weights: Tensor, matrices: Tensor) -> Tensor:
    """`(n, *nodes)`"""
    ndim = weights.ndim - 1
    entries = matrices.diagonal(0, 1, 2).unflatten(1, (-1, ndim)).permute(1, 2, 0).to(weights)
    result = weights.new_zeros(ndim, *weights.shape[1:])
    for corner, own in zip(product((0, 1), repeat=ndim), entries, strict=True):
        shifted = weights.roll(corner, tuple(range(1, ndim + 1)))
        result.flatten(1).addmm_(own, shifted.flatten(1))
    return result


def _highest_eigenvalue(matrices: Tensor) -> float:
    """Of any element over its diagonal. No assembly of elements has a higher one."""
    diagonal = matrices.diagonal(0, 1, 2)
    scale = safe_divide(diagonal.sign(), diagonal.sqrt())[..., None]
    return torch.linalg.eigvalsh(scale * matrices * scale.mT).max().item()
