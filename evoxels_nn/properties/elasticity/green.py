"""The preconditioner: the displacement of a uniform isotropic solid under given forces.

With s = 2 sin(θ/2)/h and c = cos(θ/2) per axis, g₀ = s₀c₁c₂ and so on, and m = (μ − κ)|g|² + κ|s|²:

û = (f̂ − g(λ + μ)(g·f̂)/(m + (λ + μ)|g|²))/m.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from evoxels_nn.backend.kernels.elasticity import ElasticKernels
from evoxels_nn.backend.transforms.spectra import Spectra
from evoxels_nn.grid.arithmetic import safe_divide, total
from evoxels_nn.properties.elasticity.couplings import Held


class Green:
    """`held[a][b]` says whether component a vanishes on the walls of axis b; None is periodic.

    `material` is μ − κ, κ and λ + μ, and `like` has the shape `(1, 1, *nodes)`.
    """

    def __init__(
        self,
        like: Tensor,
        spacing: Sequence[float],
        held: Held | None,
        material: Tensor,
        kernels: ElasticKernels | None,
    ) -> None:
        axes, self._material = range(len(spacing)), material
        names = {True: "face-face", False: "neumann-neumann"}
        bases = [[names[held[a][b]] if held else "periodic" for b in axes] for a in axes]
        self._spectra = [Spectra(like, own) for own in bases]
        self._is_fourier = not (held or self._spectra[0].is_native)
        self._kernels = None if self._is_fourier else kernels
        self._waves = [self._along(b, like, spacing[b], held) for b in axes]

    def _along(self, axis: int, like: Tensor, h: float, held: Held | None) -> list[Tensor]:
        """Where each component stores each wave, or −1; and s and c for the waves."""
        n, ndim = like.shape[2 + axis], like.ndim - 2
        if held:  # sines start at the wave 1, and a cosine's derivative has the other sign
            wave, sign = torch.arange(n + 1, device=like.device), 1 if held[axis][axis] else -1
            places = torch.stack([wave - int(own[axis]) for own in held])
            places = places.masked_fill(places == n, -1)
            half_angle = wave.double() * math.pi / (2 * n)
        else:  # in Hartley's basis a derivative reverses the waves
            count = n // 2 + 1 if self._is_fourier and axis == ndim - 1 else n
            wave, sign = torch.arange(count, device=like.device), 1
            places = torch.stack([-wave % n if a == axis else wave for a in range(ndim)])
            half_angle = wave.double() * math.pi / n
        return [places, (2 * sign / h * half_angle.sin()).to(like), half_angle.cos().to(like)]

    def __call__(self, forces: Sequence[Tensor]) -> list[Tensor]:
        """For one tensor `(1, 1, *nodes)` per component."""
        spectra = [own.forward(force) for own, force in zip(self._spectra, forces, strict=True)]
        if self._kernels:
            self._kernels.green(spectra, self._waves, self._material)
        elif self._is_fourier:
            spectra = self._mixed(spectra)
        else:
            mixed = self._mixed([self._by_wave(x, a) for a, x in enumerate(spectra)])
            spectra = [self._by_place(x, a) for a, x in enumerate(mixed)]
        return [own.inverse(spectrum) for own, spectrum in zip(self._spectra, spectra, strict=True)]

    def _by_wave(self, spectrum: Tensor, component: int) -> Tensor:
        for dim, (places, *_) in enumerate(self._waves, 2):
            exists = (places[component] >= 0).view(-1, *[1] * (spectrum.ndim - dim - 1))
            spectrum = spectrum.index_select(dim, places[component].clamp(min=0)) * exists
        return spectrum

    def _by_place(self, spectrum: Tensor, component: int) -> Tensor:
        for dim, (places, *_) in enumerate(self._waves, 2):
            count = self._spectra[0].shape[dim - 2]
            spectrum = spectrum.index_select(dim, places[component].argsort()[-count:])
        return spectrum

    def _mixed(self, spectra: list[Tensor]) -> list[Tensor]:
        axes = range(ndim := len(spectra))
        s, c = ([self._waves[b][i].view(-1, *[1] * (ndim - 1 - b)) for b in axes] for i in (1, 2))
        g = [math.prod((c[b] for b in axes if b != a), start=s[a]) for a in axes]
        (shear, kappa, bulk), size = self._material, total([x * x for x in g])
        m = shear * size + kappa * total([x * x for x in s])
        part = total([x * f for x, f in zip(g, spectra, strict=True)])
        part = safe_divide(bulk, m + bulk * size) * part
        return [(f - x * part) * safe_divide(m.sign(), m) for x, f in zip(g, spectra, strict=True)]
