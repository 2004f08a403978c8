"""The cheapest way to multiply a field's spectrum, on each device."""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.kernels import native
from evoxels_nn.backend.transforms import filtering, portable, walls
from evoxels_nn.backend.transforms.transform import LIBRARY, for_graphs, transform


class Spectra:
    """Transforms for fields like `u`, with one name in `bases` per space axis.

    `orthogonal` gives real coefficients, shaped like the field. `forward` and `inverse` use
    whichever layout is cheapest: that one with the CPU kernel, and otherwise the half spectrum of
    `rfftn`. `fit` brings a function of k² from the first layout to the second.
    """

    def __init__(self, u: Tensor, bases: list[str]) -> None:
        self.bases, self.shape = bases, tuple(u.shape[2:])
        # A user's own compiler cannot trace the question. On the CPU the operator asks it again.
        self.is_native = u.is_cpu if torch.compiler.is_compiling() else native.supports(u, bases)
        self._has_one_kernel = self.is_native and bases[0] != portable.SKIP
        if hooks.is_exporting():  # then `transform` serves all axes on any device
            self.is_native, self._has_one_kernel = True, False
        dims = range(-len(bases), 0)
        self._periodic = [dim for dim in dims if bases[dim] == "periodic" and not self.is_native]
        self._halved = self._periodic if u.numel() else []  # the FFT refuses an empty batch
        walled = [dim for dim in dims if bases[dim] not in ("periodic", portable.SKIP)]
        self._walls = [(d, walls.table_for(u, bases, d)) for d in walled if not self.is_native]

    def orthogonal(self, u: Tensor, inverse: bool) -> Tensor:
        if self.is_native:
            return transform(u, " ".join(self.bases), inverse)
        u = self._along_walls(u, inverse)
        return transform(u, self._only(self._periodic), inverse) if self._periodic else u

    def forward(self, u: Tensor) -> Tensor:
        if not self._halved:
            return self.orthogonal(u, False)
        u = self._along_walls(u, False)
        if torch.compiler.is_compiling():
            return _in_graph(u, self._halved, self._sizes(), False)
        return torch.fft.rfftn(u, dim=self._halved)

    def inverse(self, spectrum: Tensor) -> Tensor:
        if not self._halved:
            return self.orthogonal(spectrum, True)
        if torch.compiler.is_compiling():
            spectrum = _in_graph(spectrum, self._halved, self._sizes(), True)
        else:
            spectrum = torch.fft.irfftn(spectrum, self._sizes(), self._halved)
        return self._along_walls(spectrum, True)

    def fit(self, multiplier: Tensor) -> Tensor:
        if not self._halved or not isinstance(multiplier, Tensor) or multiplier.ndim == 0:
            return multiplier
        last = self._halved[-1]
        if multiplier.ndim >= -last and multiplier.shape[last] > 1:
            multiplier = multiplier.narrow(last, 0, self.shape[last] // 2 + 1)
        if torch.compiler.is_compiling() and multiplier.shape[-1] > 1:
            return multiplier.repeat_interleave(2, -1)
        return multiplier

    def filter(self, u: Tensor, factor: Tensor, onto: Tensor | None = None) -> Tensor:
        """Multiply the spectrum of `u` by `factor`, which has been through `fit`. Add `onto`."""
        if self._has_one_kernel and filtering.can_fuse(u, factor, onto):
            return filtering.filtered(u, factor, self.bases, onto)
        spectrum = self.forward(u)
        fits = isinstance(factor, Tensor) and factor.dtype == u.dtype
        in_place = fits and hooks.is_untracked(spectrum, factor)
        change = self.inverse(spectrum.mul_(factor) if in_place else factor * spectrum)
        return change if onto is None else onto + change

    def _along_walls(self, u: Tensor, inverse: bool) -> Tensor:
        for dim, table in self._walls:
            u = transform(u, self._only([dim]), inverse, table)
        return u

    def _only(self, dims: list[int]) -> str:
        count = len(self.bases)
        return " ".join(self.bases[d] if d in dims else portable.SKIP for d in range(-count, 0))

    def _sizes(self) -> list[int]:
        return [self.shape[dim] for dim in self._halved]


def _fourier(u: Tensor, dims: list[int], sizes: list[int], inverse: bool) -> Tensor:
    """`rfftn` or its inverse, with real and imaginary parts alternating along the last axis."""
    if inverse:
        pairs = u.contiguous().unflatten(-1, (-1, 2))
        return torch.fft.irfftn(torch.view_as_complex(pairs), sizes, dims).contiguous()
    return torch.view_as_real(torch.fft.rfftn(u, dim=dims).contiguous()).flatten(-2)


def _fourier_shape(u: Tensor, dims: list[int], sizes: list[int], inverse: bool) -> Tensor:
    shape = list(u.shape)
    if inverse:
        shape[-1] //= 2
        shape[dims[-1]] = sizes[-1]
    else:
        shape[dims[-1]] = sizes[-1] // 2 + 1
        shape[-1] *= 2
    return u.new_empty(shape)


LIBRARY.define("fourier(Tensor u, int[] dims, SymInt[] sizes, bool inverse) -> Tensor")
LIBRARY.impl("fourier", _fourier, "CompositeExplicitAutograd")
LIBRARY.impl("fourier", _fourier_shape, "Meta")


class _Fourier(torch.autograd.Function):
    """The half spectrum for the compiler, which generates no code for complex numbers."""

    @staticmethod
    def forward(u: Tensor, dims: list[int], sizes: list[int], inverse: bool) -> Tensor:
        return torch.ops.evoxels_nn.fourier(u, dims, sizes, inverse)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.dims, ctx.sizes, ctx.inverse = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        layout = ctx.dims, ctx.sizes
        if ctx.inverse:
            spectrum = _Fourier.apply(gradient, *layout, False)
            return spectrum * parseval_weights(spectrum, *layout), None, None, None
        spectrum = gradient / parseval_weights(gradient, *layout)
        return _Fourier.apply(spectrum, *layout, True), None, None, None


def _tracked(u: Tensor, dims: list[int], sizes: list[int], inverse: bool) -> Tensor:
    return _Fourier.apply(u, dims, sizes, inverse)


_in_graph = for_graphs(
    "tracked_fourier", "Tensor u, int[] dims, SymInt[] sizes, bool inverse", _tracked
)
HALF_SPECTRUM = torch.ops.evoxels_nn.tracked_fourier.default


def parseval_weights(spectrum: Tensor, dims: list[int], sizes: list[int], parts: int = 2) -> Tensor:
    """Each coefficient's weight in Parseval's sum: most stand for their conjugate too.

    Along the last axis, `spectrum` has so many `parts` per wave.
    """
    last, wave = dims[-1], torch.arange(spectrum.shape[dims[-1]], device=spectrum.device)
    wave = wave // parts if last == -1 else wave
    weights = (1 + (2 * wave % sizes[-1] != 0)).to(spectrum.dtype)
    for size in sizes:
        weights = weights / size
    return weights.view([-1] + [1] * (-last - 1))
