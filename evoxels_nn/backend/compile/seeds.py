"""Vectorised backward passes through compiled code, as in `jacobian(vectorize=True)`.

Their gradient stands for several, which generated code cannot read. Torch applies an operator that
has no batching rule to each of them in turn, so ours can take them apart and put results together.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend.hooks import find
from evoxels_nn.backend.kernels import native

_present = threading.local()
_LIBRARY = torch.library.Library("evoxels_nn", "FRAGMENT")
_LIBRARY.define("each_seed(Tensor seed) -> Tensor")
_LIBRARY.impl("each_seed", lambda seed: _present.visit(seed), "CompositeExplicitAutograd")


def allow_batched_seeds(result: Any) -> None:
    """For the result of a compiled graph."""
    if isinstance(result, Tensor) and result.grad_fn is not None:
        result.grad_fn.register_prehook(_loop_if_batched)


def _is_batched(value: Any) -> bool:
    return type(value) is Tensor and value.numel() > 0 and not native.can_read(value)


def _loop_if_batched(gradients: Sequence[Any]) -> None:
    """Wrap the very next call of generated code, which is that of this backward pass."""
    if not any(map(_is_batched, gradients)):
        return
    graph_type = find("torch._inductor.output_code", "CompiledFxGraph")
    if graph_type is None or hasattr(graph_type.__call__, "is_looping"):
        return
    original = graph_type.__call__

    def looping(graph: Any, inputs: list[Any]) -> Any:
        graph_type.__call__ = original
        return _for_each_seed(partial(original, graph), inputs)

    vars(looping)["is_looping"] = True
    graph_type.__call__ = looping


def _for_each_seed(run: Callable[[list[Any]], Any], inputs: list[Any]) -> Any:
    batched = {place: x for place, x in enumerate(inputs) if _is_batched(x)}
    if not batched:
        return run(inputs)
    results = []
    for seeds in zip(*map(_taken_apart, batched.values()), strict=True):
        plain = dict(zip(batched, seeds, strict=True))
        results.append(run([plain.get(place, x) for place, x in enumerate(inputs)]))
    like = next(iter(batched.values()))
    return [_put_together(parts, like) for parts in zip(*results, strict=True)]


def _taken_apart(batched: Tensor) -> list[Tensor]:
    seeds: list[Tensor] = []

    def keep(seed: Tensor) -> Tensor:
        seeds.append(seed.clone(memory_format=torch.contiguous_format))
        return seed.new_zeros(())

    _present.visit = keep
    torch.ops.evoxels_nn.each_seed(batched)
    return seeds


def _put_together(parts: Sequence[Any], like: Tensor) -> Any:
    if not isinstance(parts[0], Tensor):
        return parts[0]
    remaining = iter(parts)
    _present.visit = lambda seed: next(remaining)
    return torch.ops.evoxels_nn.each_seed(like)
