"""The shifts, mirrors and axis swaps under which a problem stays the same."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.captured import CapturedState, Snapshot
from evoxels_nn.equations import Equation
from evoxels_nn.equations.coefficients import is_uniform
from evoxels_nn.laws import Law

FromImage = tuple[Tensor, Mapping[str, Callable[[Tensor], Tensor]]]  # an image, and its predictors


class Symmetries(NamedTuple):
    shifts: list[int]  # the axes that may roll
    mirrors: list[int]  # the axes that may flip
    swaps: list[list[int]]  # groups of axes that may change places

    @classmethod
    def of(cls, pde: Equation, shape: tuple[int, ...]) -> "Symmetries":
        """Those of the box that the right-hand side is found to have."""
        frame = torch.zeros(pde.channels, *shape, device="cpu")
        return cls.of_box(pde, shape).kept_by(pde, frame, [0.0, 1.0])

    @classmethod
    def of_box(cls, pde: Equation, shape: tuple[int, ...]) -> "Symmetries":
        """Those that the boundaries, the spacing and the forms of the coefficients allow."""
        system = pde.bind(torch.zeros(1, pde.channels, *shape, device="cpu"), {})
        if system.grid.wall_laws() or system.traits.vectors:
            return cls([], [], [])
        for value in (*system.values.values(), *system.grid.wall_values()):
            # A field, or a function that might hide one, ties the solution to its place.
            same_everywhere = (
                is_uniform(value) if isinstance(value, Tensor) else isinstance(value, Law)
            )
            if value is not None and not same_everywhere:
                return cls([], [], [])
        ends = [
            [
                (wall.kind, *(x.tolist() for x in (wall.value, wall.transfer) if x is not None))
                for wall in pair or ()
            ]
            for pair in system.grid.walls
        ]
        alike = defaultdict(list)
        for axis, kind in enumerate(zip(ends, shape, system.grid.spacing, strict=True)):
            alike[repr(kind)].append(axis)
        return cls(
            [axis for axis, pair in enumerate(ends) if not pair],
            [axis for axis, pair in enumerate(ends) if pair == pair[::-1]],
            [group for group in alike.values() if len(group) > 1],
        )

    def kept_by(
        self,
        pde: Equation,
        frame: Tensor,
        times: Sequence[float],
        varied: Mapping[str, Any] | None = None,
        from_image: FromImage | None = None,
    ) -> "Symmetries":
        """Those that commute with the right-hand side, on random states shaped like `frame`.

        Parameters, and the coefficients in `varied`, are tested at random values: a drift that a
        fit starts at zero is a drift all the same. Fields `from_image` move with the state.
        """
        if not any(self):
            return self
        try:
            holds = _Trial(pde, frame, times, varied or {}, from_image, torch.float64).commutes
        except RuntimeError:  # a law may close over a network in float32
            holds = _Trial(pde, frame, times, varied or {}, from_image, torch.float32).commutes
        groups: list[list[int]] = []
        for candidates in self.swaps:
            while candidates:
                first, *rest = candidates
                alike = [b for b in rest if holds(partial(_swapped, first, b))]
                groups += [[first, *alike]] if alike else []
                candidates = [b for b in rest if b not in alike]
        return Symmetries(
            [a for a in self.shifts if holds(partial(torch.roll, shifts=1, dims=2 + a))],
            [a for a in self.mirrors if holds(partial(torch.flip, dims=[2 + a]))],
            groups,
        )

    def to_json(self) -> str:
        return json.dumps(self._asdict())

    def draw(
        self, shape: tuple[int, ...], random: np.random.Generator
    ) -> Callable[[Tensor], Tensor]:
        """One symmetry at random, as a function of tensors whose last axes are `shape`."""
        ndim, order = len(shape), np.arange(len(shape))
        offsets = {axis - ndim: int(random.integers(shape[axis])) for axis in self.shifts}
        flipped = [axis - ndim for axis in self.mirrors if random.random() < 0.5]
        for group in self.swaps:
            order[group] = random.permutation(group)

        def apply(x: Tensor) -> Tensor:
            x = x.roll(list(offsets.values()), list(offsets)) if offsets else x
            return x.flip(flipped).movedim((order - ndim).tolist(), list(range(-ndim, 0)))

        return apply


def _swapped(a: int, b: int, x: Tensor) -> Tensor:
    return x.transpose(2 + a, 2 + b)


class _Trial:
    """An equation's right-hand side on a random state, and on a frame with noise."""

    def __init__(
        self,
        pde: Equation,
        frame: Tensor,
        times: Sequence[float],
        varied: Mapping[str, Any],
        from_image: FromImage | None,
        dtype: torch.dtype,
    ) -> None:
        self._pde, self._from_image, self._dtype = pde, from_image, dtype
        self._random = torch.Generator().manual_seed(0)
        self._device = next(iter(pde.state_dict().values()), frame).device
        self._tensors = {n: b.to(dtype) for n, b in pde.named_buffers() if b.is_floating_point()}
        self._tensors |= {name: self._jittered(p) for name, p in pde.named_parameters()}
        self._varied = {name: self._jittered(value) for name, value in varied.items()}
        uniform = self._uniform(frame[None])
        near_data = frame.to(uniform) + 0.1 * (float(frame.abs().max()) or 1.0) * uniform
        self._cases = [(0.1 + 0.8 * uniform, float(times[-1])), (near_data, float(times[1]) / 3)]
        self._rates = [self._rate(torch.clone, *case) for case in self._cases]

    def commutes(self, move: Callable[[Tensor], Tensor]) -> bool:
        tolerance = 1e3 * torch.finfo(self._dtype).eps if self._dtype == torch.float64 else 1e-5
        for case, rate in zip(self._cases, self._rates, strict=True):
            if (self._rate(move, *case) - move(rate)).abs().max() > tolerance * rate.abs().max():
                return False
        return True

    @torch.no_grad()
    def _rate(self, move: Callable[[Tensor], Tensor], u: Tensor, t: float) -> Tensor:
        given = dict(self._varied)
        with Snapshot(CapturedState(u.device, self._pde)).restored():
            if self._from_image is not None:
                image, predictors = self._from_image
                given |= {name: predict(move(image)) for name, predict in predictors.items()}
            rate = torch.func.functional_call(self._pde, self._tensors, (move(u), t), given)
        return rate.nan_to_num(0.0, 0.0, 0.0)

    def _uniform(self, like: Tensor) -> Tensor:
        drawn = torch.rand(like.shape, generator=self._random, dtype=self._dtype, device="cpu")
        return drawn.to(self._device)

    def _jittered(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [float(self._jittered(entry)) for entry in value]
        value = torch.as_tensor(value).detach().to(self._device, self._dtype)
        return value + 0.1 * torch.where(value == 0, 1.0, value) * self._uniform(value)
