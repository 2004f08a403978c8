"""A check is a function of a `Run`. To add one, list it in the `SchemeTraits` that it concerns."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from evoxels_nn.backend.clock import Clock
from evoxels_nn.equations.definition import Diagnostic
from evoxels_nn.equations.system import System
from evoxels_nn.steppers.checks.probe import EquationProbe

LOWER_DT = "Lower dt (now {dt:g}){start}."


class Run(NamedTuple):
    """A call of a stepper or a rollout, seen at its start or at a result."""

    system: System
    traits: "SchemeTraits"
    probe: EquationProbe
    clock: Clock
    dt: Tensor
    steps: int
    state: Tensor
    u: Tensor  # the part of the state that evolves
    t: Tensor
    span: Tensor | None  # at a result: the range of the values so far


StepCheck = Callable[[Run], list[Diagnostic]]


class SchemeTraits(NamedTuple):
    """What a scheme is like, and so what can go wrong with it."""

    start_checks: tuple[StepCheck, ...]
    reach: float = math.inf  # the largest dt × decay rate at which its explicit part is stable
    has_stages: bool = True  # whether a step evaluates the right-hand side more than once
    result_checks: tuple[StepCheck, ...] = ()
    is_spectral: bool = False
    controls_error: bool = False
    remedy: str = LOWER_DT  # for a state that has overshot
    is_one_call: bool = False  # whether a step is its compiled function and nothing else
    takes_waves: bool = False  # whether it is stable for a complex symbol
