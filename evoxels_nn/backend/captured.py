"""What a user's code reads beside its arguments, so that it can run again as it did before.

A law may read weights that `functional_call` has since swapped back, a variable that has moved on,
or a random generator. These are found by following attributes, closures and globals. Of
an object that sets `self_contained = True`, only the attributes are followed.
"""

import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.origins import is_library

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
GLOBAL_GENERATORS = (np.random, random)  # whose states take far longer to copy than torch's
_PLAIN = (Tensor, str, int, float, type(None))
_LONGEST_CONTAINER = 1000  # a longer one holds data, not settings
_LARGEST_COPIED = 2**16  # values in a buffer; statistics and the like are far smaller
_ABSENT = object()


class _Slot:
    """An entry of a dictionary or a list, or a variable of a closure."""

    def __init__(self, holder: Any, key: Any = None) -> None:
        self._holder, self._key = holder, key

    def get(self) -> Any:
        try:
            if isinstance(self._holder, CellType):
                return self._holder.cell_contents
            if isinstance(self._holder, dict):
                return self._holder.get(self._key, _ABSENT)
            return self._holder[self._key]
        except (ValueError, IndexError):
            return _ABSENT

    def set(self, value: Any) -> None:
        if isinstance(self._holder, CellType):
            self._holder.cell_contents = value
        else:
            self._holder[self._key] = value


class CapturedState:
    """The variables, buffers and random generators that can be reached from `roots`."""

    def __init__(self, device: torch.device, *roots: Any) -> None:
        self.slots: list[_Slot] = []
        self.buffers: list[_Slot] = []
        self.generators: list[Any] = [torch.default_generator]
        if device.type == "cuda" and torch.cuda.is_initialized():
            self.generators.append(torch.cuda.default_generators[device.index or 0])
        seen: dict[int, Any] = {}
        pending = list(roots)
        while pending:
            value = pending.pop()
            if not isinstance(value, _PLAIN) and id(value) not in seen:
                seen[id(value)] = value
                pending += self._explore(value)

    def switches(self) -> tuple[bool, ...]:
        """Which of the flags and numbers are on, such as `training` or a temperature."""
        values = (slot.get() for slot in self.slots)
        return tuple(bool(value) for value in values if isinstance(value, int | float))

    def tensors(self) -> list[Tensor]:
        return [value for slot in self.slots if isinstance(value := slot.get(), Tensor)]

    @contextmanager
    def replacing(self, stand_in: Callable[[Tensor], Tensor]) -> Iterator[None]:
        """A block in which each variable that holds a tensor holds `stand_in` of it."""
        held = [(slot, value) for slot in self.slots if isinstance(value := slot.get(), Tensor)]
        changes = [(slot, old, new) for slot, old in held if (new := stand_in(old)) is not old]
        try:
            for slot, _, new in changes:
                slot.set(new)
            yield
        finally:
            for slot, old, _ in changes:
                slot.set(old)

    def _explore(self, value: Any) -> list[Any]:
        """Note the slots of `value`, and return what it refers to."""
        if isinstance(value, _GENERATORS):
            if not isinstance(value, random.SystemRandom):  # which has no state
                self.generators.append(value)
            return []
        if isinstance(value, dict | list | tuple):
            if len(value) > _LONGEST_CONTAINER:
                return []
            if isinstance(value, tuple):
                return list(value)
            keys = value if isinstance(value, dict) else range(len(value))
            return self._note([_Slot(value, key) for key in keys])
        if isinstance(value, FunctionType):
            slots = [_Slot(cell) for cell in value.__closure__ or ()]
            if not is_library(value):
                names = names_in(value.__code__) & value.__globals__.keys()
                slots += [_Slot(value.__globals__, name) for name in sorted(names)]
            return [*self._note(slots), value.__defaults__, value.__kwdefaults__]
        if isinstance(value, MethodType):
            return [value.__self__, value.__func__]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, BuiltinMethodType):  # such as `generator.normal`
            return [value.__self__]
        return self._explore_object(value)

    def _explore_object(self, value: Any) -> list[Any]:
        own_classes = [kind for kind in type(value).__mro__ if not is_library(kind)]
        found = [member for kind in own_classes for member in vars(kind).values()]
        if own_classes and getattr(value, "self_contained", False) is True:
            found = [member for member in found if not isinstance(member, FunctionType)]
        if isinstance(value, nn.Module):
            attributes, parameters, buffers, children = hooks.tables_of(value)
            self.buffers += [_Slot(buffers, name) for name in buffers]
            found += [parameters, buffers, children]
            return found + self._note([_Slot(vars(value), name) for name in attributes])
        if (own_classes or isinstance(value, SimpleNamespace)) and hasattr(value, "__dict__"):
            return [*found, vars(value)]
        return found

    def _note(self, slots: list[_Slot]) -> list[Any]:
        self.slots += slots
        return [slot.get() for slot in slots]


def names_in(code: CodeType) -> set[str]:
    inner = [names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


class RandomState:
    """Where some random generators stand now."""

    def __init__(self, generators: list[Any]) -> None:
        self._states = [(generator, _state_of(generator)) for generator in generators]

    def rewind(self) -> None:
        for generator, state in self._states:
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            elif hasattr(generator, "setstate"):
                generator.setstate(state)
            else:
                generator.set_state(state)

    @contextmanager
    def rewound(self) -> Iterator[None]:
        """A block that draws the same numbers again, and leaves the generators as it found them."""
        now = RandomState([generator for generator, _ in self._states])
        try:
            self.rewind()
            yield
        finally:
            now.rewind()

    def has_moved(self) -> bool:
        return any(_bytes(_state_of(generator)) != _bytes(was) for generator, was in self._states)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "getstate"):
        return generator.getstate()
    with hooks.outside_transforms():
        return generator.get_state()


def _bytes(state: Any) -> bytes:
    with hooks.outside_transforms():
        return state.numpy().tobytes() if isinstance(state, Tensor) else pickle.dumps(state)


class Snapshot:
    """The captured as they are now, which `restored` brings back for the length of a block."""

    def __init__(self, captured: CapturedState, also: tuple[Any, ...] = GLOBAL_GENERATORS) -> None:
        self.random = RandomState([*captured.generators, *also])
        self._values = [(slot, slot.get()) for slot in captured.slots]
        # Batch and spectral normalisation change their buffers in place.
        buffers = [(slot, slot.get()) for slot in captured.buffers]
        self._copies = [(slot, buffer.clone()) for slot, buffer in buffers if _is_small(buffer)]

    def forget_what_changed(self) -> None:
        """Call this after the code has run. What it keeps for itself, such as a count, goes on."""
        self._values = [(slot, value) for slot, value in self._values if slot.get() is value]

    @contextmanager
    def restored(self) -> Iterator[None]:
        wanted = self._values + [(slot, copy.clone()) for slot, copy in self._copies]
        changes = [(slot, slot.get(), then) for slot, then in wanted if slot.get() is not then]
        changes = [change for change in changes if not any(v is _ABSENT for v in change)]
        try:
            for slot, _, then in changes:
                slot.set(then)
            with self.random.rewound():
                yield
        finally:
            for slot, now, _ in changes:
                slot.set(now)


def _is_small(buffer: Tensor | None) -> bool:
    return type(buffer) is Tensor and not buffer.requires_grad and buffer.numel() <= _LARGEST_COPIED
