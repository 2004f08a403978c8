"""Gradients of a solved field.

If R(w, θ) = 0 and A = −∂R/∂w, then dw = A⁻¹ ∂R/∂θ dθ. So the gradient by w, solved for with Aᵀ, is
one by R. From there autograd follows a single evaluation of R back to θ.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.grid.arithmetic import over_space, safe_divide, space_mean
from evoxels_nn.solvers.cg import Method, Minimiser, Operator
from evoxels_nn.solvers.multigrid.graphs import Lattice
from evoxels_nn.solvers.multigrid.network import network_of
from evoxels_nn.solvers.stopping import Proof, Rule

Pull = Callable[[Tensor], Sequence[Tensor | None]]


def check_is_reverse_mode(owner: str) -> None:
    if hooks.in_func_transform() or hooks.in_forward_mode():
        raise RuntimeError(
            f"{owner} has its gradient by backward() or torch.autograd.grad, and not in forward "
            "mode or under torch.func. In place of vmap, pass a batch."
        )


def attach(w: Tensor, pull: Pull, *inputs: Tensor) -> Tensor:
    """`w`, whose gradient `pull` turns into those of the `inputs`."""
    return _Attach.apply(w.detach(), pull, *inputs)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, w: Tensor, pull: Pull, *inputs: Tensor) -> Tensor:
        ctx.pull = pull
        return w.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "Solved fields have first derivatives only. Leave out create_graph=True, or take "
                "finite differences of the gradient in float64 with a small rtol."
            )
        if not gradient.isfinite().all():
            raise ValueError(
                "The gradient of a solved field holds NaN or infinity. Check the loss."
            )
        with solver_mode(gradient):
            return None, None, *ctx.pull(gradient.contiguous())


def response(
    operator: Operator,
    source: Tensor,
    rules: Sequence[Rule],
    max_iterations: int,
    bound: Callable[[Tensor], Tensor] | None = None,
    components: int = 1,
) -> Tensor:
    """A⁻¹f, as the x that maximises 2f·x − x·Ax. The `rules` follow the reciprocal of that.

    The operator's means are per node, of which each has that many `components`.
    """
    x, size = operator.precondition(source)
    x = x * over_space(safe_divide(size, operator.respond(x)[1]), x)
    evaluate = partial(_gain, operator, source, components)
    Minimiser(x, max_iterations, evaluate, bound).finish(Method.of(operator, rules))
    return x


def _gain(operator: Operator, source: Tensor, components: int, x: Tensor) -> tuple[Tensor, Tensor]:
    change, curvature = operator.respond(x)
    gain = 2 * space_mean(source * x) * components - curvature
    return change.add_(source), safe_divide(gain.sign(), gain)


def pull_through(lattice: Lattice, rtol: float, most: int, gradient: Tensor) -> tuple[Tensor]:
    """A `Pull` for the potential on a lattice, whose residual is the one input."""
    network = network_of(lattice.in_float64())
    source = gradient.double() * lattice.is_node()
    rules = [Proof(rtol, 1.0, is_reciprocal=True) for _ in range(source.shape[:2].numel())]
    return (response(network, source, rules, most, network.bound).to(gradient.dtype),)
