"""Diffusion confined to a mask."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from evoxels_nn.distributed.split_call import on_each_slab
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.coefficients import Coefficient, Coefficients, Resolved, unless
from evoxels_nn.grid import Grid
from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.grid.boundaries import BoundarySpec
from evoxels_nn.grid.masks import as_psi, check_mask
from evoxels_nn.inputs import Spacing, is_split


class SmoothedBoundary(Equation, built_in=True):
    """∂z/∂t = ∇·(ψD∇c) + |∇ψ| j + ψs, for the state z = ψc of shape `(batch, 1, *space)`.

    Laws and boundary conditions refer to the concentration c. Step it with `RKC`: a spectral
    stepper moves z into the solid, and warns of it.

    Args:
        mask: ψ, a field `(batch or 1, 1, *space)` from 0 (solid) to 1 (pore), sharp or blurred.
        diffusivity: D. The product ψD is averaged harmonically onto faces.
        flux: j(c, t), the inflow per area of the mask's surface.
        source: s(c, t).
        spacing: the voxel size.
        bc: the conditions on c.

    >>> pde = enn.SmoothedBoundary(enn.synthetic.gaussian_field((16, 16)).tensor(), flux=0.01)
    >>> z = enn.Rollout(enn.RKC(pde, dt=1.0), steps=5)(pde.to_state(torch.zeros(1, 1, 16, 16)))
    >>> bool(pde.to_concentration(z).max() > 0)
    True
    """

    signs: ClassVar = {"mask": "non-negative", "diffusivity": "non-negative"}
    _in_symbol = ("mask", "diffusivity")
    is_confined = False  # its state is ψc, and its conductance ψD
    mask: Tensor

    def __init__(
        self,
        mask: Coefficient,
        diffusivity: Coefficient = 1.0,
        flux: Coefficient = 0.0,
        source: Coefficient = None,
        spacing: Spacing = 1.0,
        bc: BoundarySpec = "periodic",
    ) -> None:
        super().__init__(
            mask=mask, diffusivity=diffusivity, flux=flux, source=source, spacing=spacing, bc=bc
        )
        check_mask(self.mask)

    def to_state(self, concentration: Tensor, mask: Tensor | None = None) -> Tensor:
        """z = ψc"""
        if is_split(concentration):
            return on_each_slab(self.to_state, concentration, mask)
        concentration = self.as_state(concentration)
        return self._psi(concentration, mask) * concentration

    def to_concentration(self, z: Tensor, mask: Tensor | None = None) -> Tensor:
        """c = z/ψ, and 0 in the solid."""
        if is_split(z):
            return on_each_slab(self.to_concentration, z, mask)
        z = self.as_state(z)
        return _concentration(z, self._psi(z, mask))

    def _psi(self, u: Tensor, mask: Any) -> Tensor:
        return as_psi(self.mask if mask is None else mask, u)

    def prepare(self, u: Tensor, grid: Grid, given: dict[str, Any]) -> dict[str, Resolved | None]:
        values = super().prepare(u, grid, unless(given, flux=0))
        psi = self._psi(u, given["mask"]) + u.new_zeros((1, 1, *grid.held))
        area = None if values["flux"] is None else grid.wetted_area(psi, (psi > 0).to(psi))
        return {**values, "mask": psi, "area": area}

    def rhs(self, z: Tensor, t: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        concentration = _concentration(z, c.mask)
        c = c.at(concentration)
        conductance = grid.harmonic(c.mask * c.diffusivity, may_change_sign=False)
        inflow = c.area * c.flux + c.mask * c.source
        return grid.divergence(conductance * grid.as_given.gradient(concentration)) + inflow

    def _storage(self, c: Coefficients) -> Tensor:
        return c.mask

    def symbol(self, z: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        # Harmonic means keep ∇·(ψ∇(z/ψ)) no stiffer than the plain Laplacian can get.
        if not c._is_law("diffusivity"):
            return -c.peak.diffusivity * grid.k2
        return -grid.peak(c.at(_concentration(z, c.mask)).diffusivity) * grid.k2

    def reaction_rate(self, z: Tensor, grid: Grid, c: Coefficients) -> Tensor:
        c = c.at(_concentration(z, c.mask))
        decay = (-_concentration(c.area * c.derivative.flux, c.mask) - c.derivative.source).relu()
        # A smooth ψ can reach the stencil's bound, of which a short axis has no mode.
        stencil = sum(4 / h**2 for h, n in zip(grid.spacing, grid.shape, strict=True) if n > 1)
        return decay + c.diffusivity * (stencil - grid.finest_mode().k2).relu()


def _concentration(z: Tensor, psi: Tensor) -> Tensor:
    return torch.where(psi > 0, safe_divide(z, psi), 0.0)
