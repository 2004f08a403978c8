"""Diffusion of one or several species, with sources."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import Coefficient, Coefficients
from evoxels_nn.equations.definition import Extremes
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import BoundarySpec
from evoxels_nn.inputs import Spacing
from evoxels_nn.laws.base import differentiate

_MOST_COUPLED = 8  # species; the Jacobian takes their square in volumes


class ReactionDiffusion(Equation, built_in=True):
    """∂u/∂t = ∇·(D ∇μ(u)) + s(u, t), for u of shape `(batch, channels, *space)`.

    Args:
        diffusivity: D. A field is averaged harmonically onto faces; a list has one per species.
        source: s(u, t), which sees all species.
        chemical_potential: μ(u), by default u itself.
        channels: the number of species.
        spacing: the voxel size.
        bc: the conditions on u.

    >>> pde = enn.ReactionDiffusion([1.0, 0.1], source=lambda u, t: -u, channels=2)
    >>> pde(torch.ones(1, 2, 3))
    tensor([[[-1., -1., -1.],
             [-1., -1., -1.]]])
    """

    signs: ClassVar = {"diffusivity": "non-negative"}
    laws = ("chemical_potential",)
    _in_symbol = ("diffusivity",)
    _eager_cost = 0.5

    def __init__(
        self,
        diffusivity: Coefficient = 1.0,
        source: Coefficient = None,
        chemical_potential: Coefficient = None,
        channels: int = 1,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
    ) -> None:
        super().__init__(
            diffusivity=diffusivity,
            source=source,
            chemical_potential=chemical_potential,
            channels=channels,
            spacing=spacing,
            bc=bc,
        )

    def rhs(self, u: Tensor, t: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        if "chemical_potential" in c:
            for_mu = grid.through(lambda v: c.at(v).chemical_potential, u)
            force = for_mu.gradient(c.chemical_potential)
        else:
            force = grid.gradient(u)
        return grid.divergence(c.faces.diffusivity * force) + c.source

    def symbol(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        slope = (
            grid.peak(c.derivative.chemical_potential).relu() if "chemical_potential" in c else 1
        )
        return -c.peak.diffusivity * slope * grid.k2

    def reaction_rate(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        if not (c._is_law("source") and 1 < self.channels <= _MOST_COUPLED):
            return grid.peak(-c.derivative.source).relu()
        rows = [differentiate(partial(_source_of, i, c), u) for i in range(self.channels)]
        jacobian = torch.stack(rows, 1)
        # Gershgorin's bound, in a form that does not depend on the unit of each species.
        coupling = (jacobian * jacobian.transpose(1, 2)).abs().sqrt().sum(2)
        own = jacobian.diagonal(0, 1, 2).movedim(-1, 1)
        return grid.peak(coupling - own.abs() - own).relu()

    def _explicit_decay(self, u: Tensor, grid: Grid, c: Coefficients) -> Tensor | None:
        return self.reaction_rate(u, grid, c) if c._is_law("source") else None

    def overshoots(
        self, start: Extremes, first: Extremes, ever: Extremes, grid: Grid, c: Coefficients
    ) -> Tensor | None:
        if "source" in c or "chemical_potential" in c or not grid.is_sealed:
            return None
        return breaks_maximum_principle(start, ever)


def _source_of(species: int, c: Coefficients, u: Tensor) -> Tensor:
    return c.at(u).source.expand_as(u)[:, species]


def breaks_maximum_principle(start: Extremes, ever: Extremes) -> Tensor:
    rounding = 1e-4 * (start.high.abs() + start.low.abs())
    return ever.beyond(start) > 0.05 * (start.high - start.low) + rounding
