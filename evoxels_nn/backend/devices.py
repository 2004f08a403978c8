"""Small constants on a device, and reading from a device, in ways that CUDA graphs allow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.inputs import has_data, is_number

_BRIEF = 2**22  # voxels; on a GPU, waiting for the host weighs against an iteration on fewer


def is_capturing(u: Tensor) -> bool:
    """Whether work on `u` is being recorded into a CUDA graph."""
    return u.is_cuda and has_data(u) and torch.cuda.is_current_stream_capturing()


@contextmanager
def on_host() -> Iterator[None]:
    """New tensors are made on the CPU here, whatever `torch.set_default_device` has said."""
    is_plain = torch.get_default_device().type == "cpu"
    with nullcontext() if is_plain else torch.device("cpu"):  # which would slow every call down
        yield


def can_read(u: Tensor) -> bool:
    """Whether a check that is not essential may look at the values of `u`."""
    return has_data(u) and not is_capturing(u) and not hooks.is_jit_tracing()


def is_known_false(flags: Tensor) -> bool:
    """Whether no flag is set, if that can be seen at no cost. Then eager code may skip a branch."""
    return flags.is_cpu and has_data(flags) and hooks.is_untracked() and not flags.any()


def largest_on_host(value: Any) -> float | None:
    """The largest magnitude in a number or a tensor, if that can be seen at no cost."""
    if is_number(value):
        return abs(float(value))
    if not (isinstance(value, Tensor) and value.is_cpu and can_read(value) and value.numel()):
        return None
    with hooks.outside_transforms():
        return float(torch.func.debug_unwrap(value).detach().abs().max())


def read(values: Tensor, remedy: str) -> list[float]:
    """All `values` on the host, and under `vmap` those of every mapped call.

    `remedy` says how to do without them, for a CUDA graph.
    """
    if is_capturing(values):
        raise RuntimeError(
            f"This layer reads from the GPU, which a CUDA graph cannot record. {remedy}, or leave "
            'the recording to torch.compile(mode="reduce-overhead").'
        )
    if hooks.in_func_transform():  # where older versions of torch cannot run tolist
        return [value.item() for value in torch.func.debug_unwrap(values).flatten()]
    return values.flatten().tolist()


def constant(build: Callable[..., Tensor], like: Tensor, *arguments: Any) -> Tensor:
    """`build(*arguments, device)` in the dtype of `like`, kept for later calls. Never change it.

    A graph builds its own instead. It must neither leave its memory in our cache, nor point to
    memory that the cache may free.
    """
    if hooks.is_exporting():
        key, known = (build, arguments, like.dtype, like.device), hooks.exported_constants()
        if key not in known:
            known[key] = build(*arguments, like.device).to(like.dtype)
        return known[key]
    # Under a fake mode, new tensors have no data even if `like` has.
    is_real = has_data(like.new_empty(0)) and not hooks.is_traced()
    if not is_real or is_capturing(like) or hooks.in_func_transform():
        return build(*arguments, like.device).to(like.dtype)
    return _kept(build, arguments, like.dtype, like.device)


@lru_cache(maxsize=64)
def _kept(
    build: Callable[..., Tensor], arguments: tuple[Any, ...], dtype: torch.dtype, on: torch.device
) -> Tensor:
    with torch.inference_mode(False):
        built = build(*arguments, on).to(dtype)
    if on.type == "cuda":
        torch.cuda.synchronize(on)  # later calls may be on another stream
    return built


def iterations_per_look(u: Tensor) -> int:
    """How many iterations on `u` to queue before the host reads how they went."""
    return 1 if u.is_cpu or u.shape[2:].numel() > _BRIEF else 4


class HostCheck:
    """A check of a few numbers on the host, which also works inside `torch.compile` and `vmap`.

    `inspect(values, *counts, note)` gets a vector as a list, and may raise or warn.
    """

    def __init__(self, name: str, inspect: Callable[..., None]) -> None:
        self._inspect = inspect
        library = self._library = torch.library.Library("evoxels_nn", "FRAGMENT")
        schema = f"{name}(Tensor values, int[] counts, str note) -> Tensor"
        library.define(schema, tags=(torch.Tag.cudagraph_unsafe,))
        library.impl(name, self._run, "CompositeExplicitAutograd")
        library.impl(name, lambda values, *_: values.new_empty(()), "Meta")
        torch.library.register_vmap(f"evoxels_nn::{name}", self._run_each, lib=library)
        self._operator = getattr(torch.ops.evoxels_nn, name)

    def before(self, result: Tensor, values: Tensor, *counts: int, note: str = "") -> Tensor:
        """Check `values`, and hand on `result`."""
        if hooks.is_exporting():
            return result
        zero = self._operator(values.detach(), counts, note)
        # The compiler would drop an operator whose result nothing uses.
        return result + zero if torch.compiler.is_compiling() else result

    def _run(self, values: Tensor, counts: list[int], note: str) -> Tensor:
        self._inspect(read(values, "Pass check=False"), *counts, note)
        return values.new_zeros(())

    def _run_each(
        self, info: Any, in_dims: Any, values: Tensor, *options: Any
    ) -> tuple[Tensor, int]:
        return torch.stack([self._operator(one, *options) for one in values.unbind(in_dims[0])]), 0
