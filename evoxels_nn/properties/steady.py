"""Makes a steady solve differentiable, in reverse and forward mode and under `torch.func`.

The solution minimises the property, so derivatives need neither a second solve nor any iteration.
"""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from evoxels_nn.backend.batching import map_as_batch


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

    def solve(self, diffusivity: Tensor) -> Solved: ...

    def sensitivity(self, weights: Tensor, w: Tensor, carrying: Tensor, given: Tensor) -> Tensor:
        """The derivative of Σ weights·effective with respect to the `given` diffusivity."""


def solve(job: Job, diffusivity: Tensor) -> Solved:
    return Solved(*_Solve.apply(job, diffusivity))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(job: Job, diffusivity: Tensor) -> tuple[Tensor, ...]:
        return tuple(job.solve(diffusivity.detach().contiguous()))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Job, Tensor], output: tuple[Tensor, ...]) -> None:
        ctx.job, solved = inputs[0], Solved(*output)
        ctx.layout = solved.effective.shape, solved.effective.dtype
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        for save in (ctx.save_for_backward, ctx.save_for_forward):
            save(solved.w, solved.carrying, inputs[1])

    @staticmethod
    def backward(ctx: Any, weights: Tensor | None, *_: Any) -> tuple[None, Tensor | None]:
        if weights is None:
            return None, None
        return None, _Sensitivity.apply(ctx.job, weights, *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> tuple[Tensor | None, ...]:
        (shape, dtype), entries = ctx.layout, []
        for unit in torch.eye(shape[1:].numel(), dtype=dtype, device=tangent.device):
            weights = unit.view(shape[1:]).expand(shape)
            slope = _Sensitivity.apply(ctx.job, weights, *ctx.saved_tensors)
            entries.append((slope * tangent).flatten(1).sum(1))
        return torch.stack(entries, 1).view(shape).to(dtype), *[None] * (len(Solved._fields) - 1)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        return map_as_batch(_Solve.apply, info, in_dims, *arguments)


class _Sensitivity(torch.autograd.Function):
    """Refuses a second derivative, which `once_differentiable` can silently take for zero."""

    @staticmethod
    def forward(job: Job, *tensors: Tensor) -> Tensor:
        weights, *fields = tensors
        return job.sensitivity(weights, *(field.detach().contiguous() for field in fields))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Nothing is needed for a refusal."""

    @staticmethod
    def backward(ctx: Any, *_: Any) -> None:
        raise RuntimeError(
            "Transport layers have first derivatives only. Detach their gradient, or take finite "
            "differences of it in float64 with a small rtol."
        )

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        return map_as_batch(_Sensitivity.apply, info, in_dims, *arguments)
