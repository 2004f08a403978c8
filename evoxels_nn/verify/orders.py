"""Measures orders of convergence."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.equations.base import Equation
from evoxels_nn.inputs import check_range
from evoxels_nn.steppers import IMEX, Rollout
from evoxels_nn.verify.manufactured import Fields, Manufactured, Operator, Shifted, Solution
from evoxels_nn.verify.report import Report, Study

MakeStepper = Callable[..., nn.Module]


def convergence(
    pde: Equation,
    solution: Solution,
    operator: Operator | None = None,
    *,
    lengths: Sequence[float] = (1.0, 1.0),
    duration: float = 0.1,
    stepper: MakeStepper = IMEX,
    coefficients: Fields | None = None,
) -> Report:
    """Measure the orders of `pde` in space, and of `stepper` on it in time.

    Args:
        pde: any equation. It is copied, and its spacing is replaced.
        solution: u(x, t), smooth and true to the boundary conditions on the box. `x` holds one
            coordinate per axis; each, like `t`, is `(1, 1, *space)`.
        operator: the continuous right-hand side f(u, x, t), written with `gradient`, `divergence`
            and `laplacian` from this package. Omit it if `solution` solves the equation exactly.
        lengths: the size of the box, whose number of entries sets the dimension.
        duration: how long to integrate.
        stepper: called as `stepper(pde, dt, compiled=False)`.
        coefficients: a function from `x` to coefficients that vary in space, by name.

    >>> def wave(x, t):
    ...     return torch.sin(2 * torch.pi * x[0]) * torch.exp(-0.01 * (2 * torch.pi) ** 2 * t)
    >>> report = enn.verify.convergence(enn.ReactionDiffusion(0.01), wave, lengths=[1.0])
    >>> round(report.space.order, 1), round(report.time.order, 1)
    (2.0, 1.0)
    """
    setting: Any = {"lengths": lengths, "duration": duration, "coefficients": coefficients}
    space = space_order(pde, solution, operator, **setting)
    return Report(space, time_order(pde, solution, stepper, **setting))


@torch.no_grad()
def space_order(
    pde: Equation,
    solution: Solution,
    operator: Operator | None = None,
    *,
    lengths: Sequence[float] = (1.0, 1.0),
    duration: float = 0.1,
    cells: Sequence[int] = (16, 32, 64),
    steps: int = 10,
    coefficients: Fields | None = None,
) -> Study:
    """The error with each number of `cells` along the longest axis; see `convergence`.

    What is integrated is the error e itself, by ∂e/∂t = rhs(u + e) − operator(u). The error of its
    `steps` IMEX steps is then a share of e, and leaves the order alone.

    >>> def wave(x, t):
    ...     return torch.sin(2 * torch.pi * x[0]) * torch.exp(-0.01 * (2 * torch.pi) ** 2 * t)
    >>> round(enn.verify.space_order(enn.ReactionDiffusion(0.01), wave, lengths=[1.0]).order, 1)
    2.0
    """
    _check(cells, duration)
    sizes, errors = [], []
    for count in cells:
        problem = Manufactured(pde, solution, lengths, count, coefficients)
        deviation = Shifted(problem, problem.exact, lambda t, p=problem: -p.exact_rate(t, operator))  # type: ignore[misc]
        sizes.append(problem.spacing)
        errors.append(_rms(_integrate(IMEX, deviation, problem.zero, duration, steps)))
    return Study(tuple(sizes), tuple(errors))


@torch.no_grad()
def time_order(
    pde: Equation,
    solution: Solution,
    stepper: MakeStepper = IMEX,
    *,
    lengths: Sequence[float] = (1.0, 1.0),
    duration: float = 0.1,
    cells: int = 8,
    coefficients: Fields | None = None,
) -> Study:
    """The error of `stepper` as its step is halved twice; see `convergence`.

    A source makes `solution` exact on the grid, so all error is in time. Orders only show at steps
    that resolve the fastest mode, so a stiff problem runs for less than `duration`.

    >>> def wave(x, t):
    ...     return torch.sin(2 * torch.pi * x[0]) * torch.exp(-0.01 * (2 * torch.pi) ** 2 * t)
    >>> round(enn.verify.time_order(enn.ReactionDiffusion(0.01), wave, lengths=[1.0]).order, 1)
    1.0
    """
    _check((1, 2), duration)
    problem = Manufactured(pde, solution, lengths, cells, coefficients)
    system, start = problem.bind(problem.zero), problem.exact(0.0)

    def source(t: Tensor) -> Tensor:
        return problem.exact_rate(t) - system.rhs(problem.exact(t), t)

    forced = Shifted(problem, torch.zeros_like, source)
    fastest = float(system.spectral_radius(start, start.new_zeros(())))
    duration = min(duration, 8 / fastest) if fastest else duration
    counts = [max(4, math.ceil(duration * fastest)) * factor for factor in (1, 2, 4)]
    end = problem.exact(duration)
    errors = [_rms(_integrate(stepper, forced, start, duration, n) - end) for n in counts]
    return Study(tuple(duration / n for n in counts), tuple(errors))


def _check(cells: Sequence[int], duration: float) -> None:
    check_range("duration", duration, "positive")
    if len(cells) < 2 or list(cells) != sorted(set(cells)):
        raise ValueError(f"cells must be two or more rising counts, got {cells!r}.")


def _integrate(stepper: MakeStepper, pde: Equation, u: Tensor, duration: float, n: int) -> Tensor:
    end = Rollout(stepper(pde, duration / n, compiled=False), n, check=False)(u)
    if not end.isfinite().all():
        raise FloatingPointError(
            "The test run became non-finite. Shorten duration, and check that symbol is at least "
            "as stiff as rhs and that the solution meets the boundary conditions."
        )
    return end


def _rms(error: Tensor) -> float:
    return float(error.square().mean().sqrt())
