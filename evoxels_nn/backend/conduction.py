"""Calls `conduction.cpp`, the CPU kernels of the transport solver. They need no warm-up."""

import ctypes
import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from evoxels_nn.backend import native
from evoxels_nn.backend.buffers import adopt

_GHOSTS = {"periodic": 0, "neumann-neumann": 1, "face-face": -1}
_BLOCK, _MOST_BLOCKS = 2**14, 64  # the values in a thread's piece of work, and the pieces


class _Box(ctypes.Structure):
    _fields_ = (
        ("n", ctypes.c_int64 * 3),
        ("ghost", ctypes.c_int64 * 3),
        ("inverse_h", ctypes.c_double * 3),
        *(
            (name, ctypes.c_int64)
            for name in ("first_axis", "samples", "channels", "item_bytes", "threads", "blocks")
        ),
    )


def supports(diffusivity: Tensor) -> bool:
    return diffusivity.is_cpu and diffusivity.numel() > 0 and native.library() is not None


class ConductionKernels:
    """The stencils for one D, `(batch, channels, *space)`. Means are `(batch, channels)`."""

    def __init__(self, diffusivity: Tensor, spacing: Sequence[float], bases: list[str]) -> None:
        self._d, self._bases = diffusivity.contiguous(), bases
        batch, channels, *space = diffusivity.shape
        self._is_mask = torch.equal(self._d, self._d.sign())
        self._box = _Box(
            (1, 1, *space)[-3:],
            (0, 0, *(_GHOSTS[basis] for basis in bases))[-3:],
            (0, 0, *(1 / h for h in spacing))[-3:],
            3 - len(space),
            batch,
            channels,
            diffusivity.element_size(),
            torch.get_num_threads(),
            min(-(-math.prod(space) // _BLOCK), _MOST_BLOCKS),
        )

    def inflow(self, w: Tensor, driven: bool) -> tuple[Tensor, Tensor]:
        """∇·(D s) and the mean of D s², where s is ∇w, plus the applied slope if `driven`."""
        net, sums = adopt(torch.empty_like(self._d)), self._block_sums(w.shape[1])
        self._call("inflow", self._d, w.contiguous(), self._is_mask, driven, net, sums)
        return net, self._mean(sums)

    def cross_dissipation(self, w: Tensor, i: int, j: int) -> Tensor:
        """The mean of D sᵢ·sⱼ for two channels, `(batch,)`."""
        sums = self._block_sums(1)
        self._call("cross", self._d, w.contiguous(), i, j, sums)
        return self._mean(sums)[:, 0]

    def sensitivity(self, w: Tensor, weights: Tensor, given: Tensor) -> Tensor:
        slope = adopt(given.new_empty(given.shape))
        arrays = (x.to(slope.dtype).contiguous() for x in (w, given, weights))
        self._call("sensitivity", self._d, *arrays, slope)
        return slope

    def solve_uniform(self, residual: Tensor, axis_k2: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """z with −∇²z = `residual`, and the mean of their product."""
        sums, absent = self._block_sums(residual.shape[1]), residual.new_zeros(1)
        # Between two held ends, elimination is cheaper than two transforms along that axis.
        eliminates = self._bases[0] == "face-face" and len(self._bases) > 1
        bases = self._bases[eliminates:]
        spectrum = native.transform(residual, bases, False)
        if eliminates:
            self._call("between_ends", spectrum, reduce(torch.add, axis_k2[1:]), sums)
        else:
            self._call("divide", spectrum, *(absent, absent, *axis_k2)[-3:], sums)
        return native.transform(spectrum, bases, True, in_place=True), self._mean(sums)

    def _call(self, name: str, *arguments: Tensor | int) -> None:
        native.call(f"conduction_{name}", ctypes.addressof(self._box), *arguments)

    def _block_sums(self, channels: int) -> Tensor:
        return self._d.new_empty((len(self._d), channels, self._box.blocks), dtype=torch.float64)

    def _mean(self, sums: Tensor) -> Tensor:
        return sums.sum(2) / self._d.shape[2:].numel()
