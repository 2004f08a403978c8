"""Calls `multigrid.cpp`, which holds the levels and the spanning tree of a lattice."""

import ctypes
import weakref
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import pooled
from evoxels_nn.backend.kernels import native

_MASK, _HARMONIC, _LINKS = range(3)


class Conductances(Protocol):
    """As `solvers.multigrid.graphs.Lattice` has them."""

    couplings: Sequence[float]
    wraps: Sequence[bool]
    cells: Tensor | None
    faces: Sequence[Tensor]
    held: tuple[bool, bool]
    sink: Tensor | None


class _Record(ctypes.Structure):
    _fields_ = (
        ("n", ctypes.c_int64 * 3),
        ("wraps", ctypes.c_int64 * 3),
        ("coupling", ctypes.c_double * 3),
        ("first_axis", ctypes.c_int64),
        ("held", ctypes.c_int64 * 2),
        *(
            (name, ctypes.c_int64)
            for name in ("problems", "kind", "is_packed", "item_bytes", "threads")
        ),
        ("cells", ctypes.c_void_p),
        ("links", ctypes.c_void_p * 3),
        ("ground", ctypes.c_void_p),
    )


def supports(like: Tensor, on_host: bool = False) -> bool:
    """`on_host` asks about a copy on the CPU."""
    return (like.is_cpu or on_host) and 0 < like.numel() < 2**30 and native.library() is not None


class NativeNetwork:
    """A `Network`, or with `is_packed` a `PackedNetwork`. Only `bound` serves other devices."""

    def __init__(self, lattice: Conductances, is_packed: bool) -> None:
        given = lattice.faces if lattice.cells is None else [lattice.cells]
        self._arrays = arrays = [array.cpu().contiguous() for array in given]
        like, space = arrays[0], arrays[0].shape[2:]
        self._problems = like.shape[:2]
        addresses = [array.data_ptr() for array in arrays]
        record = _Record(
            (1, 1, *space)[-3:],
            (0, 0, *lattice.wraps)[-3:],
            (0, 0, *lattice.couplings)[-3:],
            3 - len(space),
            lattice.held,
            self._problems.numel(),
            _LINKS if lattice.cells is None else _MASK if native.is_mask(like) else _HARMONIC,
            is_packed,
            like.element_size(),
            torch.get_num_threads(),
            addresses[0],
            (None, None, *addresses)[-3:],
        )
        made = ctypes.c_void_p()
        _call("new", ctypes.addressof(made), ctypes.addressof(record))
        self._address = made.value or 0
        weakref.finalize(self, native.library().network_delete, made)  # type: ignore[union-attr]
        self.set_sink(lattice.sink)

    def set_sink(self, sink: Tensor | None) -> None:
        self._sink = None if sink is None else sink.cpu().contiguous()
        _call("set_ground", self._address, 0 if self._sink is None else self._sink)

    def compacted(self) -> Tensor | None:
        count = ctypes.c_int64()
        _call("compact", self._address, ctypes.addressof(count), 0)
        if not count.value or self._problems.numel() > 1:
            return None
        voxels = self._arrays[0].new_empty(count.value, dtype=torch.int64)
        _call("compact", self._address, ctypes.addressof(count), voxels)
        return voxels

    def _map(self, name: str, x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.contiguous()
        result, means = pooled(x), x.new_empty(self._problems, dtype=torch.float64)
        _call(name, self._address, x, result, means)
        return result, means

    def respond(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._map("respond", x)

    def precondition(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        return self._map("precondition", residual)

    def inflow(self, x: Tensor) -> Tensor:
        return self._map("respond", x)[0]

    def cycle(self, residual: Tensor) -> Tensor:
        return self._map("precondition", residual)[0]

    def bound(self, residual: Tensor) -> Tensor:
        flows = pooled(self._arrays[0]).copy_(residual)
        means = flows.new_empty(self._problems, dtype=torch.float64)
        _call("bound", self._address, flows, means)
        return means


def _call(name: str, *arguments: Tensor | int) -> None:
    if native.call(f"network_{name}", *arguments):
        raise MemoryError("The multigrid has run out of memory. Crop the volume, or split it.")
