"""What every law shares: having a derivative."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.backend.gradients import gradient
from evoxels_nn.inputs import check_range


class Law(nn.Module):
    """A function f(u) of the state, with a derivative.

    Any callable can be a coefficient. A `Law` is also plotted after a fit. Override `derivative`
    if a formula is at hand.

    >>> class Quadratic(enn.laws.Law):
    ...     def forward(self, u):
    ...         return u**2
    >>> Quadratic().derivative(torch.tensor([3.0]))
    tensor([6.])
    """

    _is_pointwise = False  # which saves work on faces

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "forward" in vars(cls) and "_is_pointwise" not in vars(cls):
            cls._is_pointwise = False

    def derivative(self, u: Tensor) -> Tensor:
        """f′(u), of the same shape as `u`. If f sees neighbours, the derivative of its sum."""
        return differentiate(self, u)


def is_pointwise(law: object) -> bool:
    """Whether `law` is known to act on each value alone, wherever it stands in the volume."""
    return isinstance(law, Law) and law._is_pointwise


def differentiate(law: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
    """The functional derivative ∂(Σ law(u))/∂u, which for a pointwise law is its slope."""
    return gradient(lambda v: law(v).sum(), u)


def learnable(
    name: str, value: float | list[float] | Tensor, sign: str | None = None
) -> nn.Parameter:
    check_range(name, value, sign)
    if isinstance(value, nn.Parameter):
        return value
    return nn.Parameter(torch.as_tensor(value, dtype=torch.get_default_dtype()).clone())
