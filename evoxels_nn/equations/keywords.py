"""`mask` and `temperature` have a meaning of their own, unless a user's hooks give them another."""

import inspect
import warnings
from typing import Any

from evoxels_nn.backend.surroundings import is_library, names_in
from evoxels_nn.errors import AssumptionWarning

_HOOKS = ("rhs", "symbol", "reaction_rate", "prepare")


def mask_confines(kind: Any) -> bool:
    if kind.is_confined is not None:
        return bool(kind.is_confined)
    if not _is_read(kind, "mask"):
        return True
    warnings.warn(
        f"{kind.__name__} reads its mask itself, so that is an ordinary coefficient and does not "
        "confine the grid. To choose, set is_confined = True or False in the class.",
        AssumptionWarning,
        stacklevel=4,
    )
    return False


def check_temperature(kind: Any, has_hook: bool, given: dict[str, Any]) -> None:
    if "temperature" not in given and not is_library(kind.thermal_noise):
        raise TypeError(
            f"{kind.__name__} defines thermal_noise, which needs a coefficient called temperature. "
            "Pass one to Equation.__init__."
        )
    if "temperature" in given and not (has_hook or _is_read(kind, "temperature")):
        warnings.warn(
            f"{kind.__name__} has a temperature that nothing seems to use. For noise, define "
            "thermal_noise(self, u, grid, c).",
            AssumptionWarning,
            stacklevel=4,
        )


def _is_read(kind: type, name: str) -> bool:
    """Whether the name occurs in the hooks, or in the methods and functions that they name."""
    pending, seen = [getattr(kind, hook) for hook in _HOOKS], set()
    while pending:
        function = inspect.unwrap(getattr(found := pending.pop(), "fget", found))
        function = getattr(function, "__func__", function)
        if inspect.isfunction(function) and not is_library(function) and function not in seen:
            seen.add(function)
            names = names_in(function.__code__)
            if name in names or name in function.__code__.co_consts:
                return True
            around = inspect.getclosurevars(function)
            named = [vars(base).get(n) for base in kind.__mro__ for n in names]
            named += [*around.globals.values(), *around.nonlocals.values()]
            pending += [x for x in named if inspect.isroutine(x) or isinstance(x, property)]
    return False
