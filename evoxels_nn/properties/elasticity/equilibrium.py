"""One solid under one mean strain, as a problem for the shared solver.

The displacement is that strain plus a disturbance w, `(1, 1, n, *nodes)`. The true w minimises the
energy, and twice the minimum is the stiffness.
"""

from functools import cached_property

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import BufferPool, temporary
from evoxels_nn.grid.arithmetic import safe_divide, space_mean
from evoxels_nn.properties.elasticity import materials
from evoxels_nn.properties.elasticity.green import Green
from evoxels_nn.properties.elasticity.multigrid import Multigrid
from evoxels_nn.properties.elasticity.solid import Solid, hold
from evoxels_nn.solvers import adjoint
from evoxels_nn.solvers.base import Outcome
from evoxels_nn.solvers.cg import Method, Minimiser, flatness_of
from evoxels_nn.solvers.stopping import Estimate, Medium, RitzEstimate

# Factors on the least eigenvalue that a solve has seen, chosen on drawn solids. Beside a much
# softer phase, slender parts bend and hinges turn, which an iteration sees only late.
_BESIDE_SOFT, _SPECTRAL, _MULTIGRID = 0.1, 0.5, 0.3
_SOFT = 0.1  # of the stiffest voxel
_PATIENCE = 80  # spectral iterations, which cost as much as a solve by multigrid


class Equilibrium:
    """Energies count in units of a reference solid that is as stiff as the stiffest voxel."""

    def __init__(self, solid: Solid, load: int) -> None:
        self.solid, self._load = solid, load
        self._held = solid.held_under(load)
        weights = solid.weights
        self._reference, sizes, evenness = _compare(weights, solid.moduli, load)
        local = torch.tensordot(sizes.to(weights), weights, 1)
        self._unit = local.max().item()
        self._sizes = sizes.to(weights) / self._unit
        inside = local[(slice(-1 if solid.is_mirrored else None),) * local.ndim]
        self._has_voids = bool(inside.min() == 0)
        least = torch.where(inside > 0, inside, self._unit).min().item() / self._unit
        self._weakest = evenness * least**0.5  # beside the spectral preconditioner's gate
        caution = _BESIDE_SOFT if least < _SOFT else _MULTIGRID
        self._hinged = Medium(least, False, caution=caution, unit=self._unit)
        strains = torch.eye(solid.moduli.shape[-1], dtype=weights.dtype, device=weights.device)
        self._applied = strains[load]

    def imbalance(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.solid.imbalance(w, self._held, self._applied)

    def respond(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        return self.solid.imbalance(direction, self._held)

    @cached_property
    def _spectral(self) -> tuple[Green, Tensor]:
        """The Green operator, and a gate that evens out soft densities: local stiffness^(−¼)."""
        solid = self.solid
        local = torch.tensordot(self._sizes, solid.weights, 1)
        for dim in range(local.ndim):  # the mean round a node
            local = (local + local.roll(1, dim)) / 2
        held = self._held if solid.is_mirrored else None
        material = (self._unit * self._reference).to(local)
        green = Green(local[None, None], solid.spacing, held, material, solid.kernels)
        return green, safe_divide(local.sign(), local.sqrt().sqrt())

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        green, gate = self._spectral
        result = torch.mul(residual, gate, out=temporary(residual, residual.shape))
        parts, size = result.unbind(2), residual.new_zeros((1, 1), dtype=torch.float64)
        for part, displacement in zip(parts, green(parts), strict=True):
            size += space_mean(part.mul_(displacement))
            torch.mul(displacement, gate, out=part)
        return hold(result, self._held), size

    def improve(self, w: Tensor, rtol: float, max_iterations: int) -> Outcome:
        """Without voids it starts spectrally, and turns to multigrid if that is slow."""
        solid = self.solid
        flatness = flatness_of(solid.spacing, w)
        minimiser = Minimiser(hold(w, self._held), max_iterations, self.imbalance)
        if not (self._has_voids or solid.needs_multigrid):
            caution = _BESIDE_SOFT if self._weakest < _SOFT else _SPECTRAL
            medium = Medium(self._weakest, False, flatness, caution, self._unit)
            method = Method.of(self, [Estimate(rtol, medium)], _PATIENCE)
            with BufferPool().in_use():
                if outcome := minimiser.run(method):
                    return outcome
            del self._spectral
        solid.needs_multigrid = True
        multigrid = Multigrid(solid, self._held)
        rule = RitzEstimate(rtol, self._hinged, w.dtype == torch.float32)
        with BufferPool().in_use():
            return minimiser.finish(Method.of(multigrid, [rule]))

    def response(self, force: Tensor, rtol: float, max_iterations: int) -> Tensor:
        """The displacement under a `force` on the nodes, in place of the load. It is float64."""
        multigrid, force = Multigrid(self.solid, self._held), hold(force.clone(), self._held)
        rule = RitzEstimate(rtol, self._hinged, is_float32=False, is_reciprocal=True)
        return adjoint.response(multigrid, force, [rule], max_iterations, components=force.shape[2])

    def in_float64(self) -> "Equilibrium":
        return Equilibrium(self.solid.in_float64(), self._load)


def _compare(weights: Tensor, moduli: Tensor, load: int) -> tuple[Tensor, Tensor, float]:
    """The reference's μ − κ, κ and λ + μ; each phase's largest ratio to it; their likeness."""
    ndim, moduli = weights.ndim - 1, moduli.cpu()
    amounts = space_mean(weights[None])[0].cpu()
    first, shear = materials.nearest_isotropic(torch.tensordot(amounts, moduli, 1), ndim)
    reference = materials.lame(first, shear, ndim)
    first, shear, reference = (x / reference[load, load] for x in (first, shear, reference))
    root = torch.linalg.cholesky(reference).inverse()
    ratios, kappa = torch.linalg.eigvalsh(root @ moduli @ root.T), materials.hourglass(reference)
    evenness = (ratios[:, 0] / ratios[:, -1])[(amounts > 0) & (ratios[:, -1] > 0)].min().item()
    return torch.stack([shear - kappa, kappa, first + shear]), ratios[:, -1], evenness
