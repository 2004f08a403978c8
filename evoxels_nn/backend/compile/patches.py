"""Every change that we make to torch itself. `EVOXELS_NN_PATCHES=0` turns them all off.

Each holds only within a block of ours. `make benchmark ARGS=patches` measures their gains, and
docs/backends.md lists them. One that gains under 15% goes.
"""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from evoxels_nn.backend.buffers import adopt
from evoxels_nn.backend.compile import rolls
from evoxels_nn.backend.hooks import find
from evoxels_nn.inputs import check_choice

given_up: set[str] = set()  # the names of those that have failed in this process


@dataclass(frozen=True)
class Patch:
    name: str
    versions: tuple[str, str | None]  # the first and the last of torch on which it was tested
    works: Callable[[], bool]  # whether this torch and machine have what it needs
    apply: Callable[[], AbstractContextManager[Any]]

    @property
    def is_active(self) -> bool:
        switch = os.environ.get("EVOXELS_NN_PATCHES") or "1"
        check_choice("EVOXELS_NN_PATCHES", switch, ("0", "1"))
        first, last = self.versions
        is_tested = _minor(first) <= _minor(torch.__version__) <= _minor(last or torch.__version__)
        return switch == "1" and is_tested and self.name not in given_up and self.works()

    def applied(self) -> AbstractContextManager[Any]:
        return self.apply() if self.is_active else nullcontext()

    @contextmanager
    def trying_without(self) -> Iterator[None]:
        """Give it up for good if the block succeeds, since then it was what failed."""
        given_up.add(self.name)
        try:
            yield
        except BaseException:
            given_up.remove(self.name)
            raise


def _minor(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


class _PooledAllocator:
    def __init__(self, allocate: Callable[..., Tensor]) -> None:
        self._allocate = allocate

    def __call__(self, *layout: Any) -> Tensor:
        return adopt(self._allocate(*layout))


def _guards() -> Any:
    return find("torch._C._dynamo", "guards")


def _lend_allocator() -> AbstractContextManager[Any]:
    """Inductor's generated modules look up their allocator once, on loading."""
    original = _guards()._empty_strided_cpu
    if isinstance(original, _PooledAllocator):
        return nullcontext()
    return mock.patch.object(_guards(), "_empty_strided_cpu", _PooledAllocator(original))


_DONATIONS = "torch._functorch._aot_autograd.graph_compile", "collect_bw_donated_buffer_idxs"

ROLLED_LOADS = Patch("rolled loads", ("2.9", "2.16"), rolls.is_supported, rolls.vectorised_rolls)
POOLED_ALLOCATOR = Patch(
    "pooled allocator",
    ("2.9", "2.16"),
    lambda: hasattr(_guards(), "_empty_strided_cpu"),
    _lend_allocator,
)
# A backward pass that may overwrite what was saved for it refuses `retain_graph=True`. Torch's own
# switch, `donated_buffer`, works only if it is off for the whole process.
DONATED_BUFFERS = Patch(
    "donated buffers",
    ("2.9", None),
    lambda: bool(find(*_DONATIONS)),
    lambda: mock.patch(".".join(_DONATIONS), return_value=[]),
)
PATCHES = (ROLLED_LOADS, POOLED_ALLOCATOR, DONATED_BUFFERS)
# It changes nothing in torch, but relies as much on the form of generated code.
STORED_KERNELS = Patch(
    "stored kernels", ("2.9", "2.16"), lambda: sys.platform == "linux", nullcontext
)


def active_names() -> list[str]:
    return [patch.name for patch in PATCHES if patch.is_active]
