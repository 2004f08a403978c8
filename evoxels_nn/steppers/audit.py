"""Tests of what the steppers assume about a user's equation, made once for each kind of call."""

import warnings
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.devices import can_read
from evoxels_nn.backend.surroundings import GLOBAL_GENERATORS, RandomState, Snapshot, Surroundings
from evoxels_nn.equations.base import Equation, System
from evoxels_nn.equations.coefficients import Coefficients, is_uniform, takes_time
from evoxels_nn.errors import AccuracyWarning

_MOST_REMEMBERED = 64
_findings: WeakKeyDictionary[nn.Module, dict[Hashable, Any]] = WeakKeyDictionary()


def remembered(owner: nn.Module, key: Hashable, find: Callable[[], Any]) -> Any:
    """`find()`, from the first time that this owner asked with this key."""
    known = _findings.setdefault(owner, {})
    if key not in known:
        if len(known) >= _MOST_REMEMBERED:
            known.clear()
        known[key] = find()
    return known[key]


@hooks.fixed_in_graphs
def is_noisy(pde: Equation, u: Tensor, *laws: Any) -> bool:
    """Whether `pde`, or one of the `laws` that a call gives it, draws random numbers."""
    snapshot = Snapshot(Surroundings(u.device, pde, laws))
    with torch.no_grad(), snapshot.restored():
        for trial in (pde, *laws):
            with suppress(Exception):  # the call itself raises it, if it is real
                trial(u, u.new_zeros(())) if takes_time(trial) else trial(u)
        return snapshot.random.has_moved()


class Audit:
    """Runs an equation's hooks on trial. The library's own code needs none."""

    def __init__(
        self, system: System, u: Tensor, t: Tensor, kind: Hashable, has_stages: bool
    ) -> None:
        self.system, self._u, self._t, self._kind = system, u, t, (kind, u.shape, u.device)
        self._applies = can_read(u) and system.runs_users_code
        self._has_stages = has_stages

    @cached_property
    def surroundings(self) -> Surroundings:
        return Surroundings(self._u.device, self.system.pde, self.system.values)

    def trial(self) -> AbstractContextManager[None]:
        """A block that leaves no trace in the user's buffers and generators."""
        return (
            Snapshot(self.surroundings, self._rare()).restored() if self._applies else nullcontext()
        )

    def noise(self) -> RandomState | None:
        """Where the generators stand now, if several stages must draw alike."""
        if not (self._applies and self._has_stages):
            return None
        return RandomState([*self.surroundings.generators, *self._rare()])

    def _rare(self) -> tuple[Any, ...]:
        return GLOBAL_GENERATORS if self.draws_random_numbers() else ()

    def draws_random_numbers(self) -> bool:
        """Whether it does so in a step of several stages."""
        return self._applies and self._has_stages and self._is_noisy

    @cached_property
    def _is_noisy(self) -> bool:
        key = "noise", self._kind, self.surroundings.switches()
        return remembered(self.system.pde, key, self._try_rhs)

    def coefficients_in_symbol(self) -> tuple[str, ...]:
        """It also checks the symbol's layout."""
        pde = self.system.pde
        if pde._is_built_in or not self._applies:
            return pde._in_symbol
        return remembered(pde, ("symbol", self._kind), self._try_symbol)

    @torch.no_grad()
    def _try_rhs(self) -> bool:
        snapshot = Snapshot(self.surroundings)
        with snapshot.restored():
            self.system.rhs(self._u, self._t)
            return snapshot.random.has_moved()

    @torch.no_grad()
    def _try_symbol(self) -> tuple[str, ...]:
        system, u = self.system, self._u
        names: list[str] = []
        c = Coefficients(system.values, u, self._t, system.grid, system.traits, names)
        with Snapshot(self.surroundings).restored():
            symbol = system.symbol_on(system.grid.finest_mode(), u, c)
            if len(u) == u.shape[1] > 1 and symbol.ndim == u.ndim and len(symbol) > 1:
                self._refuse_channels_as_samples()
        if not is_uniform(symbol[(None,) * (u.ndim - symbol.ndim)]):
            warnings.warn(
                f"{type(system.pde).__name__}.symbol varies from voxel to voxel other than through "
                "grid.k2, but it multiplies a spectrum. Use the largest value of a field or a "
                "law, as in -c.peak.diffusivity * grid.k2.",
                AccuracyWarning,
                stacklevel=2,
            )
        return tuple(dict.fromkeys([*system.pde._in_symbol, *names]))

    def _refuse_channels_as_samples(self) -> None:
        """With as many samples as channels the shape cannot tell them apart. One sample can."""
        system, u, t = self.system, self._u[:1], _first_sample(self._t)
        values = {name: _first_sample(value) for name, value in system.values.items()}
        single, is_separable = System(system.pde, system.grid, values), False
        with suppress(ValueError, RuntimeError):  # a law or a wall may hold a value per sample
            is_separable = single.rhs(u, t) is not None
        if is_separable:
            single.symbol(u, t)


def _first_sample(value: Any) -> Any:
    return value[:1] if isinstance(value, Tensor) and value.ndim else value
