"""What every law shares: being pointwise, and having a derivative."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.inputs import check_range


class Law(nn.Module):
    """A function f(u) that acts on each value alone, wherever it stands in the volume.

    Any callable can be a coefficient. Subclassing `Law` promises that it is pointwise, which saves
    work on faces. Override `derivative` if a formula is at hand.

    >>> class Quadratic(enn.laws.Law):
    ...     def forward(self, u):
    ...         return u**2
    >>> Quadratic().derivative(torch.tensor([3.0]))
    tensor([6.])
    """

    def derivative(self, u: Tensor) -> Tensor:
        """f′(u), of the same shape as `u`."""
        return differentiate(self, u)


def differentiate(law: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
    """The derivative of a pointwise function, itself differentiable."""
    if not torch.compiler.is_compiling():
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():
                return differentiate(law, u)
        if hooks.in_forward_mode():  # forward mode does not nest
            return torch.func.grad(lambda v: law(v).sum())(u)
    # Forward mode saves nothing for a backward pass, so it also works inside checkpoints.
    return torch.func.jvp(law, (u.clone(),), (torch.ones_like(u),))[1]


def learnable(
    name: str, value: float | list[float] | Tensor, sign: str | None = None
) -> nn.Parameter:
    check_range(name, value, sign)
    if isinstance(value, nn.Parameter):
        return value
    return nn.Parameter(torch.as_tensor(value, dtype=torch.get_default_dtype()).clone())
