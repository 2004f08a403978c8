"""Coefficients that depend on time alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.clock import rounding_of
from evoxels_nn.inputs import check_choice, check_range, describe, store
from evoxels_nn.laws.signatures import asks_for_time

Table = Sequence[Any] | np.ndarray | Tensor


class Schedule(hooks.KeepsFloat64):
    """A coefficient or a wall's value that depends on time alone: f(t).

    It is `Schedule(function)` or a table, `Schedule(times, values)`. A table holds its first value
    before its first time, and its last one after the last. `Adaptive` stops at each of its times.

    Args:
        times: a function of t, or the table's times in rising order.
        values: one per time, and a parameter to learn them. Further axes are the batch's and then
            the coefficient's own: `(times, batch)`, or `(times, batch or 1, channels, *space)`.
        interpolation: "linear", or "previous" to keep each value until the next time.

    >>> pulse = enn.Schedule([0, 6, 7], [0.0, 1.0, 0.0], interpolation="previous")
    >>> heated = enn.IMEX(enn.ReactionDiffusion(source=pulse), dt=0.5)
    >>> enn.Rollout(heated, steps=20)(torch.zeros(1, 1, 3)).round(decimals=4)
    tensor([[[1., 1., 1.]]])
    >>> cooling = enn.CahnHilliard(diffusivity=enn.Schedule(lambda t: torch.exp(-t / 50)))
    """

    times: Tensor
    values: Tensor
    _kept_in_float64 = ("times",)

    def __init__(
        self,
        times: Callable[[Tensor], Any] | Table,
        values: Table | None = None,
        interpolation: str = "linear",
    ) -> None:
        super().__init__()
        check_choice("interpolation", interpolation, ("linear", "previous"))
        if callable(times) == (values is not None):
            raise TypeError(
                "Give a function of the time, as in Schedule(lambda t: 1 + t), or a table, as in "
                "Schedule([0, 10], [1.0, 2.0])."
            )
        if callable(times) and asks_for_time(times):
            raise TypeError(
                "A Schedule's function takes the time alone. Pass one of (u, t) as it is, without "
                "the Schedule."
            )
        self.interpolation = interpolation
        self.function = times if callable(times) else None
        if not callable(times):
            store(self, "times", _as_times(times))
            store(self, "values", _as_values(values, len(self.times)))

    def forward(self, t: float | Tensor) -> Any:
        t = t if isinstance(t, Tensor) else torch.tensor(float(t), dtype=torch.float64)
        t = t if t.is_floating_point() else t.double()
        if self.function is not None:
            return self.function(t)
        rows = self._look_up(self.values.to(t.device), t.flatten()).to(t.dtype)
        return rows.view(t.shape) if self.values.ndim == 1 else rows

    def _look_up(self, values: Tensor, t: Tensor) -> Tensor:
        times = self.times.to(t.device)
        # A step that begins at one of the times counts as beyond it, however t was rounded.
        late = t.detach().double() + rounding_of(t)
        if hooks.is_exporting():  # ONNX has no search
            reached = (times <= late[:, None]).sum(1)
        else:
            reached = torch.searchsorted(times, late, right=True)
        before = (reached - 1).clamp(min=0)
        if self.interpolation == "previous" or len(times) == 1:
            return _rows(values, before)
        before = before.clamp(max=len(times) - 2)
        share = (t.double() - times[before]) / (times[before + 1] - times[before])
        share = share.clamp(0, 1).to(values.dtype).view([-1] + [1] * (values.ndim - 2))
        return torch.lerp(_rows(values, before), _rows(values, before + 1), share)

    def _is_missed_by(self, start: Tensor, dt: Tensor, steps: int) -> Tensor:
        """Whether the table has a peak or a dip between two steps that neither of them shows."""
        times, start, dt = self.times.to(start.device), start.view(-1, 1), dt.view(-1, 1)
        values = self.values.detach().to(times).reshape(len(times), -1).mean(1)
        place = (times - start) / dt
        is_between = (place > 0) & (place < steps) & ((place - place.round()).abs() > 0.01)
        earlier = start + place.floor() * dt
        before = self._look_up(values, earlier.flatten()).view(place.shape)
        after = self._look_up(values, (earlier + 1.01 * dt).flatten()).view(place.shape)
        beyond = torch.maximum(values - before.maximum(after), before.minimum(after) - values)
        return (is_between & (beyond > 0.1 * (values.amax() - values.amin()))).any()

    def _arguments(self) -> dict[str, Any]:
        return {} if self.function is None else {"times": self.function, "values": None}

    def extra_repr(self) -> str:
        if self.function is not None:
            return describe(self.function)
        return f"{len(self.times)} times, interpolation={self.interpolation!r}"


def is_table(value: object) -> bool:
    return isinstance(value, Schedule) and value.function is None


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """For each sample its own entry, in the row that `index` gives for it."""
    if values.ndim == 1:
        return values[index]
    return values[index, torch.arange(values.shape[1], device=values.device)]


def _as_times(given: Any) -> Tensor:
    if isinstance(given, Tensor) and given.requires_grad:
        raise TypeError("A table's times cannot be learned. Learn its values, or give a function.")
    device = given.device if isinstance(given, Tensor) else None
    array = np.asarray(given.cpu() if isinstance(given, Tensor) else given)
    if array.dtype == np.float32:  # whose 0.3 means 0.3, and not 0.30000001
        array = np.where(array % 1 == 0, array, array.astype(str).astype(np.float64))
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not len(array):
        raise ValueError(f"times must be a list of numbers, got {given!r:.80}.")
    times = torch.tensor(array.astype(np.float64), device=device)
    check_range("times", times)
    if len(stalls := np.flatnonzero(array[1:] <= array[:-1])):
        raise ValueError(
            f"times must rise, but {array[stalls[0]]:g} is followed by {array[stalls[0] + 1]:g}. "
            'Sort them and drop repeats. For jumps, pass interpolation="previous".'
        )
    return times


def _as_values(given: Any, count: int) -> Tensor:
    if isinstance(given, (list, tuple)) and any(isinstance(entry, Tensor) for entry in given):
        raise TypeError(
            "values is a list with tensors in it, which would be neither saved nor learned. "
            "Stack them into one tensor."
        )
    values = given if isinstance(given, Tensor) else torch.tensor(np.array(given, np.float64))
    values = values if values.is_floating_point() else values.double()
    if values.shape[:1] != (count,):
        raise ValueError(
            f"There are {count} times, but values has the shape {tuple(values.shape)}. Give one "
            "value per time, along its first axis."
        )
    check_range("values", values)
    return values
