"""Matrix-free preconditioned conjugate gradients that stop on the error of the property."""

import math
import operator
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.buffers import temporary
from evoxels_nn.backend.devices import iterations_per_look
from evoxels_nn.errors import ConvergenceError
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import over_space, safe_divide
from evoxels_nn.solvers.base import Outcome, RoundingError

TYPICAL_WORK = 10  # of one solve, in time steps for each of the functions that compile
_SAFETY = 2.0
_LARGEST_DROP = 0.02  # the running energy loses digits as it falls; past this, start afresh
_NEGLIGIBLE = 0.1  # of rtol times the dissipation
_NECKS = 0.05  # chosen so that tests/properties/test_error_bound.py passes with room to spare
_LEAST_RECENT = 16  # iterations over which an energy must have settled
_STURDY = 0.05  # of the uniform energy; a weaker sample may hang on one slow mode
_MOST_REJECTIONS = 2  # of results that the recurrence took for good
_FLATTEST_IN_FLOAT32 = 1e-3  # beyond it, rounding hides the differences across a voxel


class Problem(Protocol):
    """A symmetric positive system. `Conduction` says what each method gives."""

    grid: Grid
    is_reciprocal: bool  # whether its energy is 1 over a quadratic that is maximised
    caution: float  # a factor on the smallest eigenvalue that its iterations suggest
    may_settle: bool  # whether that factor is dropped once the energy has long stopped falling

    def weakest(self) -> list[tuple[float, bool]]: ...

    def respond(self, direction: Tensor) -> tuple[Tensor, Tensor]: ...

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]: ...


