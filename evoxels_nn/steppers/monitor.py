"""The `check` of a rollout: gathers ranges on the device and reads them in one transfer."""

import math
import warnings

import torch
from torch import Tensor

from evoxels_nn.backend.devices import HostCheck
from evoxels_nn.equations.base import Extremes, System
from evoxels_nn.errors import NonFiniteError, StepSizeWarning


def extremes(u: Tensor) -> Extremes:
    low, high = torch.aminmax(u.detach())
    return Extremes(low, high)


def worth_watching(step: int) -> bool:
    """Trouble from a sharp image shows at once, and any other lasts; a look costs a pass."""
    return step < 4 or step % 8 == 0


class Monitor:
    """Follows the range of the state through one call."""

    def __init__(self, u: Tensor, dt: Tensor, system: System | None, startup: int) -> None:
        self.dt, self.system, self.startup = extremes(dt), system, startup
        self.start = self.ever = extremes(u)
        self.first: Extremes | None = None
        self.warned = torch.zeros((), dtype=torch.bool, device=u.device)

    def observe(self, ranges: list[Extremes]) -> None:
        if self.first is None:
            self.first = ranges[0]
        for seen in ranges:
            self.ever = self.ever.union(seen)

    def report(self, u: Tensor, steps: int) -> Tensor:
        """Raise or warn about what was seen so far, and hand on `u`."""
        suspect = None
        if self.system is not None and self.first is not None:
            c = self.system.coefficients(u, self.dt.high)
            ranges = self.start, self.first, self.ever
            suspect = self.system.pde.overshoots(*ranges, self.system.grid, c)
        news = (
            torch.zeros_like(self.warned)
            if suspect is None
            else suspect & self.warned.logical_not()
        )
        self.warned = self.warned | news
        figures = [*self.start, *self.ever, *self.dt, news]
        summary = torch.stack([figure.to(self.dt.high.dtype) for figure in figures])
        return _REPORT.before(u, summary, steps, self.startup)


def _report(summary: list[float], steps: int, startup: int) -> None:
    start_low, start_high, low, high, least_dt, dt, overshot = summary
    if not math.isfinite(start_low + start_high):
        raise NonFiniteError("The input holds NaN or infinity. Check what produced it.")
    if least_dt <= 0:
        raise ValueError(
            f"dt must be positive, got {least_dt:g}. Learn its logarithm to keep it so."
        )
    remedy = f"Lower dt (now {dt:g}), or for a sharp image raise startup (now {startup}; try 6)."
    if not math.isfinite(low + high):
        raise NonFiniteError(
            f"The state became non-finite within {steps} steps. {remedy} "
            "Check too that the coefficients are finite and of the right sign."
        )
    if overshot:
        warnings.warn(
            f"The time step is too large for this input: the state started in [{start_low:.3g}, "
            f"{start_high:.3g}] and overshot to [{low:.3g}, {high:.3g}]. {remedy}",
            StepSizeWarning,
            stacklevel=2,
        )


_REPORT = HostCheck("report", _report)
