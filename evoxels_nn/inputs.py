"""Checks and conversions for what users hand to a layer."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Spacing = float | Sequence[float]
_Constructor = TypeVar("_Constructor", bound=Callable[..., None])


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def has_data(tensor: Tensor) -> bool:
    """Whether values can be read: false while tracing and for meta and fake tensors."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    tensor = torch.func.debug_unwrap(tensor)
    return type(tensor) in (Tensor, nn.Parameter) or tensor.untyped_storage().device.type != "meta"


def is_split(value: object) -> bool:
    """Whether it is a DTensor. Importing that class would take a second."""
    if not isinstance(value, Tensor):
        return False
    is_traced = torch.compiler.is_compiling()
    return hasattr(value if is_traced else torch.func.debug_unwrap(value), "device_mesh")


def refuse_split(value: object, owner: str) -> None:
    if is_split(value):
        raise TypeError(
            f"{owner} cannot work on a split volume, and will not gather it. If it fits one "
            "process, pass u.full_tensor(). docs/many-processes.md lists the layers that can."
        )


def refuse_mps(kind: str, remedy: str) -> None:
    """`kind` is the type of a device."""
    if kind == "mps":
        raise ValueError(f"Apple's MPS has no float64, which the solvers need, so {remedy}.")


def as_state(u: Tensor, owner: str, channels: int | None) -> Tensor:
    """Return `u` as a contiguous float32 or float64 `(batch, channels, *space)`."""
    if not isinstance(u, Tensor):
        raise TypeError(
            f"{owner} expects a torch.Tensor, got {type(u).__name__}. "
            "Convert it with torch.as_tensor(u) or VoxelFields.tensor()."
        )
    refuse_split(u, owner)
    refuse_mps(u.device.type, "keep the state on the CPU")
    if not 3 <= u.ndim <= 5 or channels not in (None, u.shape[1]):
        raise ValueError(
            f"{owner} expects (batch, {channels or 'channels'}, *space), got {tuple(u.shape)}. "
            + _shape_remedy(u, channels)
        )
    if not u.is_floating_point():
        raise TypeError(
            f"{owner} expects a floating-point tensor, got {u.dtype}. "
            "Pass u.float(), or (labels == phase).float() for one phase of a segmented image."
        )
    if 0 in u.shape[1:]:
        raise ValueError(f"{owner} got the empty shape {tuple(u.shape)}. Check the crop.")
    return (u if u.dtype == torch.float64 else u.float()).contiguous()


def _shape_remedy(u: Tensor, channels: int | None) -> str:
    if u.ndim > 5:
        return "At most 3 space axes are supported: fold the others into the batch."
    if channels not in (None, 1):
        return f"Stack the {channels} channels along axis 1, after a batch axis."
    if u.ndim <= 3:
        return "For a single volume, pass u[None, None]."
    return "For a batch without a channel axis, pass u[:, None]; for one channel, u[:, :1]."


def as_spacing(spacing: Spacing) -> float | tuple[float, ...]:
    """Check a voxel size, given as one number or as one per axis."""
    given: Any = spacing.tolist() if isinstance(spacing, Tensor | np.ndarray) else spacing
    sizes = list(given) if isinstance(given, Iterable) else [given]
    if not 1 <= len(sizes) <= 3 or not all(is_number(h) and 0 < h < math.inf for h in sizes):
        raise ValueError(
            f"spacing must be positive and finite, got {spacing!r}. "
            "Give the voxel size as one number, or one per axis."
        )
    return tuple(float(h) for h in sizes) if isinstance(given, Iterable) else float(given)


def per_axis(spacing: float | tuple[float, ...], ndim: int) -> tuple[float, ...]:
    if not isinstance(spacing, tuple):
        return (spacing,) * ndim
    if len(spacing) != ndim:
        raise ValueError(
            f"spacing has {len(spacing)} entries but the input has {ndim} space axes. "
            "Give one number, or one per axis."
        )
    return spacing


def as_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def stream_seed(seed: int, stream: int) -> int:
    """For one of many random streams, such as a step's, which a resumed run can thus repeat."""
    return (seed * 1_000_003 + stream) % 2**32


def as_axis(axis: int, ndim: int) -> int:
    if not -ndim <= axis < ndim:
        raise ValueError(
            f"axis={axis}, but the input has {ndim} space axes. Choose from 0 to {ndim - 1}."
        )
    return axis % ndim


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, choices))}.")


