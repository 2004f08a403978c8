"""Reverse-mode differentiation where torch's own falls short."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node, saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from evoxels_nn.backend import hooks


def gradient(scalar: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
    """∂scalar/∂u, itself differentiable. It works in every grad mode and inside checkpoints."""
    if hooks.is_exporting():  # which cannot trace `torch.func`
        with torch.enable_grad():
            argument = u.detach().requires_grad_()
            return torch.autograd.grad(scalar(argument), argument)[0].detach()
    if torch.compiler.is_compiling() or hooks.in_func_transform():
        return torch.func.grad(scalar)(u)
    try:
        return _eager_gradient(scalar, u)
    except RuntimeError as error:
        if "Inference tensors" not in str(error):
            raise
    with _CloningInferenceTensors():
        return _eager_gradient(scalar, u)


def _eager_gradient(scalar: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad(), _saved_until_done(recording):
        seed = new_seed(u)
        argument = u.view_as(u) if recording and u.requires_grad else _detached(u) + seed
        value = scalar(argument)
        if not value.requires_grad:
            return torch.zeros_like(value).expand_as(u).contiguous()  # `locality` reads this
        leaves = (getattr(node, "variable", seed) for node in nodes_between(value))
        matters = recording and (u.requires_grad or any(leaf is not seed for leaf in leaves))
        return torch.autograd.grad(value, argument, create_graph=matters, materialize_grads=True)[0]


def new_seed(like: Tensor) -> Tensor:
    """A zero which, added to a tensor, has autograd follow it. Nobody reads its own gradient."""
    seed = like.new_zeros((), requires_grad=True)
    vars(seed)["is_seed"] = True
    return seed


def leaves_beyond(result: Tensor, seen: set[Any]) -> Iterator[Tensor]:
    """The tensors that get a gradient from `result`, other than through `seen`, which grows."""
    pending: list[Any] = [result.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable") and not hasattr(node.variable, "is_seed"):
                yield node.variable


def _detached(u: Tensor) -> Tensor:
    """Without its history, but with its tangent."""
    with torch.no_grad():
        return u.clone() if u.requires_grad else u


@contextmanager
def _saved_until_done(recording: bool) -> Iterator[None]:
    """Inside a checkpoint, serve this block's own backward pass without a recomputation.

    Afterwards only the checkpoint knows the saved tensors, so its bound on memory holds.
    """
    if not hooks.may_be_repeated():
        yield
        return
    outer = hooks.innermost_saving_hooks() if recording and hooks.innermost_saving_hooks else None
    held: list[Tensor] = []

    def pack(tensor: Tensor) -> tuple[int, Any]:
        held.append(tensor.detach())
        return len(held) - 1, outer[0](tensor) if outer else held[-1]

    def unpack(packed: tuple[int, Any]) -> Tensor:
        if held:
            return held[packed[0]]
        return outer[1](packed[1]) if outer else packed[1]

    try:
        with saved_tensors_hooks(pack, unpack):
            yield
    finally:
        held.clear()


class _CloningInferenceTensors(TorchFunctionMode):
    """Autograd refuses to save a tensor that was made under `inference_mode`."""

    def __torch_function__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        usable = [a.clone() if isinstance(a, Tensor) and a.is_inference() else a for a in args]
        return function(*usable, **(kwargs or {}))


def nodes_between(result: Tensor, inputs: Sequence[Tensor] = ()) -> Iterator[Node]:
    """The operations on the way from `inputs` to `result`."""
    seen, pending = {None, *(x.grad_fn for x in inputs)}, [result.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            pending += [earlier for earlier, _ in node.next_functions]
