"""Makes a steady solve differentiable, in reverse and forward mode and under `torch.func`.

The solution minimises the property, so derivatives need neither a second solve nor any iteration.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from evoxels_nn.backend.batching import map_as_batch
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.grid.arithmetic import total


class Solved(NamedTuple):
    """All have the batch as their first axis."""

    effective: Tensor  # such as (batch, n, n)
    w: Tensor
    carrying: Tensor  # D over `scale` in the clusters that conduct, and 0 elsewhere
    scale: Tensor
    contacts: Tensor
    iterations: Tensor
    error: Tensor


class Job(Protocol):
    """Both methods get plain tensors."""

    def solve(self, *given: Any, **_: Any) -> Solved: ...

    def sensitivity(self, *tensors: Any, **_: Any) -> Tensor | tuple[Tensor, ...]:
        """From weights, w, carrying and the given: the derivatives of Σ weights·effective."""


def solve(job: Job, *given: Tensor) -> Solved:
    """Each of `given` has the batch as its first axis."""
    return Solved(*_Solve.apply(job, *given))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(job: Job, *given: Tensor) -> tuple[Tensor, ...]:
        with solver_mode(given[0]):
            return tuple(job.solve(*(x.detach().contiguous() for x in given)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.job = inputs[0]
        solved = Solved(*output)
        ctx.count = len(inputs)
        ctx.layout = solved.effective.shape, solved.effective.dtype
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        for save in (ctx.save_for_backward, ctx.save_for_forward):
            save(solved.w, solved.carrying, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, weights: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if weights is None:
            return (None,) * ctx.count
        return None, *_Sensitivity.apply(ctx.job, weights, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        (shape, dtype), entries = ctx.layout, []
        for unit in torch.eye(shape[1:].numel(), dtype=dtype, device=ctx.saved_tensors[0].device):
            seed = unit.view(shape[1:]).expand(shape)
            slopes = _Sensitivity.apply(ctx.job, seed, *ctx.saved_tensors)
            pairs = zip(slopes, tangents, strict=True)
            entries.append(total([(s * t).flatten(1).sum(1) for s, t in pairs if t is not None]))
        return torch.stack(entries, 1).view(shape).to(dtype), *[None] * (len(Solved._fields) - 1)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        return map_as_batch(_Solve.apply, info, in_dims, *arguments)


class _Sensitivity(torch.autograd.Function):
    """Refuses a second derivative, which `once_differentiable` can silently take for zero."""

    @staticmethod
    def forward(job: Job, *tensors: Tensor) -> tuple[Tensor, ...]:
        weights, *fields = tensors
        with solver_mode(weights):
            slopes = job.sensitivity(weights, *(field.detach().contiguous() for field in fields))
        return slopes if isinstance(slopes, tuple) else (slopes,)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is needed for a refusal."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> None:
        raise RuntimeError(
            "Layers that solve have first derivatives only. Detach their gradient, or take finite "
            "differences of it in float64 with a small rtol."
        )

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        return map_as_batch(_Sensitivity.apply, info, in_dims, *arguments)
