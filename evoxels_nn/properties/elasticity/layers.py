"""Effective stiffness."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.compile.compilation import Compiled
from evoxels_nn.backend.precision import solver_mode
from evoxels_nn.inputs import Spacing, as_axis, as_count, as_state, check_choice, per_axis
from evoxels_nn.properties.elasticity import materials
from evoxels_nn.properties.elasticity.job import ElasticJob
from evoxels_nn.properties.elasticity.solution import ElasticSolution
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.properties.sample import Sample

Moduli = float | Sequence[float] | Tensor


class EffectiveStiffness(Iterative):
    """C with ⟨σ⟩ = C⟨ε⟩, from ∇·σ = 0 and σ = Σ weight·C_phase ε.

    The input has one channel of weights per solid phase, `(batch, phases, *space)`, and what they
    leave is void. The output is `(batch, 6, 6)` in the order 00, 11, 22, 12, 02, 01 with
    engineering shear, or `(batch, 3, 3)` for plane strain in 2D. Only clusters that are joined
    through faces and run through the box bear load; without any, C is exactly 0.

    Args:
        young: Young's modulus, in any unit: a number, a parameter, or one per channel.
        poisson: Poisson's ratio, likewise.
        spacing: the voxel size; only its ratios matter.
        sides: "mirror" suits scans, and gives the nine constants of an orthotropic solid.
            "periodic" joins opposite walls, and gives all 21.
        rtol: the error allowed in Cᵢⱼ, relative to √(CᵢᵢCⱼⱼ).
        stiffness: `(channels, 6, 6)` for anisotropic phases, in place of `young` and `poisson`.

    The other arguments are those of `EffectiveDiffusivity`.

    >>> layers = torch.eye(2).view(1, 2, 2, 1).expand(1, 2, 2, 3)
    >>> enn.EffectiveStiffness(young=[10.0, 1.0], poisson=0.0)(layers)[0].diagonal()
    tensor([1.8182, 5.5000, 0.9091])
    """

    young: Tensor
    poisson: Tensor
    stiffness: Tensor | None

    def __init__(
        self,
        young: Moduli = 1.0,
        poisson: Moduli = 0.3,
        spacing: Spacing = 1.0,
        sides: str = "mirror",
        rtol: float = 1e-4,
        stiffness: Tensor | Sequence | None = None,
        warm_start: bool = False,
        max_iterations: int = 10_000,
        compiled: Compiled = "auto",
    ) -> None:
        super().__init__(spacing, rtol, warm_start, max_iterations, compiled)
        check_choice("sides", sides, ("mirror", "periodic"))
        self.sides = sides
        for name, value in (("young", young), ("poisson", poisson), ("stiffness", stiffness)):
            self._keep(name, value)
        if stiffness is not None and not (self.young.eq(1).all() and self.poisson.eq(0.3).all()):
            raise ValueError("Give either stiffness, or young and poisson.")
        self._check_moduli()

    def _check_moduli(self) -> None:
        if self.stiffness is None:
            materials.check_isotropic(self.young, self.poisson)
        else:
            materials.check_anisotropic(self._matrices(self.stiffness), self.sides == "mirror")

    @staticmethod
    def _matrices(stiffness: Tensor) -> Tensor:
        return stiffness[None] if stiffness.ndim == 2 else stiffness

    def _moduli(self, weights: Tensor) -> Tensor:
        """`(batch, phases, m, m)`, in float64."""
        (batch, phases, *space), like = weights.shape, weights.new_empty((), dtype=torch.float64)
        self._check_moduli()  # an optimiser may have moved them
        given = {"young": self.young, "poisson": self.poisson}
        if self.stiffness is not None:
            given = {"stiffness": self._matrices(self.stiffness)[:, 0, 0]}
        for name, value in given.items():
            if value.shape not in ((), (1,), (phases,)):
                raise ValueError(
                    f"{name} is given for {tuple(value.shape)} phases, and the input has {phases} "
                    "channels. Give one channel of weights per solid phase."
                )
        if self.stiffness is None:
            moduli = materials.isotropic(self.young.to(like), self.poisson.to(like), len(space))
        else:
            moduli = materials.for_axes(self._matrices(self.stiffness).to(like), len(space))
            moduli = moduli * (materials.orthotropic(moduli) | (self.sides != "mirror"))
        return moduli.expand(batch, phases, *moduli.shape[-2:])

    def forward(self, weights: Tensor) -> Tensor:
        return self.solve(weights).effective

    def solve(self, weights: Tensor, differentiable: bool = False) -> ElasticSolution:
        """C together with the engineering constants, the fields and the expansion.

        If they are to be `differentiable`, the fields have gradients too, at a solve per load.
        """
        return self._solve(weights, True, differentiable)

    @hooks.outside_graphs
    def _solve(
        self, weights: Tensor, needs_shear: bool, differentiable: bool = False
    ) -> ElasticSolution:
        with solver_mode(weights := as_state(weights, type(self).__name__, None)):
            if (ndim := weights.ndim - 2) == 1:
                raise ValueError(
                    f"EffectiveStiffness expects (batch, phases, *space) in 2D or 3D, got "
                    f"{tuple(weights.shape)}. For a single volume, pass solid[None, None]."
                )
            Sample().as_fractions(weights.sum(1), "EffectiveStiffness, summed over its channels,")
            moduli = self._moduli(weights)
            loads = moduli.shape[-1] if needs_shear or self.sides != "mirror" else ndim
            job = ElasticJob(self, per_axis(self.spacing, ndim), loads)
            tracks = self._tracks(differentiable, weights, moduli)
            return ElasticSolution(job, self._steady(job, weights, moduli), weights, moduli, tracks)


class ElasticConstant(nn.Module):
    """One engineering constant of an `EffectiveStiffness`, `(batch,)`, as a design needs it.

    `kind` is "young" along `axis`, "shear" in the plane normal to it, "poisson" for a stretch along
    it (the mean over the other axes), or "bulk". `axis=None` gives all axes from one solve.

    >>> enn.ElasticConstant("poisson")(torch.ones(1, 1, 2, 2, 2))
    tensor([0.3000])
    """

    def __init__(
        self, kind: str = "young", axis: int | None = 0, layer: EffectiveStiffness | None = None
    ) -> None:
        super().__init__()
        check_choice("kind", kind, ("young", "shear", "poisson", "bulk"))
        self.kind, self.axis = kind, None if axis is None else as_count("axis", axis, least=-3)
        self.layer = EffectiveStiffness() if layer is None else layer

    def forward(self, weights: Tensor) -> Tensor:
        values = getattr(self.layer._solve(weights, self.kind == "shear"), self.kind)
        ndim = weights.ndim - 2
        values = values.sum(2) / (ndim - 1) if self.kind == "poisson" else values
        if self.kind == "bulk" or self.axis is None:
            return values
        return values[:, min(as_axis(self.axis, ndim), values.shape[1] - 1)]

    def extra_repr(self) -> str:
        return f"{self.kind!r}, axis={self.axis}"
