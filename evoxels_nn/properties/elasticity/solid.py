"""The solid that bears a load, and the forces on its nodes. Loads that it all bears share it."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import pooled, return_freed_memory
from evoxels_nn.backend.compile.compilation import Compiled, Compiler
from evoxels_nn.backend.kernels import conduction
from evoxels_nn.backend.kernels.elasticity import ElasticKernels
from evoxels_nn.grid.arithmetic import space_mean
from evoxels_nn.properties.elasticity import element, materials
from evoxels_nn.properties.elasticity.couplings import Held
from evoxels_nn.properties.elasticity.rigid import RigidPieces
from evoxels_nn.solvers.cg import TYPICAL_WORK

_SLABS, _LEAST = 16, 2**13  # into which torch splits a product to spare memory; their least voxels


def hold(w: Tensor, held: Held) -> Tensor:
    """Zero the components that the walls hold, in place."""
    for a, own in enumerate(held):
        for b, is_held in enumerate(own):
            for end in (0, -1) if is_held else ():
                w[0, 0, a].select(b, end).zero_()
    return w


def slab_force(
    u: Tensor, weights: Tensor, moduli: Tensor, applied: Tensor, matrix: Tensor
) -> tuple[Tensor, Tensor]:
    """The force that a slab takes from its nodes, and its mean of twice the energy."""
    features = element.deformation(u, matrix)
    features[: len(applied)] += applied.view(-1, *[1] * len(u))
    stress = element.resistance(features, weights, moduli)
    energy = space_mean((stress * features).sum(0)[None, None])
    del features
    return element.nodal_force(stress, matrix), energy


class Solid:
    """`weights` are `(phases, *nodes)`, and `moduli` `(phases, m, m)` in float64, of about 1.

    With mirror walls, the periodic grid has one more layer of voxels on each axis, which is void.
    """

    def __init__(
        self,
        weights: Tensor,
        moduli: Tensor,
        spacing: tuple[float, ...],
        is_mirrored: bool,
        compiled: Compiled,
    ) -> None:
        self.weights, self.moduli, self.spacing = weights, moduli, spacing
        self.is_mirrored, self._compiled = is_mirrored, compiled
        self._moduli = moduli.to(weights).contiguous()
        self._kappa = materials.hourglass(self._moduli)
        self._no_strain = weights.new_zeros(moduli.shape[-1])
        is_native = compiled is not True and conduction.supports(weights)
        self.kernels = ElasticKernels(weights, spacing) if is_native else None
        self.needs_multigrid = False  # known once the spectral start has given way

    def in_float64(self) -> "Solid":
        setting = self.moduli, self.spacing, self.is_mirrored, self._compiled
        return Solid(self.weights.double(), *setting)

    def held_under(self, load: int) -> Held:
        """On the walls of a shear's two axes, held and free components trade places."""
        axes = range(len(self.spacing))
        first, second = materials.PAIRS[len(axes)][load]
        swapped = (first, second) if first != second else ()
        return tuple(
            tuple(self.is_mirrored and (a == b) != (b in swapped) for b in axes) for a in axes
        )

    @cached_property
    def pieces(self) -> RigidPieces:
        return RigidPieces(self.weights, self.moduli, self.spacing, self.is_mirrored, self.kernels)

    def imbalance(
        self, u: Tensor, held: Held, applied: Tensor | None = None, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `_force`, without what the walls take up."""
        net, energy = self._force(u, self._no_strain if applied is None else applied, start)
        return hold(net, held), energy

    def _force(self, u: Tensor, applied: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor]:
        """`start` plus the force on the nodes, `(1, 1, n, *nodes)`; the mean of twice the energy.

        `applied` is a strain that adds to that of the displacement `u`.
        """
        if self.kernels:
            return self.kernels.force(u, (self._moduli, self._kappa, applied), start)
        return_freed_memory(u)
        net = pooled(u).zero_() if start is None else pooled(u).copy_(start)
        matrix, moduli = self._matrices
        length, energy = u.shape[3], u.new_zeros((1, 1), dtype=torch.float64)
        thickness = max(length // _SLABS, _LEAST // self.weights[0, 0].numel(), 1)
        for part, planes in element.slabs(u, length, thickness, 3):
            nodes = u[0, 0].index_select(1, planes)
            taken, mean = self._slab_force(nodes, self.weights[:, part], moduli, applied, matrix)
            net[0, 0].index_add_(1, planes, taken, alpha=-1)
            energy += mean * (part.stop - part.start) / length
        return net, energy

    def relaxed(self, u: Tensor, load: Tensor, inverse: Tensor, length: float) -> Tensor:
        """After a step of Jacobi's method with the `inverse` diagonal. It may overwrite `u`."""
        if self.kernels:
            material = self._moduli, self._kappa, self._no_strain
            return self.kernels.force(u, material, load, (inverse, length))[0]
        return u.addcmul_(inverse, self._force(u, self._no_strain, load)[0], value=length)

    @cached_property
    def _slab_force(self) -> Callable[..., tuple[Tensor, Tensor]]:
        kind = self.spacing, len(self.weights)
        compiler = Compiler(self._compiled, self.weights[None, :1], kind, TYPICAL_WORK)
        return compiler.choose(slab_force, calls=10 * len(self._no_strain))

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor]:
        matrix = element.feature_matrix(self.spacing, self.weights)
        return matrix, element.feature_moduli(self._moduli, len(matrix))
