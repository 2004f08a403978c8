"""Two species that form patterns."""

from typing import ClassVar

import torch
from torch import Tensor

from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import Coefficient, Coefficients
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import BoundarySpec
from evoxels_nn.inputs import Spacing


class GrayScott(Equation, built_in=True):
    """∂a/∂t = ∇·(D_a∇a) − ab² + f(1 − a) and ∂b/∂t = ∇·(D_b∇b) + ab² − kb.

    The state is `(batch, 2, *space)`, with a first. Much of the literature removes b at the rate
    (f + k)·b: for its pair (f, k), pass `feed=f, kill=f + k`.

    >>> rest = torch.tensor([1.0, 0.0]).view(1, 2, 1, 1).expand(1, 2, 8, 8)
    >>> float(enn.GrayScott()(rest).abs().max())
    0.0
    """

    signs: ClassVar = dict.fromkeys(
        ("diffusivity_a", "diffusivity_b", "feed", "kill"), "non-negative"
    )
    _in_symbol = ("diffusivity_a", "diffusivity_b")
    _eager_cost = 0.5

    def __init__(
        self,
        diffusivity_a: Coefficient = 1.0,
        diffusivity_b: Coefficient = 0.5,
        feed: Coefficient = 0.055,
        kill: Coefficient = 0.117,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
    ) -> None:
        super().__init__(
            diffusivity_a=diffusivity_a,
            diffusivity_b=diffusivity_b,
            feed=feed,
            kill=kill,
            channels=2,
            spacing=spacing,
            bc=bc,
        )

    def rhs(self, u: Tensor, t: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        a, b, is_a = u[:, :1], u[:, 1:], _is_a(u)
        diffusivity = torch.where(is_a, c.faces.diffusivity_a, c.faces.diffusivity_b)
        reaction = torch.where(is_a, c.feed * (1 - a) - a * b * b, a * b * b - c.kill * b)
        return grid.divergence(diffusivity * grid.gradient(u)) + reaction

    def symbol(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return -torch.where(_is_a(u), c.peak.diffusivity_a, c.peak.diffusivity_b) * grid.k2

    def reaction_rate(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        return torch.where(_is_a(u), c.feed + u[:, 1:] ** 2, c.kill)

    _explicit_decay = reaction_rate


def _is_a(u: Tensor) -> Tensor:
    return (torch.arange(2, device=u.device) == 0).view([1, 2] + [1] * (u.ndim - 2))
