"""One sample under one mean strain, as a problem for the shared solver.

The displacement is that strain plus a disturbance w, `(1, 1, n, *nodes)`. The true w minimises the
energy, and twice the minimum is the stiffness. With mirror walls, the periodic grid has one more
layer of voxels on each axis, which is void.
"""

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import BufferPool, temporary
from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.backend.kernels import conduction
from evoxels_nn.backend.kernels.elasticity import ElasticKernels
from evoxels_nn.grid.arithmetic import safe_divide, space_mean
from evoxels_nn.grid.operators import plain_grid
from evoxels_nn.properties.elasticity import element, materials
from evoxels_nn.properties.elasticity.green import Green
from evoxels_nn.solvers.base import Outcome
from evoxels_nn.solvers.cg import TYPICAL_WORK, iterate, minimise

_BENDING, _SHEARING = 0.1, 0.5  # chosen so that tests/properties/test_stiffness.py passes with room
_MANY_LEVERS = 2**17  # voxels from which no one slender part holds much of the energy


def _force(
    u: Tensor,
    weights: Tensor,
    moduli: Tensor,
    kappa: Tensor,
    applied: Tensor,
    spacing: tuple[float, ...],
) -> tuple[Tensor, Tensor]:
    features = element.deformation(u[0, 0], spacing)
    features[: len(applied)] += applied.view(-1, *[1] * len(spacing))
    stress = element.resistance(features, weights, moduli, kappa)
    energy = space_mean((stress * features).sum(0)[None, None])
    return -element.nodal_force(stress, spacing)[None, None], energy


class Equilibrium:
    """`weights` are `(phases, *nodes)`, and `moduli` `(phases, m, m)` in float64.

    Inside, the stiffest voxel is scaled to match a reference solid with a unit energy under `load`.
    """

    is_reciprocal = False

    def __init__(
        self,
        weights: Tensor,
        moduli: Tensor,
        spacing: tuple[float, ...],
        load: int,
        is_mirrored: bool,
        compiled: Compiled,
    ) -> None:
        self._weights = weights
        self._setting = moduli, spacing, load, is_mirrored, compiled
        ndim = len(spacing)
        like = weights[None, :1]
        self.grid = plain_grid(like, True, spacing)
        reference, sizes, evenness = _compare(weights, moduli, load)
        local = torch.tensordot(sizes.to(weights), weights, 1)
        self._scale = local.max().item()
        local /= self._scale
        self._weakest = evenness * torch.where(local > 0, local, 1.0).min().item() ** 0.5
        self._has_voids = bool((local[(slice(-1 if is_mirrored else None),) * ndim] == 0).any())
        # Slender parts bend, which is far softer than anything in conduction.
        self.caution = _BENDING if self._has_voids or self._weakest < 0.1 else _SHEARING
        self.may_settle = like.numel() >= _MANY_LEVERS
        self._moduli = (moduli / self._scale).to(weights).contiguous()
        self._kappa = materials.hourglass(self._moduli)
        strains = torch.eye(moduli.shape[-1], dtype=weights.dtype, device=weights.device)
        self._applied = strains[load]
        is_native = compiled is not True and conduction.supports(weights)
        self._kernels = ElasticKernels(weights, spacing) if is_native else None
        mode = False if is_native else compiled
        compiler = Compiler(mode, like, (spacing, len(weights)), TYPICAL_WORK)
        self._portable_force = compiler.choose(_force, calls=10)
        # On the walls of a shear's two axes, held and free components trade places.
        first, second = materials.PAIRS[ndim][load]
        swapped = (first, second) if first != second else ()
        held = [[(a == b) != (b in swapped) for b in range(ndim)] for a in range(ndim)]
        self._held = held if is_mirrored else None
        self._green = Green(like, spacing, self._held, reference.to(weights), self._kernels)
        for dim in range(ndim):  # now the mean round a node
            local = (local + local.roll(1, dim)) / 2
        self._gate = safe_divide(local.sign(), local.sqrt().sqrt())

    def weakest(self) -> list[tuple[float, bool]]:
        return [(self._weakest, self._has_voids)]

    def _hold(self, w: Tensor) -> Tensor:
        for a, own in enumerate(self._held or ()):
            for b, is_held in enumerate(own):
                for end in (0, -1) if is_held else ():
                    w[0, 0, a].select(b, end).zero_()
        return w

    def _net(self, w: Tensor, applied: Tensor) -> tuple[Tensor, Tensor]:
        if self._kernels:
            net, energy = self._kernels.force(w, self._moduli, self._kappa, applied)
        else:
            material = self._weights, self._moduli, self._kappa
            net, energy = self._portable_force(w, *material, applied, self.grid.spacing)
        return self._hold(net), energy

    def imbalance(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self._net(w, self._applied)

    def respond(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        return self._net(direction, 0 * self._applied)

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The gate, the local stiffness to the power −¼, evens out soft densities."""
        result = torch.mul(residual, self._gate, out=temporary(residual, residual.shape))
        parts, size = result.unbind(2), residual.new_zeros((1, 1), dtype=torch.float64)
        for part, displacement in zip(parts, self._green(parts), strict=True):
            size += space_mean(part.mul_(displacement))
            torch.mul(displacement, self._gate, out=part)
        return self._hold(result), size

    def improve(self, w: Tensor, rtol: float, max_iterations: int) -> Outcome:
        self._hold(w)
        with BufferPool().in_use():
            return minimise(self, w, rtol, max_iterations, iterate, Equilibrium.imbalance)

    def in_float64(self) -> "Equilibrium":
        return Equilibrium(self._weights.double(), *self._setting)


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
