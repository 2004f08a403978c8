"""Tests of what the steppers assume about a user's equation, made once for each kind of call."""

from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend.captured import GLOBAL_GENERATORS, CapturedState, RandomState, Snapshot
from evoxels_nn.backend.devices import can_read
from evoxels_nn.backend.memo import remembered
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import Coefficients, is_uniform
from evoxels_nn.equations.system import System
from evoxels_nn.errors import warn_of_inaccuracy


def is_noisy(pde: Equation, u: Tensor) -> bool:
    """Whether `pde` draws random numbers."""
    snapshot = Snapshot(CapturedState(u.device, pde))
    with torch.no_grad(), snapshot.restored():
        with suppress(Exception):  # the call itself raises it, if it is real
            pde(u, u.new_zeros(()))
        return snapshot.random.has_moved()


class EquationProbe:
    """Runs an equation's hooks on trial. The library's own code needs none."""

    def __init__(
        self, system: System, u: Tensor, t: Tensor, kind: Hashable, has_stages: bool
    ) -> None:
        self.in_symbol = system.pde._in_symbol
        self.has_noisy_stages = False
        self._captured: CapturedState | None = None
        self._has_stages = has_stages
        if not (can_read(u) and system.runs_users_code):
            return
        pde = system.pde
        kind = kind, u.shape, u.device
        around = self._captured = CapturedState(u.device, pde, system.values)
        if not pde._is_built_in:
            find = partial(_try_symbol, system, u, t, around)
            self.in_symbol = remembered(pde, ("symbol", kind), find)
        if has_stages:
            key = "noise", kind, around.switches()
            self.has_noisy_stages = remembered(pde, key, partial(_try_rhs, system, u, t, around))

    def trial(self) -> AbstractContextManager[None]:
        """A block that leaves no trace in the user's buffers and generators."""
        if self._captured is None:
            return nullcontext()
        return Snapshot(self._captured, self._rare_generators()).restored()

    def noise(self) -> RandomState | None:
        """Where the generators stand now, if several stages must draw alike."""
        if self._captured is None or not self._has_stages:
            return None
        return RandomState([*self._captured.generators, *self._rare_generators()])

    def _rare_generators(self) -> tuple[Any, ...]:
        return GLOBAL_GENERATORS if self.has_noisy_stages else ()


@torch.no_grad()
def _try_rhs(system: System, u: Tensor, t: Tensor, captured: CapturedState) -> bool:
    """Whether it draws random numbers."""
    snapshot = Snapshot(captured)
    with snapshot.restored():
        system.rhs(u, t)
        return snapshot.random.has_moved()


@torch.no_grad()
def _try_symbol(system: System, u: Tensor, t: Tensor, around: CapturedState) -> tuple[str, ...]:
    """Check its layout, and name the coefficients whose peak it takes."""
    names = list(system.pde._in_symbol)
    c = Coefficients(system.values, u, t, system.grid, system.traits, names)
    with Snapshot(around).restored():
        symbol = system.symbol_on(system.grid.finest_mode(), u, c)
        if system.takes_waves:
            system.check_symbol_keeps_real(u, t)
        if len(u) == u.shape[1] > 1 and symbol.ndim == u.ndim and len(symbol) > 1:
            _refuse_channels_as_samples(system, u[:1], _first_sample(t))
    if not is_uniform(symbol[(None,) * (u.ndim - symbol.ndim)]):
        warn_of_inaccuracy(
            f"{type(system.pde).__name__}.symbol varies from voxel to voxel other than through "
            "grid.k2, but it multiplies a spectrum. Use the largest value of a field or a "
            "law, as in -c.peak.diffusivity * grid.k2."
        )
    return tuple(dict.fromkeys(names))


def _refuse_channels_as_samples(system: System, u: Tensor, t: Tensor) -> None:
    """With as many samples as channels the shape cannot tell them apart. One sample can."""
    values = {name: _first_sample(value) for name, value in system.values.items()}
    single = System(system.pde, system.grid, values)
    try:
        single.rhs(u, t)
    except (ValueError, RuntimeError):  # a law or a wall holds a value per sample
        return
    single.symbol(u, t)


def _first_sample(value: Any) -> Any:
    return value[:1] if isinstance(value, Tensor) and value.ndim else value
