"""What we ask of torch through private names, outside its compiler.

Each hook is tried once, on a case whose answer is known. If it is missing or answers otherwise, a
slower stand-in made of public names takes its place.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import wraps
from importlib import import_module
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks

Function = TypeVar("Function", bound=Callable[..., Any])


def _tried(hook: Function, works: Callable[[Function], bool], stand_in: Any) -> Function:
    with suppress(Exception):
        if works(hook):
            return hook
    return stand_in


def _is_refused(context: Callable[[], AbstractContextManager[Any]]) -> bool:
    try:
        with context():
            return False
    except RuntimeError:
        return True


def outside_graphs(function: Function) -> Function:
    """`torch.compiler.disable`, without the seconds that importing the compiler takes."""
    disable: Any = getattr(torch, "_disable_dynamo", torch.compiler.disable)
    disabled = disable(function)  # imports the compiler when it is called

    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        if torch.compiler.is_compiling() or "torch._dynamo" in sys.modules:
            return disabled(*arguments, **keywords)
        return function(*arguments, **keywords)

    wrapper.__code__ = wrapper.__code__.replace()  # the recompile limit counts per code object
    return wraps(function)(wrapper)  # type: ignore[return-value]


def fixed_in_graphs(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, likewise: a trace runs it on the real arguments."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


class _RefusedByTransforms(torch.autograd.Function):
    """`torch.func` does not take a function that lacks `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> Any:
        return nullcontext()


def _transform_refuses() -> bool:
    return _is_refused(_RefusedByTransforms.apply)


in_func_transform: Callable[[], bool] = _tried(
    lambda: torch._C._are_functorch_transforms_active(),
    lambda hook: hook() is _transform_refuses(),
    _transform_refuses,
)
"""Whether `vmap`, `grad` or another transform of `torch.func` is running."""


def _sees_forward_mode(hook: Callable[[], bool]) -> bool:
    with forward_ad.dual_level():
        inside = hook()
    return inside and not hook()


def _level_is_taken() -> bool:
    return _is_refused(forward_ad.dual_level)  # levels do not nest


in_forward_mode: Callable[[], bool] = _tried(
    lambda: forward_ad._current_level >= 0, _sees_forward_mode, _level_is_taken
)


# Newer versions of torch are dropping TorchScript.
is_jit_tracing: Callable[[], bool] = getattr(torch.jit, "is_tracing", lambda: False)


class _Transcribing(threading.local):
    is_on = False


_transcribing = _Transcribing()


@contextmanager
def plain_operations() -> Iterator[None]:
    """A block in which eager code takes no way that depends on values, buffers or caches."""
    before, _transcribing.is_on = _transcribing.is_on, True
    try:
        yield
    finally:
        _transcribing.is_on = before


class _Exporting(threading.local):
    constants: dict[Any, Tensor] | None = None


_exporting = _Exporting()


@contextmanager
def exporting() -> Iterator[None]:
    """A block in which layers use torch's own operators alone, and make no checks.

    A first, eager call makes the constants that a traced one then finds.
    """
    before, _exporting.constants = _exporting.constants, {}
    try:
        with plain_operations():
            yield
    finally:
        _exporting.constants = before


@fixed_in_graphs
def is_exporting() -> bool:
    return _exporting.constants is not None


def exported_constants() -> dict[Any, Tensor]:
    assert _exporting.constants is not None
    return _exporting.constants


def is_written_out() -> bool:
    """Whether this is within `plain_operations`."""
    return _transcribing.is_on


def is_traced() -> bool:
    """Whether operations are being written down, to stand for those on other values."""
    return is_jit_tracing() or _transcribing.is_on


def is_untracked(*tensors: Tensor) -> bool:
    """Whether no compiler and no kind of autodiff follows operations on these tensors."""
    if torch.compiler.is_compiling() or is_traced():
        return False
    if in_func_transform() or in_forward_mode():
        return False
    return not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


def _levels(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor as each running transform of `torch.func` sees it, the innermost first."""
    yield tensor
    while (inner := torch.func.debug_unwrap(tensor, recurse=False)) is not tensor:
        yield (tensor := inner)


def is_recorded(tensor: Tensor) -> bool:
    """`requires_grad`, for autograd or for any running transform."""
    return any(level.requires_grad for level in _levels(tensor))


def is_mapped(tensor: Tensor) -> bool:
    """Whether it differs between the calls of a running `vmap`."""
    return torch.func.debug_unwrap(tensor).ndim > tensor.ndim


outside_transforms: Callable[[], AbstractContextManager[Any]] = getattr(
    torch._C, "_DisableFuncTorch", nullcontext
)
"""A block in which new tensors are plain ones, whatever transform is running."""


def may_be_repeated() -> bool:
    """Whether saved tensors are being intercepted, as they are inside a checkpoint."""
    return _is_refused(lambda: disable_saved_tensors_hooks(""))


def _finds_the_hooks(hook: Callable[[], Any]) -> bool:
    with saved_tensors_hooks(id, repr):  # type: ignore[arg-type]
        return tuple(hook()) == (id, repr)


innermost_saving_hooks: Any = _tried(
    lambda: torch._C._autograd._top_saved_tensors_default_hooks(True), _finds_the_hooks, None
)
"""Gives the pack and unpack hooks that are in force. It has no stand-in, and may be None."""


@contextmanager
def saving_hooks_lifted() -> Iterator[None]:
    """Leave all hooks on saved tensors for the length of a block, if they can be found."""
    # A trace that failed to disable the hooks leaves them marked as disabled.
    getattr(torch._C._autograd, "_saved_tensors_hooks_enable", lambda: None)()
    lifted = []
    while innermost_saving_hooks and (pair := innermost_saving_hooks()):
        lifted.append(saved_tensors_hooks(*pair))
        lifted[-1].__exit__()
    try:
        yield
    finally:
        for context in reversed(lifted):
            context.__enter__()


def _sees_a_view(hook: Callable[[torch.UntypedStorage], bool]) -> bool:
    view = torch.empty(2, device="cpu")[1:].detach()
    storage = view.untyped_storage()
    while_held = hook(storage)
    del view
    return hook(storage) and not while_held


is_unreferenced: Callable[[torch.UntypedStorage], bool] = _tried(
    lambda storage: torch._C._storage_Use_Count(storage._cdata) == 1,
    _sees_a_view,
    lambda storage: False,
)
"""Whether no tensor uses this storage any more."""


def has_forward_hooks(module: nn.Module) -> bool:
    """True also where that cannot be told."""
    return any(getattr(module, name, True) for name in ("_forward_hooks", "_forward_pre_hooks"))


_MODULE_INTERNALS = {*vars(nn.Module()), "_trainer", "_fabric"} - {"training"}


def tables_of(module: nn.Module) -> tuple[list[str], Any, Any, Any]:
    """The names of a module's attributes, and its dictionaries of parameters, buffers, children."""
    held = vars(module)
    names = [name for name in held if name not in _MODULE_INTERNALS]
    return names, *(held.get(table, {}) for table in ("_parameters", "_buffers", "_modules"))  # type: ignore[return-value]


class KeepsComplexWeights(nn.Module):
    """`.to(dtype)` and `.double()` change the precision of complex weights, and keep them whole."""

    def _apply(self, fn: Any, *arguments: Any, **keywords: Any) -> Any:
        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            parts = fn(torch.view_as_real(tensor))
            if parts.element_size() < 4:  # there are no transforms in half precision
                parts = torch.view_as_real(tensor).to(parts.device)
            return torch.view_as_complex(parts.contiguous())

        return super()._apply(convert, *arguments, **keywords)


class KeepsFloat64(nn.Module):
    """The buffers named in `_kept_in_float64` follow `.to()` to a device, but not to a dtype."""

    _kept_in_float64: tuple[str, ...] = ()

    def _apply(self, fn: Any, *arguments: Any, **keywords: Any) -> Any:
        kept = {name: getattr(self, name) for name in self._kept_in_float64 if hasattr(self, name)}
        super()._apply(fn, *arguments, **keywords)
        for name, exact in kept.items():
            if (converted := getattr(self, name)).dtype != exact.dtype:
                setattr(self, name, exact.to(converted.device))
        return self


def uncompiled(module: Any) -> Any:
    """The module that `torch.compile` has wrapped, or else the argument."""
    return getattr(module, "_orig_mod", module) if isinstance(module, nn.Module) else module


def halves_of(result: Tensor) -> Any:
    """What holds `compiled_fw` and `compiled_bw` of the graph that gave `result`, or None."""
    return getattr(result.grad_fn, "_forward_cls", None)


def is_view_of(tensor: Tensor, base: Tensor) -> bool:
    """False also where that cannot be told."""
    return getattr(tensor, "_base", None) is base


def version(tensor: Tensor) -> int:
    """A count that rises with every change in place. Autograd's own checks rest on it."""
    return 0 if tensor.is_inference() else tensor._version


def find(module: str, name: str) -> Any:
    """An attribute of a private module of torch, or None if this torch has none such."""
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None
