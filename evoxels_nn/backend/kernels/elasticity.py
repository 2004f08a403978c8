"""Calls `elasticity.cpp`, the CPU kernels of the elastic solver."""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import adopt
from evoxels_nn.backend.kernels import native


class _Body(ctypes.Structure):
    _fields_ = (
        ("n", ctypes.c_int64 * 3),
        ("inverse_h", ctypes.c_double * 3),
        *((name, ctypes.c_int64) for name in ("ndim", "phases", "item_bytes", "threads")),
    )


class ElasticKernels:
    """For one sample with the `weights` `(phases, *space)`. All tensors are contiguous."""

    def __init__(self, weights: Tensor, spacing: Sequence[float]) -> None:
        phases, *space = weights.shape
        self._weights = weights
        self._body = _Body(
            (space[0], space[1] if len(space) == 3 else 1, space[-1]),
            tuple(1 / h for h in spacing),
            len(space),
            phases,
            weights.element_size(),
            torch.get_num_threads(),
        )

    def force(
        self, u: Tensor, moduli: Tensor, kappa: Tensor, applied: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The net force on each node, and the mean of twice the energy."""
        net, energy = adopt(torch.empty_like(u)), u.new_empty((1, 1), dtype=torch.float64)
        body = ctypes.addressof(self._body)
        native.call("elastic_force", body, self._weights, moduli, kappa, applied, u, net, energy)
        return net, energy

    def green(
        self, spectra: Sequence[Tensor], waves: Sequence[Sequence[Tensor]], material: Tensor
    ) -> None:
        """In place. Each axis of `waves` has its places, sines and cosines."""
        rows = [
            [len(sine), places.data_ptr(), sine.data_ptr(), cosine.data_ptr()]
            for places, sine, cosine in waves
        ]
        table, body = torch.tensor(rows, device="cpu"), ctypes.addressof(self._body)
        native.call("elastic_green", body, table, material, spectra[0], spectra[1], spectra[-1])
