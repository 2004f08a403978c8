"""Bulk free energies with a closed form."""

import math

import torch
from torch import Tensor

from evoxels_nn.inputs import remembers_arguments
from evoxels_nn.laws.base import Law, learnable


class DoubleWell(Law):
    """f(u) = height·(u − low)²(high − u)², for `u` of any shape. All three are parameters.

    >>> enn.laws.DoubleWell(height=16.0)(torch.tensor([0.0, 0.5, 1.0])).tolist()
    [0.0, 1.0, 0.0]
    """

    _is_pointwise = True

    @remembers_arguments
    def __init__(self, height: float = 3.0, low: float = 0.0, high: float = 1.0) -> None:
        super().__init__()
        self.height = learnable("height", height, "positive")
        self.low, self.high = learnable("low", low), learnable("high", high)

    def forward(self, u: Tensor) -> Tensor:
        return self.height.to(u) * ((u - self.low.to(u)) * (self.high.to(u) - u)) ** 2

    def derivative(self, u: Tensor) -> Tensor:
        above, below = u - self.low.to(u), self.high.to(u) - u
        return 2 * self.height.to(u) * above * below * (below - above)


class RegularSolution(Law):
    """f(u) = scale·[u ln u + (1−u) ln(1−u) + ω u(1−u)], which separates for ω > 2.

    `omega` and `scale` are parameters. Within `margin` of 0 and 1, and beyond, each logarithmic
    term continues as its Taylor parabola: f stays smooth and finite, and pushes u back.

    >>> bool(enn.laws.RegularSolution().derivative(torch.tensor([-0.1, 0, 1])).isfinite().all())
    True
    """

    _is_pointwise = True

    @remembers_arguments
    def __init__(self, omega: float = 3.0, scale: float = 1.0, margin: float = 1e-3) -> None:
        super().__init__()
        if not 0 < margin < 0.5:
            raise ValueError(f"margin must lie between 0 and 0.5, got {margin}. Try 1e-3.")
        self.omega, self.scale = learnable("omega", omega), learnable("scale", scale, "positive")
        self.margin = margin

    def _entropy(self, x: Tensor) -> Tensor:
        inside, past = x.clamp(min=self.margin), (x - self.margin).clamp(max=0)
        slope = math.log(self.margin) + 1
        return inside * inside.log() + past * (slope + past / (2 * self.margin))

    def _log(self, x: Tensor) -> Tensor:
        tangent = math.log(self.margin) + x / self.margin - 1
        return torch.where(x > self.margin, x.clamp(min=self.margin).log(), tangent)

    def forward(self, u: Tensor) -> Tensor:
        mixing = self._entropy(u) + self._entropy(1 - u)
        return self.scale.to(u) * (mixing + self.omega.to(u) * u * (1 - u))

    def derivative(self, u: Tensor) -> Tensor:
        mixing = self._log(u) - self._log(1 - u)
        return self.scale.to(u) * (mixing + self.omega.to(u) * (1 - 2 * u))
