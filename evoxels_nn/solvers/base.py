"""What all linear solves share."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
from torch import Tensor

from evoxels_nn.errors import ConvergenceError


class RoundingError(ConvergenceError):
    """float32 is too coarse for this system."""


def check_rtol(rtol: float, default: str) -> None:
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, got {rtol}. The default is {default}.")


class Outcome(NamedTuple):
    iterations: np.ndarray  # (batch, channels)
    error: np.ndarray  # relative, estimated
    energy: Tensor


class LinearSystem(Protocol):
    def improve(self, x: Tensor, rtol: float, max_iterations: int) -> Outcome:
        """Iterate on `x` in place, by the method that suits the system."""

    def in_float64(self) -> Self: ...


System = TypeVar("System", bound=LinearSystem)


def solve(
    system: System, x: Tensor, rtol: float, max_iterations: int
) -> tuple[System, Tensor, Outcome]:
    """Improve `x` in place, and go on in float64 if rounding stops that.

    It returns the system and the result in the precision in which it ended.
    """
    try:
        return system, x, system.improve(x, rtol, max_iterations)
    except RoundingError:
        system = system.in_float64()
    precise = x.double().nan_to_num_(0, 0, 0)
    outcome = system.improve(precise, rtol, max_iterations)
    x.copy_(precise)
    return system, precise, outcome


@dataclass(eq=False)
class Solution:
    """What the `solve` of any property layer returns. Each subclass adds its fields.

    Attributes:
        effective: the property, with its gradient.
        iterations: how many each sample took, `(batch,)`.
        error: an estimate of the solver's relative error in each sample, `(batch,)`.

    >>> enn.EffectiveDiffusivity().solve(torch.ones(1, 1, 4, 4)).effective
    tensor([1.])
    """

    effective: Tensor
    iterations: Tensor
    error: Tensor
