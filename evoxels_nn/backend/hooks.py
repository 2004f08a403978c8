"""What we ask of torch through private names, outside its compiler."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])


def outside_graphs(function: Function) -> Function:
    """`torch.compiler.disable`, without the seconds that importing the compiler takes."""
    return torch._disable_dynamo(function)  # type: ignore[return-value]


def in_func_transform() -> bool:
    """Whether `vmap`, `grad` or another transform of `torch.func` is running."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def saved_tensor_hooks() -> Any:
    """The innermost pair of pack and unpack hooks, such as a checkpoint's, or None."""
    return torch._C._autograd._top_saved_tensors_default_hooks(True)


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def version(tensor: Tensor) -> int:
    """A count that rises with every change in place."""
    return 0 if tensor.is_inference() else tensor._version
