"""The solves behind `EffectiveStiffness`, and what follows from their displacements.

Its inputs are the weights `(batch, phases, *space)` and the moduli `(batch, phases, m, m)`. In what
it returns, `w` is `(batch, loads, n, *nodes)`, and `carrying` says which voxels bear each load.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from evoxels_nn.aliases import former_name
from evoxels_nn.inputs import check_range
from evoxels_nn.properties.connectivity import spanning_each, winding
from evoxels_nn.properties.elasticity import element, materials
from evoxels_nn.properties.elasticity.equilibrium import Equilibrium
from evoxels_nn.properties.elasticity.solid import Solid, slab_force
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.solvers import adjoint
from evoxels_nn.solvers.base import solve
from evoxels_nn.solvers.implicit import Solved

_SLAB = 2**15  # voxels; the features of all loads then stay in the cache


class ElasticJob:
    """Applies the first `loads` unit strains."""

    def __init__(self, layer: Iterative, spacing: tuple[float, ...], loads: int) -> None:
        self._layer = layer
        self.loads = loads
        self.is_mirrored = layer.sides == "mirror"
        self.spacing = tuple(h / min(spacing) for h in spacing)

    def solve(self, weights: Tensor, moduli: Tensor) -> Solved:
        check_range("The weight of each phase", weights, "non-negative")
        batch, _, *space = weights.shape
        nodes = [n + self.is_mirrored for n in space]
        carrying = weights.new_zeros(batch, self.loads, *space, dtype=torch.bool)
        effective = moduli.new_zeros(batch, self.loads, self.loads)
        notes = np.zeros((2, batch, self.loads))
        with self._layer._unknowns(weights, (batch, self.loads, len(space), *nodes)) as w:
            for sample, (own, matrices) in enumerate(zip(weights, moduli, strict=True)):
                carries = carrying[sample].copy_(self._carrying(own, matrices))
                exact = self._relax(w[sample], own, matrices, carries, notes[:, sample])
                effective[sample] = self._matrix(exact, carries, own.to(exact), matrices)
                if exact.dtype != w.dtype:
                    w[sample] = exact
        iterations, errors = torch.from_numpy(notes).amax(2)
        unused = torch.zeros_like(errors)
        return Solved(effective, w, carrying, unused, unused.clone(), iterations.long(), errors)

    def _carrying(self, weights: Tensor, moduli: Tensor) -> Tensor:
        """A strain ab is borne only by clusters that run through along both a and b."""
        is_stiff = moduli.flatten(1).any(1).view(-1, *[1] * (weights.ndim - 1))
        solid = ((weights > 0) & is_stiff).any(0)
        runs = (spanning_each if self.is_mirrored else winding)(solid.cpu().numpy())
        pairs = materials.PAIRS[solid.ndim][: self.loads]
        return torch.from_numpy(np.stack([runs[a] & runs[b] for a, b in pairs])).to(weights.device)

    def _relax(
        self, w: Tensor, weights: Tensor, moduli: Tensor, carrying: Tensor, notes: np.ndarray
    ) -> Tensor:
        """`w` under each load that something bears: in place, or in float64 once one needs that."""
        options = self._layer.rtol, self._layer.max_iterations
        solid, borne = None, carrying[0]
        for load in carrying.flatten(1).any(1).nonzero()[:, 0].tolist():
            if solid is None or not torch.equal(borne, carrying[load]):  # mostly, one bears all
                borne = carrying[load]
                solid = self.solid(weights.to(w) * borne, moduli)
            system, own, outcome = solve(Equilibrium(solid, load), w[None, None, load], *options)
            solid = system.solid
            if own.dtype != w.dtype:
                w = w.double()
                w[load] = own[0, 0]
            notes[:, load] = outcome.iterations.item(), outcome.error.item()
        return w

    def _on_nodes(self, weights: Tensor) -> Tensor:
        """With the void layer that mirror walls add."""
        return functional.pad(weights, (0, int(self.is_mirrored)) * len(self.spacing))

    def solid(self, weights: Tensor, moduli: Tensor) -> Solid:
        weights = self._on_nodes(weights)
        scaled = moduli / moduli.abs().max()  # so that pascals cannot overflow
        return Solid(weights, scaled, self.spacing, self.is_mirrored, self._layer.compiled)

    def tracked(self, w: Tensor, weights: Tensor, moduli: Tensor, load: int) -> Tensor:
        """One load's `w` in float64, with its gradient. The `weights` are those that bear it."""
        w, scale = w.double(), moduli.detach().abs().max()
        if not weights.any():
            return w
        matrix = element.feature_matrix(self.spacing, w)
        padded = self._on_nodes(weights.double())
        material = padded, element.feature_moduli(moduli / scale, len(matrix))
        applied = torch.eye(moduli.shape[-1]).to(w)[load]
        taken = slab_force(torch.cat([w, w[:, :1]], 1), *material, applied, matrix)[0]
        residual = -torch.cat([taken[:, :1] + taken[:, -1:], taken[:, 1:-1]], 1)
        pull = partial(self._pull, weights.detach(), moduli.detach(), load)
        return adjoint.attach(w, pull, residual)

    def _pull(self, weights: Tensor, moduli: Tensor, load: int, gradient: Tensor) -> tuple[Tensor]:
        system, layer = Equilibrium(self.solid(weights.double(), moduli), load), self._layer
        return (system.response(gradient[None, None], layer.rtol, layer.max_iterations)[0, 0],)

    def slabs(self, w: Tensor, carrying: Tensor, first: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """For one sample, `(loads, features, *slab)`: the whole strain, and the hourglass modes.

        The loads count from the `first`.
        """
        length, *across = carrying.shape[1:]
        thickness = max(min(_SLAB // math.prod(across), length // 12), 1)
        thickness = length if carrying[0].numel() < _SLAB // 8 else thickness
        matrix = element.feature_matrix(self.spacing, w)
        inner = (slice(None), slice(None), *map(slice, across))
        for part, planes in element.slabs(w, length, thickness, 2):
            nodes = w.index_select(2, planes)
            features = torch.stack([element.deformation(u, matrix)[inner] for u in nodes])
            features.diagonal(first, 0, 1).add_(1)
            yield part, features.mul_(carrying[:, None, part])

    def _couples(self, like: Tensor) -> Tensor:
        """Which pairs of loads count. With mirror walls, the others cancel over the images."""
        size = len(materials.PAIRS[len(self.spacing)])
        pairs = materials.orthotropic(like.new_empty(size)) | (not self.is_mirrored)
        return pairs[: self.loads, : self.loads]

    def _matrix(self, w: Tensor, carrying: Tensor, weights: Tensor, moduli: Tensor) -> Tensor:
        """⟨uₖ·K uₗ⟩, whose error is quadratic in that of w."""
        scale = moduli.abs().max().clamp(min=1e-300)  # so that pascals cannot overflow
        matrix, own = moduli.new_zeros(self.loads, self.loads), (moduli / scale).to(w)
        for part, features in self.slabs(w, carrying):
            material = weights[:, part], element.feature_moduli(own, features.shape[1])
            stress = torch.stack([element.resistance(x, *material) for x in features])
            rows = [x.flatten(1, 2).flatten(2).transpose(0, 1) for x in (features, stress)]
            matrix += (rows[0] @ rows[1].mT).sum(0, dtype=torch.float64)
        return (matrix + matrix.T) * self._couples(matrix) * scale / (2 * carrying[0].numel())

    def sensitivity(
        self, seeds: Tensor, w: Tensor, carrying: Tensor, weights: Tensor, moduli: Tensor
    ) -> tuple[Tensor, Tensor]:
        """w is a minimiser, so only the energy's own dependence on the inputs counts."""
        by_weights = torch.zeros_like(weights)
        by_moduli = torch.zeros_like(moduli)
        count = moduli.shape[-1]
        seeds = (seeds + seeds.mT) * self._couples(seeds) / (2 * weights.shape[2:].numel())
        slope = materials.hourglass_slope(moduli)
        for sample, matrices in enumerate(moduli.to(w)):
            for part, features in self.slabs(w[sample], carrying[sample]):
                features, own = features.flatten(2), weights[sample, :, part].flatten(1)
                mixed = torch.tensordot(seeds[sample].to(w), features, 1)
                wiggle = (mixed[:, count:] * features[:, count:]).sum((0, 1))
                strain, mixed = features[:, :count], mixed[:, :count]
                for phase, (matrix, weight) in enumerate(zip(matrices, own, strict=True)):
                    energy = ((matrix @ strain) * mixed).sum((0, 1))
                    energy = energy + materials.hourglass(matrix) * wiggle
                    by_weights[sample, phase, part] = energy.view(-1, *weights.shape[3:])
                    by_strain = ((strain * weight) @ mixed.mT).sum(0)
                    by_moduli[sample, phase] += by_strain + slope * (wiggle @ weight)
        return by_weights, by_moduli


__getattr__ = former_name
