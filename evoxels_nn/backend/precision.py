"""Keeps autocast and TF32, which users choose for their networks, out of the solvers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

from evoxels_nn.backend.gradients import nodes_between
from evoxels_nn.backend.hooks import fixed_in_graphs

_NODES_OF_PRODUCTS = ("Mm", "mm", "Mv", "Dot", "Convolution", "Linear", "Compiled")
_BACKENDS: Any = torch.backends
_ALWAYS_USED = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul, _BACKENDS.mkldnn.conv)
_CUDNN = (_BACKENDS.cudnn.conv, _BACKENDS.cudnn.rnn)  # TF32 unless the user says otherwise


@contextmanager
def solver_mode(u: Tensor) -> Iterator[None]:
    """Suspend the modes that would change a solver's result.

    Differences of neighbours survive neither autocast nor TF32, and `inference_mode` switches off
    the automatic differentiation that turns a free energy into a chemical potential.
    """
    if is_under_autocast(u):
        with without_autocast(u), solver_mode(u):
            yield
    elif torch.compiler.is_compiling():
        yield
    elif torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad(), solver_mode(u):
            yield
    elif _rounds_products(u.is_cuda):
        with _exact_products(u.is_cuda):
            yield
    else:
        yield


def keep_backward_exact(result: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Suspend autocast and TF32 for the way back from `result` to `inputs`, and hand it on."""
    if torch.compiler.is_compiling() or result.grad_fn is None:
        return result
    is_cast, is_rounded = is_under_autocast(result), _rounds_products(result.is_cuda)
    if not (is_cast or is_rounded):
        return result
    for node in nodes_between(result, inputs):
        if any(part in node.name() for part in _NODES_OF_PRODUCTS):
            if is_cast:
                node.register_prehook(partial(_switch_autocast_off, result.device.type))
            if is_rounded:
                _keep_products_exact(node, result.is_cuda)
    return result


def cut_off(u: Tensor) -> Tensor:
    """The result of steps under `no_grad`, as a constant start for steps with gradients."""
    if is_under_autocast(u) and not torch.compiler.is_compiling():
        torch.clear_autocast_cache()  # the weights that it has cast meanwhile have no history
    return u.detach()


class Promoting(TorchFunctionMode):
    """Lets a network in float32 read a state in float64. Only what refuses the mix is promoted."""

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        try:
            return function(*args, **(kwargs or {}))
        except RuntimeError:
            named = {name: _promoted(value) for name, value in (kwargs or {}).items()}
            return function(*map(_promoted, args), **named)


def _promoted(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_promoted, value))
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value


def _exactly(product: Callable[..., Tensor], *factors: Tensor) -> Tensor:
    """For where `solver_mode` may not reach: outside a solver, or in a user's compiled model."""
    first = factors[0]
    if is_under_autocast(first) or _rounds_products(False):
        return product(*[factor.double() for factor in factors]).to(first.dtype)
    return product(*factors)


def exact_matmul(a: Tensor, b: Tensor) -> Tensor:
    return _exactly(torch.matmul, a, b)


def exact_linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    return _exactly(torch.nn.functional.linear, x, weight, bias)


def is_under_autocast(u: Tensor) -> bool:
    return u.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(u.device.type)


def without_autocast(u: Tensor) -> AbstractContextManager[Any]:
    return torch.autocast(u.device.type, enabled=False) if is_under_autocast(u) else nullcontext()


def _switches(with_cudnn: bool) -> tuple[Any, ...]:
    return _ALWAYS_USED + _CUDNN if with_cudnn else _ALWAYS_USED


@fixed_in_graphs  # torch compiles anew when the setting changes
def _rounds_products(with_cudnn: bool) -> bool:
    return any(switch.fp32_precision in ("tf32", "bf16") for switch in _switches(with_cudnn))


@contextmanager
def _exact_products(with_cudnn: bool) -> Iterator[None]:
    """Torch has older and newer switches, and raises wherever it reads two that disagree."""
    with ExitStack() as undo:
        for switch in _switches(with_cudnn):
            undo.callback(_restore, switch, switch.fp32_precision)
        with suppress(RuntimeError):  # they disagree already, so the user goes by the newer
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        if with_cudnn:
            with suppress(RuntimeError):
                undo.callback(setattr, _BACKENDS.cudnn, "allow_tf32", _BACKENDS.cudnn.allow_tf32)
                _BACKENDS.cudnn.allow_tf32 = False
        for switch in _switches(with_cudnn):
            switch.fp32_precision = "ieee"
        yield


def _restore(switch: Any, precision: str) -> None:
    switch.fp32_precision = "none"  # follow the switch above it again, if that gives the same
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


def _switch_autocast_off(device: str, gradients: Any) -> None:
    """Autograd restores the mode after each node."""
    torch.set_autocast_enabled(device, False)


def _keep_products_exact(node: Node, with_cudnn: bool) -> None:
    suspension = ExitStack()

    def before(gradients: Any) -> None:
        if _rounds_products(with_cudnn):  # the hook of a layer within may have come first
            suspension.enter_context(_exact_products(with_cudnn))

    node.register_prehook(before)
    node.register_hook(lambda *_: suspension.close())
