"""Running steps again in the backward pass, in place of storing them."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from evoxels_nn.backend import hooks
from evoxels_nn.backend.captured import CapturedState, Snapshot
from evoxels_nn.backend.compile import replay
from evoxels_nn.backend.devices import can_read
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.errors import warn
from evoxels_nn.steppers.binding import Bound

CHECKPOINT_ABOVE_BYTES = 32 * 2**20  # of all states together; a step saves several times its state
STORED_BYTES = 192 * 2**20  # that "auto" spends on the last steps, to spare them a second run
_NESTED_ABOVE = 200  # steps; for fewer, a third pass would save little
# Without checkpoints, a segment only shares fixed costs. A progress bar moves once for each.
_VALUES_PER_SEGMENT, _LONGEST_SEGMENT = 2**24, 512
_LARGE = 2**20  # values

Mode = bool | Literal["auto"]
Segment = Callable[[range, Tensor], tuple[Tensor, list[Any]]]  # takes steps, and makes notes


class Checkpoints:
    """Runs the segments of one rollout, and keeps only the start of those that it will repeat."""

    def __init__(
        self, mode: Mode, steps: int, u: Tensor, bound: Bound, is_watched: bool = False
    ) -> None:
        wanted = _is_wanted(mode, steps, u, bound.partition)
        # A second pass would run after the transform has ended, and so without it.
        self._is_denied = wanted and (hooks.in_func_transform() or hooks.in_forward_mode())
        self.active = wanted and not self._is_denied
        self.steps = steps
        self._plain_length = 1 if self._is_denied else _plain_length(u, bound)
        # A segment holds on to its start, which costs nothing if that is the input or a frame.
        self._is_one_piece = (
            self._plain_length > 1 and not is_watched and _is_large_and_inert(u, bound)
        )
        # The least memory takes checkpoints within checkpoints, of this many steps.
        self._part = round((steps / 2) ** (1 / 3)) if mode is True and steps > _NESTED_ABOVE else 1
        self._budget = STORED_BYTES if mode == "auto" else -1
        self._bytes_per_step: float | None = None
        self._bound = bound
        self._repeats = False

    def plan(self, u: Tensor, first: int) -> int:
        """Decide whether the segment that starts here will be repeated, and give its end."""
        if self._is_denied and first and hooks.is_recorded(u):
            self._is_denied = False
            _warn_of_storing(self.steps, _bytes_of(u))
        self._repeats = False
        if self._is_one_piece and not (torch.is_grad_enabled() and u.requires_grad):
            return self.steps
        if not (self.active and torch.is_grad_enabled()) or self._fits(self.steps - first):
            return first + self._plain_length
        # A first checkpoint imports the compiler, which takes seconds. If a law hides a parameter
        # in a closure, the state shows it from the next segment on.
        if not (self._bound.learning or u.requires_grad):
            return first + (self._plain_length if first else 1)
        # Each segment is a part shorter than the last, since one more start is kept by then.
        self._repeats = True
        parts = -((first - self.steps) // self._part)
        later = (math.isqrt(8 * parts - 7) - 1) // 2
        return self.steps - later * (later + 1) // 2 * self._part

    def wrap(self, segment: Segment) -> Segment:
        """For no more steps than were planned."""
        return partial(self._repeated, segment) if self._repeats else segment

    def _repeated(self, segment: Segment, steps: range, u: Tensor) -> tuple[Tensor, list[Any]]:
        if len(steps) > self._part > 1:
            segment = partial(self._in_parts, segment, self._part)
        return self._checkpointed(segment, steps, u)

    def _in_parts(
        self, segment: Segment, length: int, steps: range, u: Tensor
    ) -> tuple[Tensor, list[Any]]:
        """The backward pass needs the last part at once, so that one is stored."""
        notes: list[Any] = []
        while len(steps) > length:
            u, more = self._checkpointed(segment, steps[:length], u)
            notes, steps = notes + more, steps[length:]
        u, more = segment(steps, u)
        return u, notes + more

    def _checkpointed(self, segment: Segment, steps: range, u: Tensor) -> tuple[Tensor, list[Any]]:
        repeatable = _Repeatable(partial(segment, steps), self._bound, u)
        with set_checkpoint_early_stop(False):  # its result is checked
            result = checkpoint(repeatable, u, use_reentrant=False)
        if hooks.innermost_saving_hooks is not None:
            self._bytes_per_step = repeatable.saved_bytes / len(steps)
        return result

    def _fits(self, steps: int) -> bool:
        if self._bytes_per_step is None:
            return False
        return self._bound.partition.agree(steps * self._bytes_per_step <= self._budget)


class _Repeatable:
    """A segment that meets, on every later run, what it met on its first. It checks that it did."""

    def __init__(self, segment: Callable[[Tensor], Any], bound: Bound, u: Tensor) -> None:
        self._segment = segment
        self._partition = bound.partition
        self.saved_bytes = 0
        self._snapshot = Snapshot(CapturedState(u.device, *bound.sources))
        inputs = [bound.dt, *(bound.system.tensors() if bound.system else ())]
        self._watched = [(tensor, hooks.version(tensor)) for tensor in inputs]
        self._outcome: Tensor | None = None

    def __call__(self, u: Tensor) -> tuple[Tensor, Any]:
        if self._outcome is None:
            with self._counting_saved() if hooks.innermost_saving_hooks else nullcontext():
                result = self._segment(u)
            self._snapshot.forget_what_changed()
            self._outcome = _fingerprint(result[0])
            return result
        with self._partition.together():
            return self._repeat(u, self._outcome)

    def _repeat(self, u: Tensor, outcome: Tensor) -> tuple[Tensor, Any]:
        # Autograd checks this for what it saves, and here it saves nothing.
        if any(hooks.version(tensor) != version for tensor, version in self._watched):
            raise RuntimeError(
                "A coefficient or dt was changed in place between a checkpointed rollout and "
                "its backward pass. Call backward() first, or pass a clone."
            )
        with self._snapshot.restored():
            result = self._segment(u)
        _check_repeated(u, outcome, result[0])
        return result

    def _counting_saved(self) -> saved_tensors_hooks:
        pack, unpack = hooks.innermost_saving_hooks()

        def count_and_pack(tensor: Tensor) -> Any:
            self.saved_bytes += tensor.numel() * tensor.element_size()
            return pack(tensor)

        return saved_tensors_hooks(count_and_pack, unpack)


@torch.no_grad()
def _fingerprint(u: Tensor) -> Tensor:
    """One number per row. Unequal weights keep it from being the mass, which a step conserves."""
    weights = 1 + torch.arange(u.shape[-1], device=u.device).square().cos() / 2
    with solver_mode(u):
        return u @ weights.to(u.dtype)


def _check_repeated(start: Tensor, expected: Tensor, result: Tensor) -> None:
    if not (can_read(result) and result.numel()):
        return
    # Some kernels add in a varying order.
    slack = 4 * torch.finfo(result.dtype).eps * expected.abs().max()
    if start.shape == result.shape:
        slack = slack + 1e-5 * (expected - _fingerprint(start)).abs().max()
    if (_fingerprint(result) - expected).abs().max() > slack:
        raise RuntimeError(
            "A checkpointed rollout gave another result when it ran again for the backward pass, "
            "so its gradient would be wrong. A step or a law reads something that has changed "
            "since, such as a counter, an iterator or an array that was overwritten. Make it "
            "depend on u and t alone, or pass checkpoint=False."
        )


def _plain_length(u: Tensor, bound: Bound) -> int:
    if bound.system is None or torch.compiler.is_compiling():
        return 1
    if (values := bound.partition.most_values(u)) > replay.MOST_VALUES:
        return 1
    return min(_VALUES_PER_SEGMENT // max(values, 1), _LONGEST_SEGMENT)


def _is_large_and_inert(u: Tensor, bound: Bound) -> bool:
    """Inert steps record no graph. A user's code could hide a parameter, and t could be one."""
    may_learn = bound.learning or bound.system is None or bound.system.may_read_time
    is_inert = not (torch.is_grad_enabled() and may_learn)
    return is_inert and bound.partition.most_values(u) > _LARGE


def _is_wanted(mode: Mode, steps: int, u: Tensor, partition: Partition) -> bool:
    if not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return False
    if mode != "auto":
        return mode
    return steps > 3 and steps * _bytes_of(u, partition) > CHECKPOINT_ABOVE_BYTES


def _bytes_of(u: Tensor, partition: Partition = WHOLE) -> int:
    """Under `vmap`, of all mapped calls."""
    return partition.most_values(torch.func.debug_unwrap(u)) * u.element_size()


def _warn_of_storing(steps: int, size: int) -> None:
    warn(
        f"A rollout cannot checkpoint under torch.func or in forward mode, so it stores all "
        f"{steps} steps. That takes about {60 * steps * size / 1e9:.2g} GB of memory for "
        "a phase field. Take the gradient with backward() or torch.autograd.grad, which also work "
        "with functional_call, or pass checkpoint=False to accept this.",
        RuntimeWarning,
    )
