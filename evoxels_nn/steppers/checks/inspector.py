"""Decides which doubts to look into, for one stepper and one call."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from evoxels_nn.backend.clock import Clock
from evoxels_nn.backend.devices import can_read
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.equations import Equation
from evoxels_nn.steppers.checks import diagnostics
from evoxels_nn.steppers.checks.diagnostics import Diagnostic
from evoxels_nn.steppers.checks.monitor import announce, extremes
from evoxels_nn.steppers.checks.probe import EquationProbe


class SchemeTraits(NamedTuple):
    """What a scheme is like, and so what can go wrong with it."""

    reach: float = math.inf  # the largest dt × decay rate at which its explicit part is stable
    is_spectral: bool = False
    has_stages: bool = True  # whether a step evaluates the right-hand side more than once
    damps_weakly: bool = False
    controls_error: bool = False
    is_one_call: bool = False  # whether a step is its compiled function and nothing else


class Inspector:
    def __init__(
        self, audit: EquationProbe, dt: Tensor, clock: Clock, character: SchemeTraits
    ) -> None:
        self._probe, self._system, self._dt, self._traits = audit, audit.system, dt, character
        self._clock = clock

    def check_run(self, state: Tensor, t: Tensor, steps: int) -> None:
        system, u = self._system, self._system.evolving(state)
        if type(system.pde)._check_run is not Equation._check_run and can_read(u):
            with torch.no_grad():
                system.pde._check_run(u, system.grid, system.coefficients(u, t), steps * self._dt)

    def at_start(self, u: Tensor, t: Tensor, steps: int) -> list[Diagnostic]:
        self.check_run(u, t, steps)
        system, u = self._system, self._system.evolving(u)
        arguments = system, u.detach(), t, self._dt, self._traits.reach
        with self._unseen(u):
            found = diagnostics.negative_coefficients(system) + diagnostics.mask_out_of_range(
                system
            )
            found += [Diagnostic(*doubt) for doubt in system.doubts_of_step(u, t, self._dt)]
            found += diagnostics.coarse_time(self._clock, steps) if system.may_read_time else []
            found += diagnostics.negative_schedules(system, self._clock, steps)
            found += diagnostics.lost_to_rounding(system, u, self._dt)
            if system.is_thermal:
                of_heat = system.pde._thermal_doubts(system.grid, system.coefficients(u, t))
                found += [Diagnostic(*doubt) for doubt in of_heat]
            if not self._traits.controls_error:
                found += diagnostics.fast_flow(system, u, t, self._dt)
                found += diagnostics.missed_tables(system, self._clock, steps)
            if self._traits.is_spectral:
                found += self._of_fields(u, t, steps)
                # With one stage, a fast reaction shows as swings, and a source runs once a step.
                found += diagnostics.fast_reaction(*arguments) if self._traits.has_stages else []
            elif torch.compiler.is_compiling() and self._traits.reach < math.inf:
                found.append(diagnostics.past_the_limit(*arguments))
        return found

    def of_result(self, u: Tensor, t: Tensor, span: Tensor) -> list[Diagnostic]:
        found = [Diagnostic(*doubt) for doubt in self._system.doubts_of_state(u.detach())]
        is_smooth = self._system.has_spectrum and not self._probe.has_noisy_stages
        if self._traits.damps_weakly and is_smooth:
            with self._unseen(u):
                found.append(
                    diagnostics.undamped_detail(self._system, u.detach(), t, self._dt, span)
                )
        return found

    def check_step(self, u: Tensor, t: Tensor, result: Tensor) -> None:
        """For a step outside a rollout, which leaves ranges and NaN to its caller."""
        found, dt = self.at_start(u, t, steps=1), self._dt.detach()
        partition = self._system.grid.partition
        if self._traits.damps_weakly:
            span = extremes(u, partition).union(extremes(result, partition)).span()
            found += self.of_result(result, t.detach() + dt, span)
        announce(found, dt, partition)

    def check_fields(self, u: Tensor, t: Tensor) -> None:
        if self._traits.is_spectral:
            with self._unseen(u):
                announce(self._of_fields(u, t, steps=1), self._dt, self._system.grid.partition)

    def check_stages_agree(self, u: Tensor, t: Tensor) -> Tensor:
        """Hands on dt. A law that is made within a user's graph can only be tried there."""
        if not (self._traits.has_stages and self._system.runs_users_code and u.numel()):
            return self._dt
        with self._unseen(u):
            doubt = diagnostics.fresh_noise(self._system, u.detach(), t)
        return announce([doubt], self._dt)

    def _of_fields(self, u: Tensor, t: Tensor, steps: int) -> list[Diagnostic]:
        return diagnostics.uneven_coefficients(
            self._system, self._probe.in_symbol, u, t, self._dt, steps
        )

    @contextmanager
    def _unseen(self, u: Tensor) -> Iterator[None]:
        with torch.no_grad(), solver_mode(u), self._probe.trial():
            yield
