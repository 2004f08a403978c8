"""When functions go through `torch.compile`."""

import gc
import types
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks, rewrite
from evoxels_nn.backend.captured import CapturedState, Snapshot
from evoxels_nn.backend.compile import costs, generated, patches, replay, stored
from evoxels_nn.backend.compile.inductor import (
    any_batch_size,
    compile_whole,
    failures,
    inductor,
    is_from_backend,
)
from evoxels_nn.backend.compile.seeds import allow_batched_seeds
from evoxels_nn.backend.compile.shortcut import Shortcut
from evoxels_nn.backend.kernels.toolchain import find_compiler, warn_of_missing_compiler, warn_once
from evoxels_nn.backend.second_order import TwiceDifferentiable
from evoxels_nn.errors import warn
from evoxels_nn.inputs import has_data

Compiled = bool | Literal["auto"]


def as_compiled(compiled: Compiled) -> Compiled:
    if not isinstance(compiled, bool) and compiled != "auto":
        raise ValueError(f'compiled must be True, False or "auto", got {compiled!r}.')
    return compiled


def shape_but_batch(tensor: Tensor) -> tuple[int, ...]:
    """Batches of two or more samples share their compiled code."""
    return (min(len(tensor), 2), *tensor.shape[1:]) if tensor.ndim else ()


@dataclass
class Compiler:
    """Chooses between a function and its compiled form, for the `passes` of one call on `u`.

    `kind` names whatever, beyond the shape, dtype and device of `u`, leads to different code.
    The ranks of a split volume must `agree`, since compiled code communicates less.
    """

    mode: Compiled
    u: Tensor
    kind: Hashable = None
    passes: float = 1
    agree: Callable[[bool], bool] | None = None
    has_compiled: bool = False  # whether it has chosen the compiled form of any function
    shortcuts: list[Shortcut] = field(default_factory=list)  # that it has handed out

    def with_context(self, function: Callable[..., Any], context: Any, calls: float) -> Any:
        """`choose`, for a `function(context, *tensors)` that is called often, without `context`."""
        chosen = self.choose(function, calls)
        if chosen is function:
            return partial(function, context)
        self.shortcuts.append(Shortcut(chosen, context))
        return self.shortcuts[-1]

    def choose(self, function: Callable[..., Any], calls: float = 1) -> Callable[..., Any]:
        """`calls` says how often one pass runs `function`, weighted by its cost."""
        u = self.u
        if self.mode is False or not has_data(u) or _needs_eager_code():
            return function
        key = (function, shape_but_batch(u), u.dtype, u.device, torch.is_grad_enabled(), self.kind)
        variant = _variants.setdefault(key, _Variant(function, key))
        agree = self.agree or bool
        work = costs.eager_work(u) * calls * self.passes
        saves_memory = self.agree is not None and u.numel() >= costs.LEAN_ABOVE
        if self.mode == "auto":
            is_worthwhile = variant.pays(work) or saves_memory
            if not is_worthwhile and self.agree is None and variant.is_worth_a_look(u):
                self.has_compiled = True
                return variant.stored_or_eager
            if not agree(is_worthwhile and u.device.type not in _hopeless_devices):
                return function
        if agree(not (u.is_cpu and variant.compiled is None and find_compiler() is None)):
            variant.is_shared = self.agree is not None
            self.has_compiled = True
            return variant.run_compiled if self.mode is True else variant.compiled_or_eager
        if self.mode is True:
            raise RuntimeError(
                "compiled=True needs a C++ compiler, and none was found. Install g++ or clang++, "
                "point CXX to one, or pass compiled=False."
            )
        warn_of_missing_compiler()
        return function


def _needs_eager_code() -> bool:
    """Compiled code drops tangents, and `torch.func` cannot look into it."""
    return hooks.in_forward_mode() or hooks.in_func_transform() or hooks.is_exporting()


