"""Preconditioned MINRES, which stops on the error of the permeability.

That is f·x + x·r, where r is the residual, and its error is quadratic: r·𝒜⁻¹r.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.errors import ConvergenceError
from evoxels_nn.grid.arithmetic import space_mean
from evoxels_nn.solvers.base import Outcome, RoundingError

_SAFETY = 20  # r·𝒜⁻¹r over r·M⁻¹r; chosen so that tests/properties/test_flow.py passes with room
_LARGEST_DROP = 1e-9  # of r·M⁻¹r in one run in float32; past this, start afresh


class SaddleSystem(Protocol):
    force: Tensor
    is_driven: bool  # whether f·x is positive, and what `rtol` refers to; else that is f·M⁻¹f

    def apply(self, x: Tensor) -> Tensor: ...

    def precondition(self, residual: Tensor) -> Tensor: ...


def dot(a: Tensor, b: Tensor) -> float:
    return space_mean((a * b).view(1, 1, -1)).item() * len(a) if len(a) else 0.0


def minimise(problem: SaddleSystem, x: Tensor, rtol: float, most: int) -> Outcome:
    """Improve `x` in place, in at most `most` iterations."""
    iterations = 0
    earlier = math.inf
    fixed = None if problem.is_driven else dot(problem.force, problem.precondition(problem.force))
    while True:
        residual = problem.force - problem.apply(x)
        smoothed = problem.precondition(residual)
        size = dot(residual, smoothed)
        flow = fixed or dot(problem.force, x)
        error = _SAFETY * abs(size) / flow if flow > 0 else math.inf
        if error <= rtol:
            return Outcome(np.array(iterations), np.array(error), x.new_tensor(flow))
        stalls = not 0 < size < earlier / 2
        if stalls and x.dtype == torch.float32 and iterations < most:
            raise RoundingError
        if stalls or iterations >= most:
            raise ConvergenceError(
                f"The flow solve did not reach rtol={rtol:g} in {iterations} iterations: its error "
                f"estimate is {error:.2g}. Raise max_iterations or rtol, or set a fluid fraction "
                "that is negligible to 0."
            )
        earlier = size
        goal = partial(_goal, 0.8 * rtol, fixed, problem.force)
        iterations += _run(problem, x, residual, smoothed, size, goal, most - iterations)


def _goal(rtol: float, fixed: float | None, force: Tensor, x: Tensor) -> float:
    """The r·M⁻¹r that is enough."""
    return rtol * (fixed or dot(force, x)) / _SAFETY


def _run(
    problem: SaddleSystem,
    x: Tensor,
    v: Tensor,
    z: Tensor,
    size: float,
    goal_at: Callable[[Tensor], float],
    most: int,
) -> int:
    """Lanczos vectors v and z = M⁻¹v, and Givens rotations that keep the residual least."""
    before, older, old = (torch.zeros_like(x) for _ in range(3))
    norm = left = math.sqrt(size)
    cosine = earlier_cosine = 1.0
    sine = earlier_sine = 0.0
    floor = size * (_LARGEST_DROP if x.dtype == torch.float32 else _LARGEST_DROP**2)
    goal = math.inf
    for count in range(1, most + 1):
        v, z = v.div_(norm), z.div_(norm)
        image = problem.apply(z)
        diagonal = dot(image, z)
        before, v = v, image.sub_(v, alpha=diagonal).sub_(before, alpha=norm)
        smoothed = problem.precondition(v)
        next_norm = math.sqrt(max(dot(v, smoothed), 0))
        pivot = cosine * diagonal - earlier_cosine * sine * norm
        above = sine * diagonal + earlier_cosine * cosine * norm
        if not (length := math.hypot(pivot, next_norm)) > 0:
            break
        z.sub_(older, alpha=earlier_sine * norm).sub_(old, alpha=above).div_(length)
        older, old = old, z
        earlier_cosine, earlier_sine = cosine, sine
        cosine = pivot / length
        sine = next_norm / length
        x.add_(old, alpha=cosine * left)
        left *= -sine
        norm, z = next_norm, smoothed
        if count < 8 or left**2 <= goal:  # the flow settles early
            goal = goal_at(x)
        if left**2 <= max(goal, floor):
            break
    return count
