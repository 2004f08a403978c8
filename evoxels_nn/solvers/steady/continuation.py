"""Newton's method with continuation in pseudo-time: (1/δ − J)s = F, and u ← u + s.

δ grows as far as the linearisation holds. A large step loses what the equation conserves, since J
is singular there. So in the end the part of guess − u that J cannot relax is put back.
"""

import torch
from torch import Tensor

from evoxels_nn.equations.system import System
from evoxels_nn.errors import ConvergenceError
from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.solvers.gmres import Map, norms, per_sample
from evoxels_nn.solvers.steady.jacobian import Jacobian
from evoxels_nn.solvers.steady.linearisation import Linearisation

_FORCING = 1e-3  # the share of its residual that a linear solve may leave
_FIRST, _SHORTEST, _LONGEST = 100.0, 1e-8, 1e13  # δ, in units of the fastest rate at the guess
_ENDLESS = 1e3  # δ over the time of the slowest mode, from which a step is the whole error
_VANISHING = 1e-3  # of the largest channel or of the guess; a smaller one is judged against that
_MOST_PASSES = 40


class Continuation:
    """All scalars are per sample."""

    def __init__(self, rate: Map, system: System, t: Tensor, guess: Tensor, rtol: float) -> None:
        self._rate, self._guess, self._rtol = rate, guess, rtol
        self.at = at = Linearisation(rate, guess)
        self._jacobian = Jacobian(system, t, at)
        fastest = self._jacobian.fastest_rate
        if not (fastest.isfinite().all() and at.rate.isfinite().all()):
            raise ValueError(
                "The rate or its derivative is not finite at the guess. Check the guess and the "
                "coefficients, and start where the equation's laws are smooth."
            )
        self._fastest = torch.where(fastest > 0, fastest, 1.0)
        self._endless = (_ENDLESS * self._time_across_the_box()).minimum(_LONGEST / self._fastest)
        self._delta = (_FIRST / self._fastest).minimum(self._endless)
        self.steps = torch.zeros_like(fastest, dtype=torch.int64)
        self.error = torch.full_like(fastest, torch.inf)

    def _time_across_the_box(self) -> Tensor:
        """By the symbol, or else by diffusion. A slower mode shows as steps that do not shrink."""
        u = self.at.u
        diffusive = 4 * max(u.shape[2:]) ** 2 / self._fastest
        if (symbol := self._jacobian.symbol()) is None or symbol.ndim < u.ndim:
            return diffusive
        rates = symbol.abs().flatten(1)
        is_mode = rates > 1e-14 * rates.amax(1, keepdim=True)
        return diffusive.maximum(1 / torch.where(is_mode, rates, torch.inf).amin(1))

    def run(self, most_steps: int) -> tuple[Tensor, Tensor]:
        """The steady u, and a z with Jz = guess − u."""
        is_done = self._is_at_rounding()
        while True:
            while not is_done.all():
                self._raise_if_stuck(is_done, most_steps)
                is_done |= self._step(~is_done)
            self.error = torch.where(self.error.isinf(), 0.0, self.error)
            self._jacobian.move_to(self.at)
            if self._jacobian.drains_faster_than(10 / self._endless):  # so nothing is conserved
                return self.at.u, torch.zeros_like(self.at.u)
            lost, integral = self.relax(self._guess - self.at.u, is_transposed=False)
            change = self._relative(lost)
            is_done = change <= self._rtol
            self.error = self.error.maximum(change)
            if is_done.all():
                return self.at.u + lost, -integral
            self.at = Linearisation(self._rate, self.at.u + lost)

    def _relative(self, change: Tensor) -> Tensor:
        """The largest over the channels, each against its own size."""
        arrays = change, self.at.u, self._guess
        changes, sizes, first = (torch.linalg.vector_norm(x.flatten(2), dim=2) for x in arrays)
        least = _VANISHING * sizes.maximum(first).amax(1, keepdim=True)
        return torch.where(changes == 0, 0.0, changes / sizes.maximum(least)).amax(1)

    def _is_at_rounding(self) -> Tensor:
        rounding = torch.finfo(self.at.u.dtype).eps * self._fastest * norms(self.at.u)
        return norms(self.at.rate) <= rounding

    def _step(self, is_active: Tensor) -> Tensor:
        """Gives which samples have arrived."""
        before, delta = self.at, self._delta
        step = self._direction(is_active)
        self.at = Linearisation(self._rate, before.u + step)
        defect = norms(self.at.rate - step / per_sample(delta, step))
        share = safe_divide(defect, norms(before.rate)).nan_to_num(torch.inf)
        change = self._relative(step)
        # A long step against the rate heads for a state from which the equation runs away.
        is_backwards = ((step * before.rate).flatten(1).sum(1) < 0) & (change > 0.01)
        is_taken = is_active & (share < 1) & ~is_backwards
        if (is_active & ~is_taken).any():
            kept = torch.where(per_sample(is_taken, step) > 0, self.at.u, before.u)
            self.at = Linearisation(self._rate, kept) if is_taken.any() else before
        is_whole = is_taken & (delta >= self._endless) & (share < 0.5)
        has_arrived = is_whole & (change <= self._rtol)
        creeps = is_whole & ~has_arrived & (share < 0.1) & (change > 0.1 * self.error)
        self._endless = torch.where(creeps, 10 * self._endless, self._endless)
        growth = torch.where(is_taken, (0.5 / share).clamp(max=1 / _FORCING), 0.2)
        self._delta = torch.where(is_active, (growth * delta).minimum(self._endless), delta)
        is_exact = is_active & self._is_at_rounding()
        self.error = torch.where(is_whole, change, torch.where(is_active, torch.inf, self.error))
        self.error = torch.where(is_exact & ~has_arrived, 0.0, self.error)
        self.steps += is_active
        return has_arrived | is_exact

    def _direction(self, is_active: Tensor) -> Tensor:
        """The preconditioner keeps a larger shift, so as not to blow up what is conserved."""
        rate = self.at.rate * per_sample(is_active, self.at.u)
        self._jacobian.move_to(self.at)
        # A step that will probably only confirm the result needs few digits.
        forcing = torch.where(_FORCING * self.error <= self._rtol, 0.03, _FORCING)
        goal = forcing * norms(rate)
        return self._jacobian.solve(rate, 1 / self._delta, 100 / self._endless, goal)

    def _raise_if_stuck(self, is_done: Tensor, most_steps: int) -> None:
        causes = {
            "it runs away ever faster": self._delta * self._fastest < _SHORTEST,
            "it keeps drifting": self._endless * self._fastest > 100 * _LONGEST,
            f"it still moves after {most_steps} steps": self.steps >= most_steps,
        }
        for cause, applies in causes.items():
            for sample in (applies & ~is_done).nonzero()[:, 0].tolist():
                raise ConvergenceError(
                    f"Sample {sample} reached no steady state: {cause}. There may be none, as when "
                    "a source has no outlet. If there is one, start nearer to it, as from the end "
                    "of a Rollout, or raise max_iterations or rtol."
                )

    def relax(self, start: Tensor, is_transposed: bool) -> tuple[Tensor, Tensor]:
        """Follow dm/dt = Jm from `start`. Gives what remains, and an x with m = start + Jx.

        It takes implicit steps of δ. m is computed from x, so that it keeps all that J conserves.
        """
        jacobian = self._jacobian
        jacobian.move_to(self.at)
        delta, size = self._endless / 10, norms(start)
        left, integral, step = start, torch.zeros_like(start), torch.zeros_like(start)
        unsolved, change = start, torch.full_like(size, torch.inf)
        for _ in range(_MOST_PASSES):
            noise = 10 * torch.finfo(start.dtype).eps * self._fastest * norms(integral)
            goal = (0.3 * self._rtol * size).maximum(noise)
            is_done = (norms(left) <= goal) | (change <= goal)
            if is_done.all():
                return left * per_sample(norms(left) > goal, left), integral
            # What remains asks for the same step again, and what decays for none.
            repeats = per_sample(norms(unsolved) < norms(left), left)
            unsolved = torch.lerp(left, unsolved, repeats)
            tolerance = (_FORCING * norms(unsolved)).maximum(goal / 3)
            more = jacobian.solve(unsolved, 1 / delta, 1 / delta, tolerance, is_transposed)
            step = step * repeats + more
            integral = integral + step
            earlier, left = left, start + jacobian.times(integral, is_transposed)
            unsolved = left - step / per_sample(delta, step)
            moved = norms(left - earlier).maximum(norms(unsolved))
            growth = torch.where((moved > 0.3 * change) & (moved > goal), 10.0, 1.0)
            unsolved += per_sample(growth, step) * (left - earlier)
            delta, step, change = growth * delta, per_sample(growth, step) * step, moved
        raise ConvergenceError(
            "The equation is too nearly singular at its steady state to tell what it conserves, as "
            "at a turning point or where an interface can slide freely. Raise rtol."
        )
