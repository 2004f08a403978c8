"""Families for laws whose form is unknown."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from evoxels_nn.backend import hooks
from evoxels_nn.backend.precision import exact_linear
from evoxels_nn.inputs import as_count, remembers_arguments
from evoxels_nn.laws.base import Law, is_pointwise, learnable


class Legendre(Law):
    """f(u) = Σ aₙ Pₙ(x), where x runs from −1 to 1 as u runs from `low` to `high`.

    `coefficients` are the starting values of a₀, a₁, …; their number sets the degree. Choose
    `low` and `high` to span the data, since a polynomial says little beyond them.

    >>> enn.laws.Legendre([0.0, 0.0, 1.0])(torch.tensor([0.0, 0.5, 1.0])).tolist()
    [1.0, -0.5, 1.0]
    """

    _is_pointwise = True

    def __init__(
        self, coefficients: list[float] | Tensor, low: float = 0.0, high: float = 1.0
    ) -> None:
        super().__init__()
        self.coefficients = learnable("coefficients", coefficients)
        if self.coefficients.ndim != 1 or not len(self.coefficients):
            raise ValueError(
                "coefficients must list a₀, a₁, …; for degree n, pass [0.0] * (n + 1)."
            )
        if not low < high:
            raise ValueError(f"low must be below high, got {low} and {high}.")
        self.low, self.high = low, high

    def _series(self, u: Tensor, order: int) -> Tensor:
        """Clenshaw's sum. The derivatives of Pₙ are the Gegenbauer polynomials of index 3/2."""
        x = (2 * u - (self.low + self.high)) / (self.high - self.low)
        weights, index = self.coefficients.to(u)[order:], 0.5 + order
        current = later = torch.zeros_like(u)
        for n in reversed(range(len(weights))):
            rise, fall = 2 * (n + index) / (n + 1), (n + 2 * index) / (n + 2)
            current, later = weights[n] + rise * x * current - fall * later, current
        return current

    def forward(self, u: Tensor) -> Tensor:
        return self._series(u, 0)

    def derivative(self, u: Tensor) -> Tensor:
        return self._series(u, 1) * (2 / (self.high - self.low))


class Positive(Law):
    """f(u) = ln(1 + exp(law(u))): keeps a learned mobility or diffusivity above zero.

    >>> mobility = enn.laws.Positive(enn.laws.Legendre([-5.0, 0.0, 0.0]))
    >>> bool((mobility(torch.rand(8)) > 0).all())
    True
    """

    def __init__(self, law: nn.Module) -> None:
        super().__init__()
        self.law = law

    @property
    def _is_pointwise(self) -> bool:  # type: ignore[override]
        return is_pointwise(self.law)

    def forward(self, u: Tensor) -> Tensor:
        return functional.softplus(self.law(u))


class Neural(Law):
    """A small tanh network from one value to one value, for `u` of any shape.

    >>> enn.laws.Neural(width=8)(torch.rand(2, 1, 4, 4)).shape
    torch.Size([2, 1, 4, 4])
    """

    _is_pointwise = True

    @remembers_arguments
    def __init__(self, width: int = 16, depth: int = 2) -> None:
        super().__init__()
        sizes = [1] + [as_count("width", width)] * as_count("depth", depth) + [1]
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(sizes))

    def forward(self, u: Tensor) -> Tensor:
        x = 2 * u[..., None] - 1
        for index, layer in enumerate(self.layers):
            x = exact_linear(x.tanh() if index else x, layer.weight.to(u), layer.bias.to(u))  # type: ignore[arg-type]
        return x[..., 0]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "forward" in vars(cls) and cls.derivative is Neural.derivative:  # which would not fit it
            cls.derivative = Law.derivative  # type: ignore[method-assign]

    def derivative(self, u: Tensor) -> Tensor:
        if not hooks.is_exporting():
            return super().derivative(u)
        # An export cannot follow autograd through these layers, so the chain rule is written out.
        x = 2 * u[..., None] - 1
        slope = torch.full_like(x, 2.0)
        for index, layer in enumerate(self.layers):
            if index:
                x = x.tanh()
                slope = slope * (1 - x * x)
            weight: Any = layer.weight.to(u)
            x, slope = x @ weight.T + layer.bias.to(u), slope @ weight.T
        return slope[..., 0]
