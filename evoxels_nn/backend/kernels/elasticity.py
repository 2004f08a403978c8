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
        ("length", ctypes.c_double),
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
        self,
        u: Tensor,
        material: Sequence[Tensor],
        start: Tensor | None,
        step: tuple[Tensor | int, float] = (0, 0.0),
    ) -> tuple[Tensor, Tensor]:
        """f = `start` plus the force on each node, and the mean of twice the energy.

        `material` is the moduli, κ and the applied strain. With a `step` of an inverse diagonal and
        a length, it gives u + length·inverse·f in place of f.
        """
        net, energy = adopt(torch.empty_like(u)), u.new_empty((1, 1), dtype=torch.float64)
        inverse, self._body.length = step
        fields = u, 0 if start is None else start, inverse, net
        body = ctypes.addressof(self._body)
        native.call("elastic_force", body, self._weights, *material, *fields, energy)
        return net, energy

    def transfer(
        self, owners: Tensor, block: int, fine: Tensor, coarse: Tensor, is_upward: bool
    ) -> None:
        """Add the motions of the aggregates to their nodes, or the nodes' forces to those."""
        body, spare = ctypes.addressof(self._body), len(coarse) - 1
        native.call("elastic_transfer", body, owners, block, spare, fine, coarse, is_upward)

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
