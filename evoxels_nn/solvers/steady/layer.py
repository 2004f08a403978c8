"""The steady state as a layer."""

from functools import partial

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.captured import CapturedState, RandomState
from evoxels_nn.backend.precision import Promoting, keep_backward_exact, solver_mode
from evoxels_nn.distributed.partition import WHOLE
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import Coefficient
from evoxels_nn.equations.system import System
from evoxels_nn.inputs import as_count, is_split
from evoxels_nn.solvers import adjoint
from evoxels_nn.solvers.base import Solution, check_rtol
from evoxels_nn.solvers.steady.continuation import Continuation
from evoxels_nn.solvers.steady.linearisation import Linearisation


class Steady(nn.Module):
    """The u with pde(u) = 0: `steady(guess, t=0.0, **coefficients)`.

    Input and output are `(batch, channels, *space)`. What the equation conserves, such as the mass
    in a closed pore, keeps the value that it has in the guess. Of several steady states, the guess
    chooses one, which need not be stable. Where it finds none, it raises `ConvergenceError`.

    The gradient takes one more linear solve, and stores no iterations.

    Args:
        pde: the equation.
        rtol: the relative error allowed in each channel, as a root mean square.
        max_iterations: the most steps of Newton's method.

    >>> pde = enn.ReactionDiffusion(source=lambda u, t: 1 - u**2, bc="neumann")
    >>> enn.Steady(pde)(torch.rand(1, 1, 3))
    tensor([[[1., 1., 1.]]])
    """

    def __init__(self, pde: Equation, rtol: float = 1e-6, max_iterations: int = 500) -> None:
        super().__init__()
        if not isinstance(pde, Equation):
            raise TypeError(
                f"Steady solves an instance of enn.Equation, got {type(pde).__name__}. Pass the "
                "equation itself, as in enn.Steady(enn.ReactionDiffusion())."
            )
        check_rtol(rtol, "1e-6")
        self.pde = pde
        self.rtol = rtol
        self.max_iterations = as_count("max_iterations", max_iterations)

    def forward(
        self, guess: Tensor, t: float | Tensor = 0.0, **coefficients: Coefficient
    ) -> Tensor:
        return self.solve(guess, t, **coefficients).effective

    @hooks.outside_graphs
    def solve(
        self, guess: Tensor, t: float | Tensor = 0.0, **coefficients: Coefficient
    ) -> Solution:
        """The state as `effective`, with the number of Newton's steps and the estimated error."""
        adjoint.check_is_reverse_mode("Steady")
        if is_split(guess):
            raise TypeError("Steady cannot work on a split volume. Gather it, or use a Rollout.")
        with solver_mode(guess := self.pde.as_state(guess)):
            start = guess.to(torch.float64, copy=True)
            if not len(start):
                return Solution(guess, *torch.zeros(2, 0))
            system = self.pde.bind_for_steps(WHOLE, start, t, coefficients)
            self._check_has_derivatives(system)
            random = RandomState(CapturedState(start.device, self.pde, coefficients).generators)
            time = system.time(t, start)
            with torch.no_grad():
                rate = partial(_rate, system, time)
                continuation = Continuation(rate, system, time, start.detach(), self.rtol)
                self._check_is_quiet(system.is_thermal or random.has_moved())
                u, excess = continuation.run(self.max_iterations)
            if torch.is_grad_enabled():
                u = _with_gradient(continuation, rate, u, excess, start)
            return Solution(u.to(guess.dtype), continuation.steps.cpu(), continuation.error.cpu())

    def _check_has_derivatives(self, system: System) -> None:
        if not system.has_spectrum:
            raise ValueError(
                f"The state of {type(self.pde).__name__} holds lists of grains, which have no "
                "derivative. Use a Rollout, or MultiPhaseField."
            )

    def _check_is_quiet(self, is_noisy: bool) -> None:
        if is_noisy:
            raise ValueError(
                f"{type(self.pde).__name__} draws random numbers, so its rate never vanishes. Set "
                "the temperature to 0, or switch off dropout with .eval()."
            )

    def extra_repr(self) -> str:
        return f"rtol={self.rtol}"


def _rate(system: System, t: Tensor, u: Tensor) -> Tensor:
    if not system.runs_users_code:
        return system.rhs(u, t)
    with Promoting():
        return system.rhs(u, t).to(u.dtype)


def _with_gradient(
    continuation: Continuation, rate: partial[Tensor], u: Tensor, excess: Tensor, guess: Tensor
) -> Tensor:
    """A gradient g splits into −Jᵀx, which x hands to the rate, and the conserved rest m.

    m goes to the guess. If what is conserved depends on the coefficients, so does m·Jz.
    """
    if not (guess.requires_grad or rate(u).requires_grad):
        return u
    at = continuation.at = Linearisation(rate, u)
    inputs = guess, at.tracked_rate, at.times(excess, is_tracked=True)
    u = adjoint.attach(u, partial(_pull, continuation), *inputs)
    return keep_backward_exact(u, [guess])


def _pull(continuation: Continuation, gradient: Tensor) -> tuple[Tensor | None, ...]:
    conserved, integral = continuation.relax(gradient, is_transposed=True)
    return conserved, integral, -conserved if conserved.any() else None
