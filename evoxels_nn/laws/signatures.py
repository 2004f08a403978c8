"""Whether a callable is given the time. Its signature says so, read as torch can trace it."""

from functools import partial
from inspect import CO_VARARGS
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any, NamedTuple

from torch import nn

from evoxels_nn.backend import hooks

NAMES_OF_TIME = ("t", "time")


class _Call(NamedTuple):
    function: Any  # None if it does not tell its arguments
    taken: int  # how many of them are given already
    keywords: tuple[str, ...]


def _call_of(law: Any) -> _Call:
    taken, keywords = 0, []
    while isinstance(law, partial):
        keywords += list(law.keywords)
        law, taken = law.func, taken + len(law.args)
    if isinstance(law, nn.Module):
        law = hooks.uncompiled(law).forward
    elif not isinstance(law, (FunctionType, MethodType, BuiltinFunctionType)):
        law, taken = type(law).__call__, taken + 1
    if isinstance(law, MethodType):
        law, taken = law.__func__, taken + 1
    if isinstance(law, FunctionType) and _takes_any(law):  # such as the wrapper of a decorator
        law = getattr(law, "__wrapped__", law)
    return _Call(law if isinstance(law, FunctionType) else None, taken, tuple(keywords))


def _takes_any(function: Any) -> bool:
    return function.__code__.co_flags & CO_VARARGS != 0


def open_arguments(law: Any) -> list[str]:
    """The names of those that can still be given by position."""
    function, taken, keywords = _call_of(law)
    if function is None:
        return []
    names = []
    for name in function.__code__.co_varnames[taken : function.__code__.co_argcount]:
        if name in keywords:
            break
        names.append(name)
    return names


def has_room_for_time(law: Any) -> bool:
    """Whether it can take a second argument."""
    while isinstance(law, partial) and isinstance(law.func, BuiltinFunctionType):
        law = law.func
    if isinstance(law, BuiltinFunctionType):  # such as torch.sin
        return False
    function = _call_of(law).function
    return function is None or _takes_any(function) or len(open_arguments(law)) > 1


def asks_for_time(law: Any) -> bool:
    """Whether its second argument has no default, or is named as the time."""
    names = open_arguments(law)
    if len(names) < 2:
        return False
    if names[1] in NAMES_OF_TIME:
        return True
    function, taken, _ = _call_of(law)
    return function.__code__.co_argcount - len(function.__defaults__ or ()) > taken + 1
