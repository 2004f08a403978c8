"""Matrix-free preconditioned conjugate gradients that stop on the error of the property."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.errors import ConvergenceError
from evoxels_nn.grid.operators import safe_divide
from evoxels_nn.properties.conduction import Conduction, imbalance, over_space, space_mean

Compiler = Callable[[Callable[..., Any]], Callable[..., Any]]

_SAFETY = 2.0
_LARGEST_DROP = 0.02  # the running energy loses digits as it falls; past this, start afresh


class Outcome(NamedTuple):
    iterations: np.ndarray  # (batch, channels)
    error: np.ndarray  # relative, estimated


def iterate(
    problem: Conduction,
    w: Tensor,
    residual: Tensor,
    direction: Tensor,
    last: Tensor,
    active: Tensor,
) -> tuple[Tensor, Tensor]:
    """One iteration in place. Returns r·M⁻¹r from before it, and the step length."""
    smoothed = problem.precondition(residual)
    size = space_mean(residual * smoothed)
    direction.copy_(
        smoothed + over_space(active * safe_divide(size, last) * (last > 0), w) * direction
    )
    response = problem.apply(direction)
    length = active * safe_divide(size, space_mean(direction * response))
    w.add_(over_space(length, w) * direction)
    residual.sub_(over_space(length, w) * response)
    return size, length


class _History:
    """The scalars of one problem's iterations, from which its error follows.

    The dissipation exceeds its minimum by r·A⁻¹r. That is at most 1/(λ·Σ 1/(rⱼ·M⁻¹rⱼ)), where λ is
    the smallest eigenvalue of M⁻¹A (Meurant and Tichý, 2019). For λ stands the smallest Ritz value
    so far or, if lower, the dissipation itself, since D is scaled to at most 1.
    """

    def __init__(self) -> None:
        self.iterations, self.error, self.lowest = 0, np.inf, 1.0
        self.done = False

    def restart(self, energy: float) -> None:
        self.start = self.energy = energy
        self.sizes: list[float] = []
        self.lengths: list[float] = []
        self.active = not self.done and energy > 0

    def record(self, size: float, length: float, rtol: float) -> None:
        self.iterations += 1
        if not (size > 0 and length > 0):  # the residual has vanished, or only rounding is left
            self.error, self.active = (0.0 if size <= 0 else np.inf), False
            return
        self.sizes.append(size)
        self.lengths.append(length)
        self.energy -= size * length
        if self.energy < _LARGEST_DROP * self.start:
            self.error, self.active = np.inf, False
        elif self._estimate() <= rtol:
            self.lowest = min(self.lowest, self._lowest_ritz_value())
            self.active = self._estimate() > rtol

    def _estimate(self) -> float:
        excess = _SAFETY / min(self.lowest, self.energy) / sum(1 / size for size in self.sizes)
        self.error = excess / self.energy
        return self.error

    def _lowest_ritz_value(self) -> float:
        from scipy.linalg import eigvalsh_tridiagonal

        sizes, inverse = np.array(self.sizes), 1 / np.array(self.lengths)
        ratios = sizes[1:] / sizes[:-1]
        diagonal = inverse + np.r_[0, ratios * inverse[:-1]]
        beside = np.sqrt(ratios) * inverse[:-1]
        lowest = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0]
        return max(float(lowest), 1e-30)

    def confirm(self, energy: float, rtol: float, rounding: float) -> None:
        """Accept the result only if the true dissipation is where the recurrence expects it."""
        if energy == 0:
            self.error, self.done = 0.0, True
        elif self.iterations and not self.done:
            drift = abs(energy - self.energy) / energy
            self.done = self.error <= rtol and drift <= rtol / 2 + rounding
            self.error = self.error if self.done else max(self.error, drift)


def minimise(
    problem: Conduction, w: Tensor, rtol: float, max_iterations: int, compiler: Compiler
) -> Outcome:
    """Improve `w` in place until each dissipation is within `rtol` of its minimum."""
    advance, evaluate = compiler(iterate), compiler(imbalance)
    histories = [_History() for _ in range(w.shape[0] * w.shape[1])]
    direction = torch.zeros_like(w)
    while True:
        residual, energies = evaluate(problem, w)
        for history, energy in zip(histories, energies.flatten().tolist(), strict=True):
            history.confirm(energy, rtol, 30 * torch.finfo(w.dtype).eps)
            history.restart(energy)
        _raise_if_stuck(histories, w, rtol, max_iterations)
        if all(history.done for history in histories):
            break
        size = torch.zeros_like(energies)
        while any(flags := [h.active and h.iterations < max_iterations for h in histories]):
            active = torch.tensor(flags).to(size).view_as(size).clone()
            size, length = advance(problem, w, residual, direction, size, active)
            scalars = torch.stack([size, length], -1).view(-1, 2).tolist()
            for history, flag, (its_size, its_length) in zip(
                histories, flags, scalars, strict=True
            ):
                if flag:
                    history.record(its_size, its_length, rtol)
        del residual
    table = np.array([(h.iterations, h.error) for h in histories]).reshape(*w.shape[:2], 2)
    return Outcome(table[..., 0].astype(int), table[..., 1])


def _raise_if_stuck(histories: list[_History], w: Tensor, rtol: float, max_iterations: int) -> None:
    for index, history in enumerate(histories):
        if not history.done and (history.iterations >= max_iterations or not history.active):
            remedy = "Raise max_iterations or rtol"
            if w.dtype == torch.float32:
                remedy += ", or pass float64 if the contrast is extreme"
            raise ConvergenceError(
                f"The transport solve of sample {index // w.shape[1]} did not reach rtol={rtol:g} "
                f"in {history.iterations} iterations: its error estimate is {history.error:.2g}. "
                f"{remedy}."
            )
