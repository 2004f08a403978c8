"""`mask` and `temperature` have a meaning of their own, unless a user's hooks give them another.

A class may declare that. Otherwise a trial of its hooks shows what they read.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import CodeType
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.backend.captured import CapturedState, Snapshot, names_in
from evoxels_nn.backend.origins import is_library
from evoxels_nn.equations.coefficients import CHOOSE_CONFINED
from evoxels_nn.equations.definition import Definition
from evoxels_nn.equations.system import System
from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.grid.masks import check_mask

Bind = Callable[[Tensor, dict[str, Any]], System]  # from a state and the coefficients
_HOOKS = ("rhs", "symbol", "reaction_rate", "prepare")
_KEYWORDS = ("mask", "temperature")


def check_declared(pde: Definition) -> None:
    """What can be told of a new equation without running it."""
    kind = type(pde)
    if "mask" in pde.coefficient_names and pde.is_confined:
        check_mask(pde.mask)
    owner: Any = next(base for base in kind.__mro__ if "thermal_noise" in vars(base))
    if "temperature" not in pde.coefficient_names and not vars(owner).get("_is_built_in"):
        raise TypeError(
            f"{kind.__name__} defines thermal_noise, which needs a coefficient called temperature. "
            "Pass one to Equation.__init__."
        )


def mask_confines(pde: Definition, u: Tensor, bind: Bind) -> bool:
    name = type(pde).__name__
    if _is_read(pde, u, bind, "mask"):
        warn_of_assumption(
            f"{name} reads its mask itself, so that is an ordinary coefficient and does not "
            f"confine the grid. {CHOOSE_CONFINED}"
        )
        return False
    if any("mask" in code.co_consts for code in _code_of_hooks(type(pde))):
        warn_of_assumption(
            f'{name} has the text "mask" in its hooks, but did not read its mask in a trial. So '
            f"that confines the grid. {CHOOSE_CONFINED}"
        )
    check_mask(pde.mask)
    return True


def check_temperature(pde: Definition, u: Tensor, bind: Bind) -> None:
    if not _is_read(pde, u, bind, "temperature"):
        warn_of_assumption(
            f"{type(pde).__name__} has a temperature that nothing seems to use. For noise, define "
            "thermal_noise(self, u, grid, c)."
        )


def _is_read(pde: Definition, u: Tensor, bind: Bind, name: str) -> bool:
    """The names in the code cover branches that the trial does not take."""
    is_named = any(name in names_in(code) for code in _code_of_hooks(type(pde)))
    return is_named or name in _read_in_trial(pde, u, bind)


class _Watched(dict[str, Any]):
    """Notes the keys whose values are asked for."""

    def __init__(self, entries: dict[str, Any], reads: set[str]) -> None:
        super().__init__(entries)
        self._reads = reads

    def __getitem__(self, key: str) -> Any:
        self._reads.add(key)
        return super().__getitem__(key)


class _WatchedArguments(_Watched):
    def get(self, key: str, default: Any = None) -> Any:
        self._reads.add(key)
        return super().get(key, default)

    def pop(self, key: str, *default: Any) -> Any:
        self._reads.add(key)
        return super().pop(key, *default)


def _read_in_trial(pde: Definition, state: Tensor, bind: Bind) -> set[str]:
    """The trial takes the equation's own coefficients, so that no call's arguments decide."""
    reads: set[str] = set()
    given = {name: getattr(pde, name) for name in pde.coefficient_names}
    if "mask" in given:
        given["mask"] = torch.ones_like(state[:1, :1])
    snapshot = Snapshot(CapturedState(state.device, pde))
    # The call itself raises an error that is real.
    with torch.no_grad(), snapshot.restored(), _watching(pde, reads), suppress(Exception):
        system = bind(state, _WatchedArguments(given, reads))
        system.values = _Watched(system.values, reads)
        system.rhs(system.evolving(state), state.new_zeros(()))
        system.spectral_radius(system.evolving(state), state.new_zeros(()))
    return reads


@contextmanager
def _watching(pde: Definition, reads: set[str]) -> Iterator[None]:
    """Note reads of `self.mask` and `self.temperature`. A property comes before an attribute."""

    def read(name: str, owner: nn.Module) -> Any:
        reads.add(name)
        return vars(owner)[name] if name in vars(owner) else nn.Module.__getattr__(owner, name)

    names = [name for name in _KEYWORDS if name in pde.coefficient_names]
    for name in names:
        setattr(type(pde), name, property(partial(read, name)))
    try:
        yield
    finally:
        for name in names:
            delattr(type(pde), name)


def _code_of_hooks(kind: type) -> Iterator[CodeType]:
    """That of a user's hooks, and of the methods and functions that they name."""
    pending, seen = [getattr(kind, hook) for hook in _HOOKS], set()
    while pending:
        function = inspect.unwrap(getattr(found := pending.pop(), "fget", found))
        function = getattr(function, "__func__", function)
        if inspect.isfunction(function) and not is_library(function) and function not in seen:
            seen.add(function)
            yield function.__code__
            around = inspect.getclosurevars(function)
            names = names_in(function.__code__)
            named = [vars(base).get(n) for base in kind.__mro__ for n in names]
            named += [*around.globals.values(), *around.nonlocals.values()]
            pending += [x for x in named if inspect.isroutine(x) or isinstance(x, property)]
