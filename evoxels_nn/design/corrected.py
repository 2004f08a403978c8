"""A learned property inside a design, which would otherwise exploit the network's errors."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from evoxels_nn.networks import LearnedProperty


class Corrected(nn.Module):
    """The network's estimate, times its ratio to the solver's value when that was last asked."""

    def __init__(self, surrogate: LearnedProperty) -> None:
        super().__init__()
        self.surrogate = surrogate
        self._ratio: Tensor | None = None

    def forward(
        self, structure: Tensor, seems_met: Callable[[Tensor], bool]
    ) -> tuple[Tensor, Tensor] | None:
        """The value, and the estimate with its gradient; `None` if only the solver can help."""
        guess = self.surrogate.estimate(structure)
        if not guess.log().isfinite().all():  # it is blocked
            return None
        if self._ratio is not None and not seems_met(value := guess.detach() * self._ratio):
            return value, guess * self._ratio
        with torch.no_grad():
            value = self.surrogate.layer(structure.detach())
            ratio = (value / guess).median()
        if not ratio.log().isfinite():
            return None
        self._ratio = ratio
        return value, guess * ratio

    def forget(self) -> None:
        self._ratio = None
