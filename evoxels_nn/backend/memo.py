"""Remembers what a trial of a layer found, for as long as the layer lives."""

from collections.abc import Callable, Hashable
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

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
