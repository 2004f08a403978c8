"""What `EffectiveStiffness.solve` returns."""

from collections.abc import Sequence

import torch
from torch import Tensor

from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.grid.arithmetic import safe_divide, total
from evoxels_nn.inputs import check_range
from evoxels_nn.properties.elasticity import materials
from evoxels_nn.properties.elasticity.job import ElasticJob
from evoxels_nn.solvers.base import Solution
from evoxels_nn.solvers.implicit import Solved

_ROUNDING = 10  # of C, in units of the precision of the displacements


class ElasticSolution(Solution):
    """C `(batch, m, m)` and the engineering constants, which have gradients, and the fields.

    In 2D all are those of plane strain. A direction that bears no load has constants of 0. The
    iterations are those of the load that took the most.

    >>> enn.EffectiveStiffness(young=2.0).solve(torch.ones(1, 1, 2, 2, 2)).young
    tensor([[2., 2., 2.]])
    """

    _tracks = False  # whether the fields have gradients

    def __init__(
        self, job: ElasticJob, solved: Solved, weights: Tensor, moduli: Tensor, tracks: bool = False
    ) -> None:
        super().__init__(solved.effective.to(weights.dtype), solved.iterations, solved.error)
        self._exact = solved.effective
        self._job = job
        self._w = solved.w
        self._carrying = solved.carrying
        self._weights = weights if tracks else weights.detach()
        self._moduli = moduli if tracks else moduli.detach()
        self._tracks = tracks
        self._ndim = weights.ndim - 2

    def _compliance(self) -> Tensor:
        """In float64, with zero rows for stresses that nothing bears.

        Slanted sheets resist a strain along each axis, and yet give way to a stress along it. Then
        C is singular but for the solver's error, and that entry of its inverse is noise.
        """
        diagonal = self._exact.diagonal(0, 1, 2).detach()
        bears = (diagonal > 0).to(diagonal)
        inverse = torch.linalg.inv(self._exact + torch.diag_embed(1 - bears + 1e-14 * diagonal))
        softness = (inverse.detach().diagonal(0, 1, 2) * diagonal).abs()
        noise = self.error.to(diagonal).clamp(min=_ROUNDING * torch.finfo(self._w.dtype).eps)
        bears = bears * (softness * noise[:, None] < 1)
        return inverse * bears[:, None] * bears[:, :, None]

    def _reciprocal(self, x: Tensor) -> Tensor:
        return safe_divide(x.sign(), x).to(self.effective.dtype)

    @property
    def young(self) -> Tensor:
        """Young's modulus along each axis, `(batch, n)`."""
        return self._reciprocal(self._compliance().diagonal(0, 1, 2)[:, : self._ndim])

    @property
    def shear(self) -> Tensor:
        """The shear moduli 12, 02 and 01, `(batch, 3)`; in 2D the one, `(batch, 1)`."""
        return self._reciprocal(self._compliance().diagonal(0, 1, 2)[:, self._ndim :])

    @property
    def poisson(self) -> Tensor:
        """`(batch, n, n)`: the contraction along j per stretch along i, at [i, j]; 0 at [i, i]."""
        normal = self._compliance()[:, : self._ndim, : self._ndim]
        own = normal.diagonal(0, 1, 2)
        return safe_divide(torch.diag_embed(own) - normal, own[:, :, None]).to(self.effective.dtype)

    @property
    def bulk(self) -> Tensor:
        """Pressure per relative loss of volume, `(batch,)`."""
        normal = self._compliance()[:, : self._ndim, : self._ndim]
        return self._reciprocal(normal.sum((1, 2)) * (normal.diagonal(0, 1, 2) > 0).all(1))

    def strain_under(self, load: int) -> Tensor:
        """The strain in each voxel, `(batch, m, *space)`, when component `load` has a mean of 1."""
        batch, _, *space = self._weights.shape
        result = self._weights.new_empty(batch, self._moduli.shape[-1], *space)
        load = range(self._job.loads)[load]
        samples = zip(self._w[:, load], self._carrying[:, load], strict=True)
        with solver_mode(result):
            for sample, (w, carrying) in enumerate(samples):
                if self._tracks:
                    material = self._weights[sample] * carrying, self._moduli[sample]
                    w = self._job.tracked(w, *material, load)
                for part, features in self._job.slabs(w[None], carrying[None], load):
                    result[sample, :, part] = features[0, : result.shape[1]]
        return result

    def stress_under(self, load: int) -> Tensor:
        """The stress that goes with `strain_under`. Its mean is column `load` of C."""
        strain = self.strain_under(load)
        phases = zip(self._moduli.unbind(1), self._weights.split(1, 1), strict=True)
        with solver_mode(strain):
            each = [torch.einsum("bij,bj...->bi...", c.to(strain), strain) * w for c, w in phases]
        return total(each)

    @property
    def strain(self) -> Tensor:
        """Under every unit load, `(batch, m, m, *space)`, with the load first. It is 0 in voids."""
        return torch.stack([self.strain_under(load) for load in range(self._job.loads)], 1)

    @property
    def stress(self) -> Tensor:
        """Likewise."""
        return torch.stack([self.stress_under(load) for load in range(self._job.loads)], 1)

    @torch.no_grad()
    def expansion(self, eigenstrain: float | Sequence[float] | Tensor) -> Tensor:
        """The mean strain `(batch, m)` of the free sample, if each phase wants this strain.

        `eigenstrain` is a linear expansion for all phases or for each, or `(phases, m)`. The
        result is C⁻¹⟨εₖ:C:ε₀⟩, which takes no further solve, and has an error of about √rtol.
        """
        (_, phases, count, _) = self._moduli.shape
        given = torch.as_tensor(eigenstrain, dtype=torch.float64).to(self._moduli)
        check_range("eigenstrain", given)
        if given.shape in ((), (phases,)):
            is_normal = torch.arange(count, device=given.device) < self._ndim
            given = given.expand(phases)[:, None] * is_normal
        if given.shape != (phases, count):
            raise ValueError(
                f"eigenstrain has the shape {tuple(given.shape)}. Give one number for each of the "
                f"{phases} phases, or a strain for each: ({phases}, {count})."
            )
        means = self._moduli.new_zeros(len(self._w), phases, count, count)  # of each load's strain
        samples = zip(means, self._weights, self._w, self._carrying, strict=True)
        for mean, weights, w, carrying in samples:
            for part, features in self._job.slabs(w, carrying):
                strains = features[:, :count].flatten(2).double()
                own = weights[:, part].flatten(1).double()
                mean += (strains @ own.T).movedim(-1, 0) / weights[0].numel()
        means *= materials.orthotropic(means) | (not self._job.is_mirrored)
        stress = torch.einsum("bpki,bpij,pj->bk", means, self._moduli, given)
        return (self._compliance() @ stress[..., None])[..., 0].to(self.effective.dtype)
