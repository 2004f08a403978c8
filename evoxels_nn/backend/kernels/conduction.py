"""Calls `conduction.cpp`, the CPU kernels of the transport solver. They need no warm-up."""

import ctypes
import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import adopt
from evoxels_nn.backend.kernels import native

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


class _Preconditioner(ctypes.Structure):
    _fields_ = (
        ("forward", ctypes.c_void_p),
        ("inverse", ctypes.c_void_p),
        ("count", ctypes.c_int64),
        ("k2", ctypes.c_void_p * 3),
    )


def supports(diffusivity: Tensor) -> bool:
    return diffusivity.is_cpu and diffusivity.numel() > 0 and native.library() is not None


class ConductionKernels:
    """The stencils for one D, `(batch, channels, *space)`. Means are `(batch, channels)`."""

    def __init__(
        self,
        diffusivity: Tensor,
        spacing: Sequence[float],
        bases: Sequence[str],
        axis_k2: Sequence[Tensor],
    ) -> None:
        self._d, self._bases, self._axis_k2 = diffusivity.contiguous(), tuple(bases), axis_k2
        batch, channels, *space = diffusivity.shape
        self.is_mask = native.is_mask(self._d)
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
        net, means = adopt(torch.empty_like(self._d)), w.new_empty(w.shape[:2], dtype=torch.float64)
        self._call("inflow", self._d, w.contiguous(), self.is_mask, driven, net, means)
        return net, means

    def cross_dissipation(self, w: Tensor, i: int, j: int) -> Tensor:
        """The mean of D sᵢ·sⱼ for two channels, `(batch,)`."""
        means = w.new_empty(len(w), dtype=torch.float64)
        self._call("cross", self._d, w.contiguous(), i, j, means)
        return means

    def sensitivity(self, w: Tensor, weights: Tensor, given: Tensor) -> Tensor:
        slope = adopt(given.new_empty(given.shape))
        arrays = (x.to(slope.dtype).contiguous() for x in (w, given, weights))
        self._call("sensitivity", self._d, *arrays, slope)
        return slope

    def iterate(
        self, w: Tensor, residual: Tensor, direction: Tensor, last: Tensor, floor: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`solvers.cg.iterate` in one call, on contiguous tensors."""
        size, length = torch.empty_like(last), torch.empty_like(last)
        fields = w, residual, direction, adopt(torch.empty_like(w))
        problem = ctypes.addressof(self._preconditioner[0]), self._d, self.is_mask
        self._call("iterate", *problem, *fields, last, floor, size, length)
        return size, length

    @cached_property
    def _preconditioner(self) -> tuple[_Preconditioner, object]:
        """The record, and what must stay alive for it."""
        # Between two held ends, elimination is cheaper than two transforms along that axis.
        eliminates = self._bases[0] == "face-face" and len(self._bases) > 1
        bases, shape = self._bases[eliminates:], self._d.shape[2 + eliminates :]
        axes = [
            native.axes_of(bases, shape, back, self._d.element_size()) for back in (False, True)
        ]
        absent = self._d.new_zeros(1)
        k2 = [absent, absent, *self._axis_k2][-3:]
        if eliminates:
            k2[0] = reduce(torch.add, self._axis_k2[1:])
        addresses = tuple(x.data_ptr() for x in k2)
        return _Preconditioner(axes[0][0], axes[1][0], len(bases), addresses), (axes, k2)

    def _call(self, name: str, *arguments: Tensor | int) -> None:
        native.call(f"conduction_{name}", ctypes.addressof(self._box), *arguments)