@dataclass
class _Variant:
    """One function for one kind of input, shared by all layers in the process."""

    function: Callable[..., Any]
    key: tuple[Any, ...]
    work: float = 0.0
    failed: bool = False
    is_shared: bool = False  # between the ranks of a split volume
    compiled: Callable[..., Any] | None = None
    stored_calls: int = 0
    has_missed: bool = False  # whether stored code did not fit a call

    @cached_property
    def _shelf(self) -> stored.Shelf:
        return stored.Shelf(self.function, costs.folder_for_stored(self.key))

    def _may_use_stored(self, u: Tensor) -> bool:
        if self.compiled is not None or self.is_shared or not stored.is_possible(u):
            return False
        return costs.prefers_stored(self.stored_calls, u) and self._shelf.has_any()

    def pays(self, work: float) -> bool:
        """Whether compiling is cheaper than this much more eager work, and what came before."""
        if hooks.may_be_repeated():  # the second run must decide alike, so history does not count
            return work >= costs.of_typical_compilation()
        self.work += work
        if (repeats := _repeats.get()) is not None:
            return work * repeats >= costs.of_typical_compilation()
        return costs.covers_compilation(self.work, self.key, self.compiled is not None)

    def is_worth_a_look(self, u: Tensor) -> bool:
        """Whether to try stored code, for work that would not pay for compiling."""
        follows_history = _repeats.get() is None and not hooks.may_be_repeated()
        is_enough = costs.covers_compilation(self.work, self.key, is_compiled=True)
        return follows_history and is_enough and not self.has_missed and self._may_use_stored(u)

    def stored_or_eager(self, *arguments: Any) -> Any:
        result = None if self.has_missed or _needs_eager_code() else self._from_store(arguments)
        self.has_missed = result is None
        return self.function(*arguments) if result is None else result

    def _from_store(self, arguments: tuple[Any, ...]) -> Any:
        if not self._may_use_stored(_state_among(arguments)):
            return None
        self.stored_calls += 1
        return self._shelf.run(arguments)

    def run_compiled(self, *arguments: Any) -> Any:
        if _needs_eager_code():  # a mode may have begun between two frames of a rollout
            return self.function(*arguments)
        if (result := self._from_store(arguments)) is not None:
            return result
        with any_batch_size(_batched(arguments)), replay.recording() as calls:
            if self.compiled is None:
                with _collector_paused():
                    result = self._compile_and_run(*arguments)
            else:
                result = _call(self.compiled, arguments)
        if len(calls) == 1 and calls[0].graph.module is not None:
            if not self.is_shared and stored.is_possible(_state_among(arguments)):
                self._shelf.keep(arguments, calls[0], result)
            calls[0].graph.module = None
        first = result[0] if isinstance(result, tuple) else result  # all share one node
        allow_batched_seeds(first)
        return result

    def _compile_and_run(self, *arguments: Any) -> Any:
        # The recompile limit counts per code object, so each variant gets a copy of its own.
        f = self.function
        copy = types.FunctionType(f.__code__.replace(), f.__globals__, None, f.__defaults__)
        compiled = compile_whole(copy, _backend)
        try:
            result = _call(compiled, arguments)
        except failures() as error:
            if not (is_from_backend(error) and patches.ROLLED_LOADS.is_active):
                raise
            with patches.ROLLED_LOADS.trying_without():
                result = _call(compiled, arguments)
        self.compiled = compiled
        costs.note_compiled(self.key)
        return result

    def compiled_or_eager(self, *arguments: Any) -> Any:
        if not self.failed:
            try:
                return self.run_compiled(*arguments)
            except failures() as error:
                if self.is_shared and is_from_backend(error):  # the others may have succeeded
                    error.add_note("On a split volume, pass compiled=False to do without.")
                    raise
                result = self.function(*arguments)  # a mistake in the input raises its own error
                self.failed = True
                _warn_of_failure(error, _state_among(arguments).is_cpu)
                return result
        return self.function(*arguments)


def compiles_on_cpu() -> bool:
    """Try a trivial function. If even that fails, warn once, and let "auto" try no other."""
    if find_compiler() is None:
        warn_of_missing_compiler()
        return False
    try:
        compile_whole(_doubled, inductor)(torch.ones(8, device="cpu"))
    except failures() as error:
        _hopeless_devices.add("cpu")
        warn_once(
            f"torch.compile cannot use {find_compiler()}, so steps on the CPU run eagerly, and "
            f"slower: {reason_of(error)}. It needs OpenMP and Python's headers."
        )
        return False
    return True


def _doubled(x: Tensor) -> Tensor:
    return 2 * x


def reason_of(error: Exception) -> str:
    """The C++ compiler's own first error, or else the first line."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return next((line[line.index("error: ") :] for line in lines if " error: " in line), lines[0])


def _warn_of_failure(error: Exception, is_on_cpu: bool) -> None:
    if is_on_cpu and is_from_backend(error) and not compiles_on_cpu():
        return
    warn(
        f"Running eagerly, since torch.compile failed: {reason_of(error)}. Pass compiled=True "
        "for the full error, or compiled=False to silence this.",
        UserWarning,
    )


def _state_among(arguments: tuple[Any, ...]) -> Tensor:
    return next(a for a in arguments if isinstance(a, Tensor))


def _backend(graph: torch.fx.GraphModule, inputs: list[Any]) -> Callable[..., Any]:
    known = generated.loaded_modules()
    traced = graph
    if rewrite.has_waves(graph):
        traced = torch.fx.GraphModule(graph, deepcopy(graph.graph))
        rewrite.simplify(graph)
    run = TwiceDifferentiable(traced, inductor(graph, inputs))
    new = [module for module in generated.loaded_modules() if module not in known]
    return replay.recordable(run, new[0] if len(new) == 1 else None)


def _call(compiled: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """`torch.func.grad`, which differentiates laws, runs inside a checkpoint once it is traced."""
    try:
        return compiled(*arguments)
    except failures() as error:
        if "saved tensor hooks" not in str(error):
            raise
    state = _state_among(arguments)
    with hooks.saving_hooks_lifted(), Snapshot(CapturedState(state.device)).restored():
        compiled(*arguments)
    return compiled(*arguments)


_variants: dict[Hashable, _Variant] = {}
_hopeless_devices: set[str] = set()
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


def _batched(arguments: tuple[Any, ...]) -> list[Tensor]:
    """The tensors with a batch axis, among the arguments and those that they list in `tensors`.

    The first tensor among the arguments is a state, and gives the batch size.
    """
    tensors = [a for a in arguments if isinstance(a, Tensor)]
    batch = len(tensors[0])
    if batch < 2:
        return []
    tensors += [x for a in arguments if hasattr(a, "tensors") for x in a.tensors()]
    return [x for x in tensors if x.ndim > 1 and len(x) == batch and type(x) is not nn.Parameter]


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
