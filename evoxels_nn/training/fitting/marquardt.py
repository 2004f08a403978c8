"""Levenberg–Marquardt on finite differences, which needs no backward pass and little memory."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from evoxels_nn.training.fitting.identifiability import FAILURES
from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.unknowns import Unknown, moved

ITERATIONS = 20  # per epoch
_NUDGE = 0.01
_LONGEST = 1.0  # step in the logarithm of a coefficient
_STILL_LINEAR = 0.1  # over this share, the effects are updated rather than taken anew
_SETTLED = 0.1  # a step, in standard errors
_FINEST = 1e-5  # a step as a share, for data without noise


class LevenbergMarquardt(torch.optim.Optimizer):
    """A step improves the problem that `start` was given, until it settles or for `ITERATIONS`."""

    def __init__(self, parameters: list[nn.Parameter]) -> None:
        super().__init__(parameters, {"lr": 0.0})  # for the callbacks that read it

    def start(self, problem: InverseProblem, total: Callable[[Tensor], Tensor]) -> None:
        """`total` sums a tensor over the processes, each of which has its own batches."""
        self._problem = problem
        self._total = total
        self._damping = 1e-3
        self._residuals = problem.residuals()
        count = self._residuals.new_tensor(int(sum(problem.own_counts)))
        self._count = max(float(total(count)), 1)
        self._squares = total(self._residuals.square().sum())

    @property
    def loss(self) -> Tensor:
        return self._squares / self._count

    def step(self, closure: Callable[[], object] | None = None) -> None:  # type: ignore[override]
        self.has_settled = self._iterate()
        del self._problem, self._residuals
        if closure is not None:  # Lightning's, which runs its hooks
            closure()

    def _iterate(self) -> bool:
        effects, travelled = None, 0.0
        for _ in range(ITERATIONS):
            if is_fresh := effects is None or travelled > _STILL_LINEAR:
                self._problem.unknowns.refresh()
                unknowns = self._problem.unknowns.few
                travelled = 0.0
                effects = torch.stack([self._effect(unknown) for unknown in unknowns])
            assert effects is not None
            before = self._residuals
            step = self._descend(unknowns, effects, tries=8 if is_fresh else 1)
            if step is None:
                return True
            if not step.any() and is_fresh:  # only rounding is left
                return True
            travelled += float(step.abs().max()) or math.inf
            if step.any():  # Broyden's update
                surprise = self._residuals - before - step @ effects
                effects += torch.outer(step / step.square().sum(), surprise)
        return False

    def _effect(self, unknown: Unknown) -> Tensor:
        try:
            with moved([unknown], [_NUDGE]):
                return (self._problem.residuals() - self._residuals) / _NUDGE
        except FAILURES:
            with moved([unknown], [-_NUDGE]):
                return (self._residuals - self._problem.residuals()) / _NUDGE

    def _descend(self, unknowns: list[Unknown], effects: Tensor, tries: int) -> Tensor | None:
        """The step taken, which is zero if none helped, or `None` if none is needed."""
        effects = effects.nan_to_num(0.0, 0.0, 0.0)
        hessian = self._total(effects @ effects.T)
        gradient = self._total(effects @ self._residuals)
        # The mean keeps an unknown with no effect from following the rounding.
        scale = torch.diag(hessian.diagonal() + 1e-3 * hessian.diagonal().mean() + 1e-300)
        free = torch.linalg.solve(hessian + 1e-6 * scale, -gradient)
        if -gradient @ free <= _SETTLED**2 * self.loss or free.abs().max() < _FINEST:
            return None
        for _ in range(tries):
            damped = torch.linalg.solve(hessian + self._damping * scale, -gradient)
            step = _bounded(damped, unknowns)
            if self._helps(unknowns, step.tolist()):
                self._damping = max(self._damping / 10, 1e-6)
                return step
            self._damping = max(self._damping * 10, 0.1) if tries > 1 else self._damping
        return torch.zeros_like(free)

    def _helps(self, unknowns: list[Unknown], shares: list[float]) -> bool:
        try:
            with moved(unknowns, shares):
                residuals = self._problem.residuals()
        except FAILURES:
            residuals = self._residuals + math.inf
        if not (squares := self._total(residuals.square().sum())) < self._squares:
            return False
        for unknown, share in zip(unknowns, shares, strict=True):
            unknown.move(share)
        self._residuals, self._squares = residuals, squares
        return True


def _bounded(step: Tensor, unknowns: list[Unknown]) -> Tensor:
    """Shortened, so that it takes no coefficient far or below zero."""
    excess = [
        abs(share) / _LONGEST if unknown.is_logarithm else -share / (0.9 * unknown.room_below())
        for unknown, share in zip(unknowns, step.tolist(), strict=True)
    ]
    return step / max(1.0, *excess)
