"""Running steps again in the backward pass, in place of storing them."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.utils.checkpoint import checkpoint

from evoxels_nn.backend import hooks
from evoxels_nn.steppers.binding import Bound

CHECKPOINT_ABOVE_BYTES = 32 * 2**20  # of all states together; a step saves several times its state
STORED_BYTES = 192 * 2**20  # that "auto" spends on the last steps, to spare them a second run

Mode = bool | Literal["auto"]
Result = TypeVar("Result")


class Checkpoints:
    """Runs the segments of one rollout, and keeps only the start of those that it will repeat."""

    def __init__(self, mode: Mode, steps: int, u: Tensor, bound: Bound) -> None:
        self.active, self.steps = _applies(mode, steps, u), steps
        self.length = math.isqrt(steps) if self.active else 1  # of a segment
        self._budget = STORED_BYTES if mode == "auto" else -1
        self._bytes_per_step: float | None = None
        self._bound = bound

    def run(self, segment: Callable[[Tensor], Result], u: Tensor, first: int, stop: int) -> Result:
        """`segment(u)`, which takes the steps from `first` to `stop`."""
        if not (self.active and torch.is_grad_enabled()) or self._fits(self.steps - first):
            return segment(u)
        # A first checkpoint imports the compiler, which takes seconds. If a law hides a parameter
        # in a closure, the state shows it from the next segment on.
        if not (self._bound.learning or u.requires_grad):
            return segment(u)
        inputs = [self._bound.dt, *(self._bound.system.tensors() if self._bound.system else ())]
        versions = [(tensor, hooks.version(tensor)) for tensor in inputs]
        sizes: list[int] = []
        can_count = hooks.innermost_saving_hooks is not None

        def watched(u: Tensor) -> Result:
            # Autograd checks this for what it saves, and here it saves nothing.
            if any(hooks.version(tensor) != version for tensor, version in versions):
                raise RuntimeError(
                    "A coefficient or dt was changed in place between a checkpointed rollout and "
                    "its backward pass. Call backward() first, or pass a clone."
                )
            with _noting_saved(sizes) if can_count else nullcontext():
                return segment(u)

        result = checkpoint(watched, u, use_reentrant=False)
        self._bytes_per_step = sum(sizes) / (stop - first) if can_count else None
        return result

    def _fits(self, steps: int) -> bool:
        return self._bytes_per_step is not None and steps * self._bytes_per_step <= self._budget


def _applies(mode: Mode, steps: int, u: Tensor) -> bool:
    if not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return False
    if mode == "auto":
        large = steps * u.numel() * u.element_size() > CHECKPOINT_ABOVE_BYTES
        return large and steps > 3 and not hooks.in_func_transform()
    return mode


def _noting_saved(sizes: list[int]) -> saved_tensors_hooks:
    """Note the size of each tensor that is handed to the enclosing checkpoint."""
    pack, unpack = hooks.innermost_saving_hooks()

    def note_and_pack(tensor: Tensor) -> Any:
        sizes.append(tensor.numel() * tensor.element_size())
        return pack(tensor)

    return saved_tensors_hooks(note_and_pack, unpack)