def check_range(name: str, value: object, sign: str | None = None) -> None:
    """Refuse a number or tensor that is not finite, or not "positive" or "non-negative"."""
    if isinstance(value, (list, tuple)):  # not a union, which torch 2.9 cannot compile
        for entry in value:
            check_range(name, entry, sign)
        return
    if is_split(value) and has_data(value):  # type: ignore[arg-type]
        value = _extremes_of_all_ranks(value)
    if isinstance(value, Tensor) and has_data(value) and value.numel() and not value.is_complex():
        values = torch.func.debug_unwrap(value.detach())  # under vmap, those of all mapped calls
        low, high = float(values.min()), float(values.max())
    elif isinstance(value, Real):
        low = high = float(value)
    else:
        return
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"{name} holds NaN or infinity. Give finite values.")
    if (sign == "positive" and low <= 0) or (sign == "non-negative" and low < 0):
        bound = "above 0" if sign == "positive" else "of 0 or more"
        raise ValueError(f"{name} must be {sign}, got {low:g}. Give a value {bound}.")


def _extremes_of_all_ranks(split: Any) -> Tensor:
    """NaN counts as infinity here, since gloo's maximum would drop it."""
    values = split.detach().double().nan_to_num(math.inf, math.inf, -math.inf)
    return torch.stack([values.min().full_tensor(), values.max().full_tensor()])


def store(module: nn.Module, name: str, value: Any) -> None:
    """Attach a value so that tensors reach `state_dict()` and follow `.to()`."""
    if isinstance(value, np.ndarray):
        value = torch.as_tensor(value.copy())
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, float(value) if is_number(value) else value)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """`eval()` for the length of a block, after which each part has its own mode again."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def remembers_arguments(constructor: _Constructor) -> _Constructor:
    """For a module whose attributes do not tell how to build it again, as a checkpoint must."""

    @functools.wraps(constructor)
    def remembering(self: nn.Module, *args: Any, **kwargs: Any) -> None:
        constructor(self, *args, **kwargs)
        _, *given = inspect.signature(constructor).bind(self, *args, **kwargs).arguments.items()
        vars(self)["_built_with"] = dict(given)

    return remembering  # type: ignore[return-value]


def describe(value: object) -> str:
    """A short form of a stored value for `repr`."""
    if isinstance(value, Tensor):
        kind = "Parameter" if isinstance(value, nn.Parameter) else "tensor"
        if value.ndim == 0 and has_data(value):
            return f"{kind}({float(value.detach()):g})"
        return f"{kind}(shape={tuple(value.shape)})"
    return getattr(value, "__name__", None) or repr(value)


def broadcastable(
    name: str, value: Any, u: Tensor, *, fields: bool = True, dtype: torch.dtype | None = None
) -> Tensor:
    """Turn a constant, a value per sample or a field into a tensor that broadcasts with `u`."""
    dtype = u.dtype if dtype is None else dtype
    if is_number(value):
        return torch.full((), float(value), dtype=dtype, device=u.device)
    if not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(
            f"{name} must be a real number or tensor, got {type(value).__name__}. "
            "Convert it with float() or torch.as_tensor()."
        )
    if is_split(value):
        raise TypeError(
            f"{name} is a DTensor of shape {tuple(value.shape)}, which is not split like the "
            "state. Give both the same axes, the same mesh and Shard(2)."
        )
    value = value.to(device=u.device, dtype=dtype)
    if value.ndim == 0:
        return value
    if value.shape == u.shape[:1]:
        return value.reshape((u.shape[0],) + (1,) * (u.ndim - 1))
    if value.shape == (1,):  # FSDP takes no parameters without an axis
        return value.reshape(())
    limit = u.shape if fields else (u.shape[0],) + (1,) * (u.ndim - 1)
    if value.ndim == u.ndim and all(m in (1, n) for m, n in zip(value.shape, limit, strict=True)):
        return value
    options = f"Give a number, or one value per sample with shape ({u.shape[0]},)"
    if fields:
        options += (
            f", or a field with {u.ndim} axes that each match the state's or are 1, "
            f"such as {name}[None, None]"
        )
    raise ValueError(
        f"{name} has shape {tuple(value.shape)}, which is ambiguous or does not fit "
        f"a state of shape {tuple(u.shape)}. {options}."
    )
