"""Complex spectra, for factors that tell a wave from its mirror image.

The real bases of `Spectra` hold only factors that are even along each axis, such as those of k².
"""

import math

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.bases import SKIP
from evoxels_nn.backend.transforms.transform import decomposed, transform

_ROUNDING = 1e-4  # of a factor's largest value


def wavenumbers(n: int, spacing: float, device: torch.device) -> Tensor:
    """In the order of an FFT: 0, 1, …, −2, −1 waves in the box."""
    waves = (torch.arange(n, device=device) + n // 2) % n - n // 2
    return waves.double() * (2 * math.pi / (n * spacing))


def _to_waves(u: Tensor, dims: list[int], sizes: list[int]) -> Tensor:
    return torch.fft.rfftn(u, sizes, dims)


def _from_waves(spectrum: Tensor, dims: list[int], sizes: list[int]) -> Tensor:
    return torch.fft.irfftn(spectrum, sizes, dims)


# Unlike a user's own FFTs, these meet only spectra of real fields, so one undoes the other.
TO_WAVES = decomposed("to_waves", "Tensor u, int[] dims, SymInt[] sizes", _to_waves)
FROM_WAVES = decomposed("from_waves", "Tensor spectrum, int[] dims, SymInt[] sizes", _from_waves)


def _is_for_our_compiler() -> bool:
    return torch.compiler.is_compiling() and not hooks.is_exporting()


class Fourier:
    """The half spectrum along periodic axes, and the real basis along others not skipped.

    It has the methods of `Spectra` that a step needs.
    """

    def __init__(self, bases: list[str], shape: tuple[int, ...]) -> None:
        self._dims = [dim for dim in range(-len(bases), 0) if bases[dim] == "periodic"]
        self._sizes = [shape[dim] for dim in self._dims]
        self._walls = [SKIP if basis == "periodic" else basis for basis in bases]

    def forward(self, u: Tensor) -> Tensor:
        u = self._along_walls(u, False)
        if not u.numel():  # the FFT refuses an empty batch
            return self._half(u) + 0j
        to_waves = TO_WAVES if _is_for_our_compiler() else _to_waves
        return to_waves(u, self._dims, self._sizes)

    def inverse(self, spectrum: Tensor) -> Tensor:
        if not spectrum.numel():
            shape = list(spectrum.shape)
            shape[self._dims[-1]] = self._sizes[-1]
            return spectrum.real.reshape(shape)
        from_waves = FROM_WAVES if _is_for_our_compiler() else _from_waves
        return self._along_walls(from_waves(spectrum, self._dims, self._sizes), True)

    def fit(self, factor: Tensor) -> Tensor:
        """The wave of two voxels is its own mirror image, so an odd factor is 0 there."""
        return self._half((factor + self._mirrored(factor)) * 0.5)

    def filter(self, u: Tensor, factor: Tensor, onto: Tensor | None = None) -> Tensor:
        change = self.inverse(factor * self.forward(u))
        return change if onto is None else onto + change

    def makes_complex(self, factor: Tensor) -> Tensor:
        """Whether it would turn a real field into one that is not."""
        gap = (factor - self._mirrored(factor)).abs()
        for dim in self._varying(factor):
            waves = torch.arange(gap.shape[dim], device=gap.device)
            gap = gap * (2 * waves != len(waves)).view(-1, *[1] * (-1 - dim))
        return (gap > _ROUNDING * factor.abs().amax()).any()

    def _varying(self, factor: Tensor) -> list[int]:
        return [dim for dim in self._dims if factor.ndim >= -dim and factor.shape[dim] > 1]

    def _mirrored(self, factor: Tensor) -> Tensor:
        """The conjugate of its value at −k."""
        for dim in self._varying(factor):
            factor = factor.flip(dim).roll(1, dim)
        return torch.complex(factor.real, -factor.imag) if factor.is_complex() else factor

    def _half(self, x: Tensor) -> Tensor:
        last = self._dims[-1]
        return x.narrow(last, 0, self._sizes[-1] // 2 + 1) if last in self._varying(x) else x

    def _along_walls(self, u: Tensor, inverse: bool) -> Tensor:
        has_walls = any(basis != SKIP for basis in self._walls)
        return transform(u, " ".join(self._walls), inverse) if has_walls else u
