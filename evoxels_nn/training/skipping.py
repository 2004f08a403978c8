"""Leaves windows whose prediction has blown up out of a loss."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from evoxels_nn.errors import SampleWarning
from evoxels_nn.training.batches.windows import Batch

_LARGEST = 1e15  # a sum of larger squares would overflow float32


@contextmanager
def expecting_failures() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SampleWarning)  # they are counted instead
        yield


def without_failures(values: Tensor, batch: Batch) -> tuple[Tensor, Batch, Tensor]:
    """`values` and the batch as if nothing were observed in those windows, and which they are."""
    failed = ~(values.detach().abs() < _LARGEST).flatten(1).all(1)
    flags = failed.view(-1, *[1] * (values.ndim - 1))
    return torch.where(flags, 0.0, values), batch | {"mask": batch["mask"] & ~flags}, failed
