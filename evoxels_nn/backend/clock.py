"""The time of each step. It is counted in float64, whatever the state's dtype."""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend.devices import largest_on_host
from evoxels_nn.inputs import broadcastable

_EPS32 = torch.finfo(torch.float32).eps


class Clock:
    """Shows start + steps·tick, where a tick is `strides` times `dt`.

    It shows the time in `dtype`. That is the state's, unless its owner finds the run too late.
    """

    def __init__(self, u: Tensor, t: float | Tensor, dt: Any, strides: int) -> None:
        self.start = broadcastable("t", t, u, fields=False, dtype=torch.float64)
        self.tick = broadcastable("dt", dt, u, fields=False, dtype=torch.float64)
        self.tick = self.tick if strides == 1 else strides * self.tick
        self.dtype = u.dtype
        self._given = t, dt, strides

    def first(self) -> Tensor:
        return self.start.to(self.dtype)

    def after(self, steps: float) -> Tensor:
        return torch.add(self.start, self.tick, alpha=steps).to(self.dtype)

    def each(self, steps: range) -> Tensor:
        """The times of these steps, along a new first axis."""
        counts = torch.arange(steps.start, steps.stop, dtype=torch.float64, device=self.tick.device)
        counts = counts.view(-1, *[1] * max(self.start.ndim, self.tick.ndim))
        return torch.addcmul(self.start, counts, self.tick).to(self.dtype)

    def known_error(self, steps: int) -> float | None:
        """By how many ticks float32 may round the time, if that is known without a wait."""
        t, dt, strides = self._given
        start, tick = largest_on_host(t), largest_on_host(dt)
        if start is None or not tick:
            return None
        return _EPS32 / 2 * (start / (strides * tick) + steps)

    def error(self, steps: int) -> Tensor:
        """`known_error`, on the device."""
        return (_EPS32 / 2 * (self.start.abs() / self.tick + steps)).amax()


def rounding_of(t: Tensor) -> Tensor:
    """How far rounding may have moved a time, in float64."""
    return max(2 * torch.finfo(t.dtype).eps, 1e-13) * t.detach().double().abs()


def just_before(t: Tensor, delay: Tensor) -> Tensor:
    """t + delay, less what tells it from a jump at that time."""
    then = t + delay.to(t.dtype)
    margin = 2 * rounding_of(then) + 2 * torch.finfo(delay.dtype).eps * delay.detach().double()
    return then - margin.to(t.dtype)
