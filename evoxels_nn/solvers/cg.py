"""Matrix-free preconditioned conjugate gradients that stop on the error of the property."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.buffers import pooled
from evoxels_nn.backend.devices import iterations_per_look
from evoxels_nn.errors import ConvergenceError
from evoxels_nn.grid.arithmetic import over_space, safe_divide
from evoxels_nn.solvers.base import Outcome, RoundingError
from evoxels_nn.solvers.stopping import Rule

TYPICAL_WORK = 10  # of one solve, in time steps for each of the functions that compile
_FLATTEST_IN_FLOAT32 = 1e-3  # beyond it, rounding hides the differences across a voxel
_MOST_REJECTIONS = 12  # in float64
Evaluate = Callable[[Tensor], tuple[Tensor, Tensor]]


class Operator(Protocol):
    """A symmetric positive A. Means over space are `(batch, channels)`, in float64."""

    def respond(self, direction: Tensor, /) -> tuple[Tensor, Tensor]:
        """−Ap, and the mean of p·Ap."""

    def precondition(self, residual: Tensor, /) -> tuple[Tensor, Tensor]:
        """M⁻¹r, and its mean product with r."""


@dataclass
class Method:
    """One way to iterate. Each problem of the batch has its rule."""

    advance: Callable[..., tuple[Tensor, Tensor]]  # `iterate` on an operator, compiled or not
    rules: Sequence[Rule]
    patience: float = math.inf  # give way to the next method if more iterations than this are left
    queues: bool = False  # whether a GPU should get several iterations at a time

    @staticmethod
    def of(operator: Operator, rules: Sequence[Rule], patience: float = math.inf) -> "Method":
        return Method(partial(iterate, operator), rules, patience)


def flatness_of(spacing: Sequence[float], like: Tensor) -> float:
    """(least spacing / largest)², if the precision of `like` can bear that."""
    flatness = (min(spacing) / max(spacing)) ** 2
    if like.dtype == torch.float32 and flatness < _FLATTEST_IN_FLOAT32:
        raise RoundingError
    return flatness


def iterate(
    problem: Operator, w: Tensor, residual: Tensor, direction: Tensor, last: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """One iteration in place. Returns r·M⁻¹r from before it, and the step length.

    `last` is the former of these from the iteration before, or infinity. A problem whose `last`
    has reached its `floor` idles and returns −infinity, without waiting for the host to say so.
    """
    active = last > floor
    smoothed, size = problem.precondition(residual)
    memory = torch.where(active, size / last, 0.0)
    torch.addcmul(smoothed, over_space(memory, w), direction, out=direction)
    del smoothed
    change, curvature = problem.respond(direction)
    length = torch.where(active, safe_divide(size, curvature), 0.0)
    w.addcmul_(over_space(length, w), direction)
    residual.addcmul_(over_space(length, w), change)
    return torch.where(active, size, -math.inf), length


class Minimiser:
    """Improves `w` in place until the rule of each problem is satisfied.

    `evaluate` gives the residual and the energies of a w, and `bound` a bound on r·A⁻¹r.
    """

    def __init__(
        self,
        w: Tensor,
        max_iterations: int,
        evaluate: Evaluate,
        bound: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._w = w
        self._most = max_iterations
        self._evaluate = evaluate
        self._bound = bound
        self._rules: Sequence[Rule] = ()

    def on(self, w: Tensor, evaluate: Evaluate, bound: Callable[[Tensor], Tensor]) -> "Minimiser":
        """One that goes on from here, with the unknowns in another form."""
        successor = Minimiser(w, self._most, evaluate, bound)
        successor._rules = self._rules
        return successor

    def run(self, method: Method) -> Outcome | None:
        """None if the `method` has given way. Another may then go on from there."""
        for rule, earlier in zip(method.rules, self._rules, strict=False):
            rule.after(earlier)
        rules = self._rules = method.rules
        direction = pooled(self._w).zero_()
        size, rejections = None, 0
        while True:
            residual, energies = self._evaluate(self._w)
            self._confirm(residual, energies)
            if all(rule.done for rule in rules):
                table = np.array([(r.iterations, r.error) for r in rules]).reshape(
                    *energies.shape, 2
                )
                return Outcome(table[..., 0].astype(int), table[..., 1], energies)
            before, rejections = rejections, sum(rule.rejections for rule in rules)
            if size is None or rejections > before or not all(r.keeps_direction for r in rules):
                size = torch.full_like(energies, math.inf)
            size = self._descend(method, residual, direction, size.abs())
            if size is None:
                return None
            del residual

    def finish(self, method: Method) -> Outcome:
        """`run`, for a method of endless patience."""
        outcome = self.run(method)
        assert outcome is not None
        return outcome

    def _confirm(self, residual: Tensor, energies: Tensor) -> None:
        rules, values = self._rules, energies.flatten().tolist()
        bounds = [math.inf] * len(rules)
        if self._bound is not None and any(rule.wants_bound for rule in rules):
            bounds = self._bound(residual).flatten().tolist()
        rounding = 30 * torch.finfo(self._w.dtype).eps
        for index, (rule, energy, bound) in enumerate(zip(rules, values, bounds, strict=True)):
            rule.confirm(energy, bound, rounding)
            rule.restart(energy)
            if not rule.done:
                self._raise_if_stuck(rule, index // self._w.shape[1])

    def _descend(
        self, method: Method, residual: Tensor, direction: Tensor, size: Tensor
    ) -> Tensor | None:
        """Iterate until each rule asks for an evaluation, and give the last r·M⁻¹r."""
        rules = self._rules
        per_look = iterations_per_look(self._w) if method.queues else 1
        floor, sent = torch.empty_like(size), None
        while left := [self._most - rule.iterations for rule in rules if rule.active]:
            floors = [rule.floor for rule in rules]
            if floors != sent:
                floor.copy_(torch.tensor(floors, dtype=floor.dtype, device="cpu").view_as(floor))
                sent = floors
            scalars = []
            for _ in range(min(per_look, *left)):
                size, length = method.advance(self._w, residual, direction, size, floor)
                scalars += [size, length]
            per_problem = torch.stack(scalars, -1).view(len(rules), -1, 2).tolist()
            for rule, iterations in zip(rules, per_problem, strict=True):
                if rule.active:
                    rule.record(iterations)
                    rule.active &= rule.iterations < self._most
            if method.patience < math.inf and _are_slow(rules, method.patience):
                return None
        return size

    def _raise_if_stuck(self, rule: Rule, sample: int) -> None:
        is_spent = rule.iterations >= self._most
        stalls = not rule.active or rule.rejections >= rule.most_rejections
        if self._w.dtype == torch.float32 and stalls and not is_spent:
            raise RoundingError
        if is_spent or not rule.active or rule.rejections >= _MOST_REJECTIONS:
            raise ConvergenceError(
                f"The solve of sample {sample} did not reach rtol={rule.rtol:g} "
                f"in {rule.iterations} iterations: its error estimate is {rule.error:.2g}. "
                "Iterations grow with the contrast and with unequal spacing. Raise max_iterations "
                "or rtol, or set a value that is negligible to 0."
            )


def _are_slow(rules: Sequence[Rule], patience: float) -> bool:
    """The mean forecast counts, since the largest of many is mostly noise."""
    active = [rule for rule in rules if rule.active]
    left = sum(min(rule.iterations_left(), 4 * patience) for rule in active)
    return left > patience * len(active) or any(r.iterations > 3 * patience for r in active)
