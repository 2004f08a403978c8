"""Levenberg–Marquardt on finite differences, which needs no backward pass and little memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from evoxels_nn.training.fitting.diagnostics.identifiability import FAILURES
from evoxels_nn.training.fitting.noise import REVISIONS
from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.unknowns import Unknown, moved

ITERATIONS = 20  # per epoch
_NUDGE = 0.01
_LONGEST = 1.0  # step in the logarithm of a coefficient
_STILL_LINEAR = 0.1  # over this share, the effects are updated rather than taken anew
_SETTLED = 0.1  # a step, in standard errors
_FINEST = 1e-5  # a step as a share, for data without noise
_MOST_LOST = 0.97  # of the plain loss's curvature


class _Point(NamedTuple):
    passes: Tensor
    weights: Tensor
    loss: Tensor
    plain_loss: Tensor


class LevenbergMarquardt(torch.optim.Optimizer):
    """A step improves the problem that `start` was given, until it settles or for `ITERATIONS`."""

    def __init__(self, parameters: list[nn.Parameter]) -> None:
        super().__init__(parameters, {"lr": 0.0})  # for the callbacks that read it

    def start(
        self,
        problem: InverseProblem,
        total: Callable[[Tensor], Tensor],
        revise: Callable[[], bool],
    ) -> None:
        """`total` sums a tensor over the processes, each of which has its own batches.

        `revise` is called at each result, and says whether it has changed the problem's noise.
        """
        self._problem = problem
        self._total = total
        self._revise = revise
        count = torch.stack(problem.own_counts).sum().double()
        self._count = max(float(total(count)), 1)
        self._begin()

    def _begin(self) -> None:
        self._damping = 1e-3
        self._point = self._evaluate(self._problem.passes())

    def _evaluate(self, passes: Tensor) -> _Point:
        weights = self._problem.weights(passes, self._total)
        squares = self._total(passes.square().sum(1))
        return _Point(passes, weights, weights @ squares / self._count, squares[0] / self._count)

    @property
    def loss(self) -> Tensor:
        return self._point.loss

    def step(self, closure: Callable[[], object] | None = None) -> None:  # type: ignore[override]
        self.has_settled = self._iterate()
        for _ in range(REVISIONS):
            if not self._revise():
                break
            self._begin()
            self.has_settled = self._iterate()
        self._point = self._point._replace(passes=torch.empty(0, device="cpu"))
        del self._problem, self._revise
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
            before = self._point.passes
            step = self._descend(unknowns, effects, tries=8 if is_fresh else 1)
            if step is None:
                return True
            if not step.any() and is_fresh:  # only rounding is left
                return True
            travelled += float(step.abs().max()) or math.inf
            if step.any():  # Broyden's update
                surprise = self._point.passes - before - torch.tensordot(step, effects, 1)
                effects += (step / step.square().sum())[:, None, None] * surprise
        return False

    def _effect(self, unknown: Unknown) -> Tensor:
        try:
            with moved([unknown], [_NUDGE]):
                return (self._problem.passes() - self._point.passes) / _NUDGE
        except FAILURES:
            with moved([unknown], [-_NUDGE]):
                return (self._point.passes - self._problem.passes()) / _NUDGE

    def _descend(self, unknowns: list[Unknown], effects: Tensor, tries: int) -> Tensor | None:
        """The step taken, which is zero if none helped, or `None` if none is needed."""
        effects, point = effects.nan_to_num(0.0, 0.0, 0.0), self._point
        hessian = _curvature(self._total(torch.einsum("apn,bpn->pab", effects, effects)), point)
        gradient = self._total(torch.einsum("apn,pn->ap", effects, point.passes)) @ point.weights
        # The mean keeps an unknown with no effect from following the rounding.
        scale = torch.diag(hessian.diagonal() + 1e-3 * hessian.diagonal().mean() + 1e-300)
        free = torch.linalg.solve(hessian + 1e-6 * scale, -gradient)
        if -gradient @ free <= _SETTLED**2 * point.plain_loss or free.abs().max() < _FINEST:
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
                passes = self._problem.passes()
        except FAILURES:
            passes = self._point.passes + math.inf
        point = self._evaluate(passes)
        if not -math.inf < point.loss < self._point.loss:
            return False
        for unknown, share in zip(unknowns, shares, strict=True):
            unknown.move(share)
        self._point = point
        return True


def _curvature(by_pass: Tensor, point: _Point) -> Tensor:
    """Of the loss. Far from the result, allowing for noise may leave none: some is kept."""
    plain = by_pass[0]
    loss_of_curvature = plain - torch.tensordot(point.weights, by_pass, 1)
    relative = torch.linalg.pinv(plain, rtol=1e-9, hermitian=True) @ loss_of_curvature
    most = float(torch.linalg.eigvals(relative).real.max())
    return plain - loss_of_curvature / max(most / _MOST_LOST, 1.0)


def _bounded(step: Tensor, unknowns: list[Unknown]) -> Tensor:
    """Shortened, so that it takes no coefficient far or below zero."""
    excess = [
        abs(share) / _LONGEST if unknown.is_logarithm else -share / (0.9 * unknown.room_below())
        for unknown, share in zip(unknowns, step.tolist(), strict=True)
    ]
    return step / max(1.0, *excess)
