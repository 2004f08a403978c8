"""A run from one first state, of which only observations are known."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from evoxels_nn.equations import Equation
from evoxels_nn.fields import VoxelFields
from evoxels_nn.inputs import check_range
from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.forecast import Advance
from evoxels_nn.training.sources.trajectory import as_values

Observe = nn.Module | list[nn.Module] | str | Callable[..., Tensor]
Start = str | Path | Tensor | np.ndarray


class Experiment(nn.Module):
    """The `start`, the `time` at which it holds, and how the states after it are observed."""

    start: Tensor
    given: nn.Parameter | None  # the user's start, if the result is to be written back to it

    def __init__(
        self, pde: Equation, start: Start, time: float | None, observe: Observe | None
    ) -> None:
        super().__init__()
        state = VoxelFields.load(start).tensor() if isinstance(start, str | Path) else start
        self.register_buffer("start", pde.as_state(as_values(state)).clone())
        check_range("start", self.start)
        check_range("start_time", time)
        self.time, self.observe = time, _as_operator(observe, pde)
        vars(self)["given"] = start if isinstance(start, nn.Parameter) else None  # not as its own
        self.shift: nn.Parameter | None = None
        self.unit = 1.0  # of the shift

    def learn_start(self, stiffness: float) -> None:
        self.shift = nn.Parameter(torch.zeros_like(self.start))
        self.unit = stiffness * (float(self.start.abs().max()) or 1.0) / 30

    def first_state(self) -> Tensor:
        return self.start if self.shift is None else self.start + self.unit * self.shift

    def states(self, advance: Advance, batch: Batch, given: dict[str, Any]) -> Iterator[Tensor]:
        """One for each of the batch's times."""
        u, times = self.first_state(), batch["times"]
        u = u[batch["trajectory"]] if len(u) > 1 else u.expand(len(times), *u.shape[1:])
        if "probe" in batch:
            u = u + batch["probe"][:, 0]
        now, is_first = torch.full_like(times[:, 0], self._begins(times)), True
        for later in times.unbind(1):
            if (moves := later > now).any():
                interval = (later - now).clamp(min=1e-6 * float((later - now).max()))
                moved = advance(u, now, interval, given, is_first)
                u, is_first = torch.where(moves.view(-1, *[1] * (u.ndim - 1)), moved, u), False
            now = later
            yield u

    def _begins(self, times: Tensor) -> float:
        earliest, latest = (float(x) for x in times[:, 0].aminmax())
        if self.time is None and (earliest or latest):
            raise ValueError(
                f"The observations begin at t={latest or earliest:g}. Say when the state is "
                f"`start`: pass start_time=0, or start_time={earliest:g}."
            )
        if earliest < (self.time or 0) - 1e-6 * abs(earliest):
            raise ValueError(
                f"There is an observation at t={earliest:g}, before start_time={self.time:g}. "
                "Drop it, or start earlier."
            )
        return self.time or 0.0

    def forward(
        self, pde: Equation, advance: Advance, batch: Batch, given: dict[str, Any]
    ) -> Tensor:
        """The observations that the equation predicts, shaped like the batch's frames."""
        look = getattr(pde, self.observe) if isinstance(self.observe, str) else self.observe
        seen, is_timed = [], _takes_t(look)
        for u, t in zip(self.states(advance, batch, given), batch["times"].T, strict=True):
            with _holding(pde, given):
                seen.append(look(u, t=t) if is_timed else look(u))
            _check(seen[-1], u, batch["frames"])
        return torch.stack(seen, 1).reshape(batch["frames"].shape)


def _as_operator(observe: Observe | None, pde: Equation) -> Any:
    if getattr(observe, "__self__", None) is pde:
        return observe.__name__  # type: ignore[union-attr]
    if observe is None or isinstance(observe, list | tuple):
        return nn.Sequential(*observe or ())
    if isinstance(observe, type) or not callable(
        getattr(pde, observe, None) if isinstance(observe, str) else observe
    ):
        raise TypeError(
            f"observe is {observe!r}. Give a module or a function of the state, such as "
            'enn.training.Projection(axis=0), or name a method of the equation, such as "voltage".'
        )
    return observe


def _takes_t(function: Any) -> bool:
    with suppress(ValueError, TypeError):
        return "t" in inspect.signature(getattr(function, "forward", function)).parameters
    return False


@contextmanager
def _holding(pde: Equation, given: dict[str, Any]) -> Iterator[None]:
    """An operator that asks the equation, as for a voltage, must see the trial coefficients."""
    attributes = vars(pde)
    own = {name: attributes[name] for name in given.keys() & attributes.keys()}
    attributes.update(given)
    try:
        yield
    finally:
        for name in given:
            del attributes[name]
        attributes.update(own)


def _check(seen: Any, u: Tensor, frames: Tensor) -> None:
    if not isinstance(seen, Tensor) or seen.is_complex() or seen.shape[:1] != u.shape[:1]:
        raise TypeError(
            f"observe must return a real tensor (batch, …) for a state {tuple(u.shape)}, got "
            f"{getattr(seen, 'dtype', type(seen))} {tuple(getattr(seen, 'shape', ()))}."
        )
    if u.requires_grad and torch.is_grad_enabled() and not seen.requires_grad:
        raise ValueError(
            "observe has no gradient, as with a threshold or NumPy. Use a smooth form, such as a "
            'sigmoid, or optimizer="lm".'
        )
    if [n for n in seen.shape[1:] if n != 1] != [n for n in frames.shape[2:] if n != 1]:
        raise ValueError(
            f"observe turns a state into {tuple(seen.shape[1:])}, but each of the data's "
            f"{frames.shape[1]} frames is {tuple(frames.shape[2:])}. The data must be "
            "(trajectory, time, …). Choose columns with fields=, or reorder axes with axes=."
        )
