"""When functions go through `torch.compile`."""

import gc
import types
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.inductor import inductor
from evoxels_nn.backend.native import find_compiler
from evoxels_nn.inputs import has_data

Compiled = bool | Literal["auto"]

# Work is counted in values updated. Eager code does about this much while the compiler runs.
BREAK_EVEN = 2e8
CALL_OVERHEAD = 20_000


def as_compiled(compiled: Compiled) -> Compiled:
    if not isinstance(compiled, bool) and compiled != "auto":
        raise ValueError(f'compiled must be True, False or "auto", got {compiled!r}.')
    return compiled


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Loading the compiler makes millions of lasting objects, which collections would only scan."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@dataclass
class _Variant:
    """One function for one kind of input, shared by all layers in the process."""

    function: Callable[..., Any]
    work: float = 0.0
    failed: bool = False
    compiled: Callable[..., Any] | None = None

    def run_compiled(self, *arguments: Any) -> Any:
        if self.compiled is not None:
            return self.compiled(*arguments)
        # The recompile limit counts per code object, so each variant gets a copy of its own.
        f = self.function
        copy = types.FunctionType(f.__code__.replace(), f.__globals__, None, f.__defaults__)
        with _collector_paused():
            compiled = self.compiled = torch.compile(  # type: ignore[call-overload]
                copy, fullgraph=True, dynamic=False, backend=inductor, recompile_limit=64
            )
            return compiled(*arguments)

    def compiled_or_eager(self, *arguments: Any) -> Any:
        if not self.failed:
            try:
                return self.run_compiled(*arguments)
            except torch._dynamo.exc.TorchDynamoException as error:
                result = self.function(*arguments)  # a mistake in the input raises its own error
                self.failed = True
                reason = str(error).strip().splitlines()[0]
                warnings.warn(
                    f"Running eagerly, since torch.compile failed: {reason}. Pass compiled=True "
                    "for the full error, or compiled=False to silence this.",
                    stacklevel=2,
                )
                return result
        return self.function(*arguments)


_variants: dict[Hashable, _Variant] = {}


_repeats: ContextVar[float | None] = ContextVar("repeats", default=None)


@contextmanager
def planned(repeats: float) -> Iterator[None]:
    """Tell "auto" that the calls in this block will be made `repeats` times in all.

    It then decides at once and without regard to history, so a resumed run rounds alike.
    """
    token = _repeats.set(repeats)
    try:
        yield
    finally:
        _repeats.reset(token)


@dataclass
class Compiler:
    """Chooses between a function and its compiled form, for the `passes` of one call on `u`."""

    mode: Compiled
    u: Tensor
    kind: Hashable
    passes: float

    def choose(self, function: Callable[..., Any], calls: float = 1) -> Callable[..., Any]:
        """`calls` says how often one pass runs `function`, weighted by its cost."""
        return maybe_compile(function, self.mode, self.u, self.kind, calls * self.passes)


def maybe_compile(
    function: Callable[..., Any], mode: Compiled, u: Tensor, kind: Hashable, calls: float
) -> Callable[..., Any]:
    """Return `function`, compiled if `mode` asks for it or if `calls` more calls make it pay.

    `kind` names whatever, beyond the shape, dtype and device of `u`, leads to different code.
    """
    if mode is False or not has_data(u):
        return function
    key = (function, u.shape, u.dtype, u.device, torch.is_grad_enabled(), kind)
    variant = _variants.setdefault(key, _Variant(function))
    if mode is True:
        if u.is_cpu and variant.compiled is None and find_compiler() is None:
            raise RuntimeError(
                "compiled=True needs a C++ compiler, and none was found. Install g++ or clang++, "
                "point CXX to one, or pass compiled=False."
            )
        return variant.run_compiled
    if hooks.in_forward_mode() or hooks.in_func_transform():
        return function
    work = (u.numel() + CALL_OVERHEAD) * calls
    # Inside a checkpoint the recomputation must decide alike, so history does not count there.
    if hooks.saved_tensor_hooks() is None:
        variant.work += work
        repeats = _repeats.get()
        work = variant.work if repeats is None else work * repeats
    if work < BREAK_EVEN:
        return function
    if u.is_cpu and variant.compiled is None and find_compiler() is None:
        _warn_of_missing_compiler()
        return function
    return variant.compiled_or_eager


@cache
def _warn_of_missing_compiler() -> None:
    warnings.warn(
        "No C++ compiler was found, so solvers run eagerly and several times slower. "
        "Install g++ or clang++, or pass compiled=False to silence this.",
        stacklevel=2,
    )