def iterate(
    problem: Problem, w: Tensor, residual: Tensor, direction: Tensor, last: Tensor, floor: Tensor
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


class _History:
    """The scalars of one problem's iterations, from which its error follows.

    The dissipation exceeds its minimum by r·A⁻¹r. That is at most 1/(λ·Σ 1/(rⱼ·M⁻¹rⱼ)), where λ is
    the smallest eigenvalue of M⁻¹A (Meurant and Tichý, 2019). For λ stands the least of:

    - the smallest Ritz value so far, which finds a small eigenvalue only late;
    - the dissipation itself, since D is scaled to at most 1;
    - the `weakest` D, which is a proved bound if there are no voids. One that is too small to
      dissipate a share `rtol` of the whole does not count. Beside voids, unequal voxels lower λ
      by up to their `flatness`, (least spacing / largest)², and narrow necks lower it further.
    """

    def __init__(
        self,
        rtol: float,
        weakest: float = 1.0,
        has_voids: bool = True,
        flatness: float = 1.0,
        caution: float = 1.0,
        may_settle: bool = False,
    ) -> None:
        self.rtol = rtol
        self.weakest = weakest
        self.has_voids = has_voids
        self.flatness = flatness
        self.caution = caution
        self.may_settle = may_settle
        self.iterations = self.rejections = 0
        self.error = math.inf
        self.lowest = 1.0
        self.done = False

    def restart(self, energy: float) -> None:
        self.start = self.energy = energy
        self.sizes: list[float] = []
        self.lengths: list[float] = []
        self.inverse_sizes = 0.0
        self.active = not self.done and energy > 0

    @property
    def floor(self) -> float:
        """An r·M⁻¹r that is sure to meet `rtol`. Iterating on beyond it would amplify rounding."""
        least = _LARGEST_DROP * self.start
        if not self.active:
            return math.inf
        size = min(self._quadratic(least), self._quadratic(self.start))
        return self.rtol * size * self._eigenvalue(least) / _SAFETY

    def record(self, iterations: list[list[float]]) -> None:
        """Take in the size and step length of one or more iterations, and decide how to go on."""
        for size, length in iterations:
            if size == -math.inf:  # it went idle, and can only go on from a restart
                self.active = False
                break
            self.iterations += 1
            if not (size > 0 and length > 0):  # the residual has vanished, or only rounding is left
                self.error, self.active = (0.0 if size <= 0 else np.inf), False
                return
            self.sizes.append(size)
            self.lengths.append(length)
            self.inverse_sizes += 1 / size
            self.energy = self._lowered(size * length)
        if self.energy < _LARGEST_DROP * self.start:
            self.error, self.active = np.inf, False
        elif self._estimate() <= self.rtol:
            self.lowest = self._lowest_ritz_value()
            self.active &= self._estimate() > self.rtol

    def _lowered(self, drop: float) -> float:
        return self.energy - drop

    def _quadratic(self, energy: float) -> float:
        """The value against which an excess counts."""
        return energy

    def _eigenvalue(self, energy: float) -> float:
        negligible = _NEGLIGIBLE * self.rtol * energy
        suggested = max(self.weakest, negligible)
        if self.has_voids or self.weakest < negligible:
            suggested *= self.flatness
        if self.has_voids:
            suggested *= max(suggested, _NECKS)
        return self.caution * min(self.lowest, energy, suggested)

    def _estimate(self) -> float:
        excess = _SAFETY / self._eigenvalue(self.energy) / self.inverse_sizes
        recent = len(self.sizes) // 3
        if self.may_settle and recent >= _LEAST_RECENT and self.energy >= _STURDY:
            drops = map(operator.mul, self.sizes[-recent:], self.lengths[-recent:])
            excess = min(excess, max(self.caution * excess, _SAFETY * sum(drops)))
        self.error = excess / self._quadratic(self.energy)
        return self.error

    def _lowest_ritz_value(self) -> float:
        """By bisection, from a little below, and no higher than `lowest`."""
        low, high = 1e-30, self.lowest
        for _ in range(20):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._all_ritz_values_above(middle) else (low, middle)
        return self.lowest if high == self.lowest else low

    def _all_ritz_values_above(self, shift: float) -> bool:
        """Whether the Lanczos matrix less `shift` has positive pivots (the stationary qd step)."""
        excess = -shift
        for length, size, later in zip(self.lengths, self.sizes, [*self.sizes[1:], 0], strict=True):
            pivot = 1 / length + excess
            if pivot <= 0:
                return False
            excess = later / size / length * excess / pivot - shift
        return True

    def confirm(self, energy: float, rounding: float) -> None:
        """Accept the result only if the true dissipation is where the recurrence expects it."""
        if energy == 0:
            self.error, self.done = 0.0, True
        elif self.iterations and not self.done:
            drift = abs(energy - self.energy) / energy
            self.done = self.error <= self.rtol and drift <= self.rtol / 2 + rounding
            if self.error <= self.rtol and not self.done:
                self.rejections += 1
            if not self.done:
                self.error = max(self.error, drift)


class _ReciprocalHistory(_History):
    """For an energy that is 1 over the quadratic."""

    def _lowered(self, drop: float) -> float:
        return 1 / (1 / self.energy + drop)

    def _quadratic(self, energy: float) -> float:
        return 1 / energy


def minimise(
    problem: Problem,
    w: Tensor,
    rtol: float,
    max_iterations: int,
    advance: Callable[..., Any],
    evaluate: Callable[..., Any],
) -> Outcome:
    """Improve `w` in place until each dissipation is within `rtol` of its minimum.

    `advance` and `evaluate` are `iterate` and the problem's `imbalance`, compiled or not.
    """
    flatness = (min(problem.grid.spacing) / max(problem.grid.spacing)) ** 2
    if w.dtype == torch.float32 and flatness < _FLATTEST_IN_FLOAT32:
        raise RoundingError
    kind = _ReciprocalHistory if problem.is_reciprocal else _History
    histories = [
        kind(rtol, weakest, has_voids, flatness, problem.caution, problem.may_settle)
        for weakest, has_voids in problem.weakest()
    ]
    looks_after = 1 if problem.grid.is_split else iterations_per_look(w)
    direction = temporary(w, w.shape).zero_()
    while True:
        residual, energies = evaluate(problem, w)
        for history, energy in zip(histories, energies.flatten().tolist(), strict=True):
            history.confirm(energy, 30 * torch.finfo(w.dtype).eps)
            history.restart(energy)
        _raise_if_stuck(histories, w, rtol, max_iterations)
        if all(history.done for history in histories):
            break
        size = torch.full_like(energies, math.inf)
        floor = torch.empty_like(energies)
        sent = None
        while left := [max_iterations - h.iterations for h in histories if h.active]:
            floors = [history.floor for history in histories]
            if floors != sent:
                floor.copy_(torch.tensor(floors, dtype=floor.dtype, device="cpu").view_as(floor))
                sent = floors
            scalars = []
            for _ in range(min(looks_after, *left)):
                size, length = advance(problem, w, residual, direction, size, floor)
                scalars += [size, length]
            per_problem = torch.stack(scalars, -1).view(len(histories), -1, 2).tolist()
            for history, iterations in zip(histories, per_problem, strict=True):
                if history.active:
                    history.record(iterations)
                    history.active &= history.iterations < max_iterations
        del residual
    table = np.array([(h.iterations, h.error) for h in histories]).reshape(*w.shape[:2], 2)
    return Outcome(table[..., 0].astype(int), table[..., 1], energies)


def _raise_if_stuck(histories: list[_History], w: Tensor, rtol: float, max_iterations: int) -> None:
    for index, history in enumerate(histories):
        if history.done:
            continue
        is_spent = history.iterations >= max_iterations
        stalls = not history.active or history.rejections >= _MOST_REJECTIONS
        if w.dtype == torch.float32 and stalls and not is_spent:
            raise RoundingError
        if is_spent or not history.active:
            raise ConvergenceError(
                f"The solve of sample {index // w.shape[1]} did not reach rtol={rtol:g} "
                f"in {history.iterations} iterations: its error estimate is {history.error:.2g}. "
                "Iterations grow with the contrast and with unequal spacing. Raise max_iterations "
                "or rtol, or set a value that is negligible to 0."
            )
