"""A data loader that stays on the host."""

from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

from evoxels_nn.backend.devices import on_host


class HostLoader(DataLoader[Any]):
    """Torch's own loader and samplers fail if the default device is a GPU."""

    def __iter__(self) -> Any:
        if torch.get_default_device().type == "cpu":
            return super().__iter__()
        with on_host():
            return _drawn_on_host(super().__iter__())


def _drawn_on_host(batches: Iterator[Any]) -> Iterator[Any]:
    while True:
        with on_host():
            batch = next(batches, None)
        if batch is None:
            return
        yield batch
