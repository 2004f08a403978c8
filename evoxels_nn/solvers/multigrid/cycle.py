"""The W-cycle, for levels of any kind."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import safe_divide


class Level(Protocol):
    size: int  # in nodes

    def descend(self, r: Tensor, x: Tensor | None) -> tuple[Tensor, Tensor]:
        """Smooth x, where None is 0. Give it, and its residual as the next level sees that."""

    def ascend(self, r: Tensor, x: Tensor, correction: Tensor) -> Tensor:
        """Add the next level's `correction`, and smooth in the reverse order."""


class Cycle:
    """An approximate A⁻¹ that is symmetric and positive.

    Aggregates are too stiff, so their correction is stretched. A factor below 2 is safe on a level
    that is visited twice, and any is on the first. Levels are visited twice within a budget.
    """

    def __init__(
        self, levels: Sequence[Level], coarsest: Tensor, stretch: float, budgets: Iterable[float]
    ) -> None:
        """`coarsest` is the inverse of the last level. `budgets` count nodes, from the second."""
        self._levels, self._coarsest, self._stretch = levels, coarsest, stretch
        self._visits, in_all = [1], 1
        for level, budget in zip(levels[1:], budgets, strict=False):
            self._visits.append(2 if 2 * in_all * level.size <= budget else 1)
            in_all *= self._visits[-1]

    def __call__(self, r: Tensor, depth: int = 0) -> Tensor:
        if depth == len(self._levels):
            return (self._coarsest @ r.double().flatten()).to(r.dtype).view_as(r)
        level, x = self._levels[depth], None
        is_stretched = depth == 0 or self._visits[depth + 1 : depth + 2] != [1]
        for _ in range(self._visits[depth]):
            x, residual = level.descend(r, x)
            correction = self(residual, depth + 1)
            x = level.ascend(r, x, correction.mul_(self._stretch) if is_stretched else correction)
        assert x is not None
        return x


def pseudo_inverse(matrices: Tensor, noise: float) -> Tensor:
    """In float64. Modes whose share of the diagonal is below `noise` count as free motions."""
    diagonal = matrices.diagonal(0, -2, -1).double().clamp(min=0)
    scale = safe_divide(diagonal.sign(), diagonal.sqrt())[..., None]
    values, modes = torch.linalg.eigh(scale * matrices * scale.mT)
    modes = scale * modes
    return (modes * torch.where(values > noise, 1 / values, 0.0)[..., None, :]) @ modes.mT
