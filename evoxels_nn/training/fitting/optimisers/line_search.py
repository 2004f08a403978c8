"""L-BFGS on a loss that may fail, and that several processes share."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.training.fitting.diagnostics.identifiability import FAILURES
from evoxels_nn.training.fitting.noise import REVISIONS

_LONGEST_TRIAL = 2.0  # in the logarithm of a coefficient


class LBFGS(torch.optim.LBFGS):
    """It searches again whenever `revise`, which is called at each result, has changed the loss."""

    def __init__(
        self, parameters: list[nn.Parameter], iterations: int, revise: Callable[[], bool]
    ) -> None:
        super().__init__(
            parameters,
            max_iter=iterations,
            max_eval=2 * iterations,
            tolerance_change=1e-6,
            history_size=30,
            line_search_fn="strong_wolfe",
        )
        self._revise = revise

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        loss = super().step(closure)
        for _ in range(REVISIONS):
            if not self._revise():
                break
            self.state.clear()
            loss = super().step(closure)
        return loss


class _Point(NamedTuple):
    loss: Tensor
    logarithms: Tensor


class LineSearch:
    """The trials on one batch. Those with coefficients that no stepper can afford have failed."""

    def __init__(self) -> None:
        self.best: _Point | None = None

    def evaluate(self, loss: Callable[[], Tensor], logarithms: Tensor) -> Tensor:
        if self.best is None:
            return loss()
        if (logarithms - self.best.logarithms).abs().max() <= _LONGEST_TRIAL:
            with suppress(*FAILURES):
                return loss()
        return self.best.loss + math.inf

    def judged(
        self, own: Tensor, shared: Tensor, logarithms: Tensor, parameters: list[nn.Parameter]
    ) -> Tensor:
        """The value of all processes, so that they search alike, with the gradient of this one."""
        if self.best is not None and not shared < self.best.loss + 99 * self.best.loss.abs():
            # Too far: a flat, high value sends it back.
            flat = torch.stack([p.sum() for p in parameters]).sum() * 0
            return flat + self.best.loss + 9 * self.best.loss.abs()
        if self.best is None or shared < self.best.loss:
            self.best = _Point(shared, logarithms)
        return own - own.detach() + shared


def rescaled(loss: Tensor, first: Tensor) -> Tensor:
    """L-BFGS has absolute thresholds, and would stop learning curvature from a small loss."""
    return 1e4 * safe_divide(loss, first)
