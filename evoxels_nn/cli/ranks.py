"""`simulate` and `measure` under torchrun: the ranks share one volume, and the first speaks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.link import link_of


def is_first() -> bool:
    return meshes.process_count() == 1 or int(os.environ.get("RANK", 0)) == 0


def mesh(device: str) -> Any:
    """None in one process."""
    if meshes.process_count() == 1:
        return None
    if ":" in device:
        raise ValueError("Each rank takes a GPU of its own. Pass --device cuda, with no number.")
    return meshes.whole_job(device)


@contextmanager
def only_the_first_speaks() -> Iterator[None]:
    if is_first():
        yield
        return
    with (
        open(os.devnull, "w", encoding="utf-8") as null,
        redirect_stdout(null),
        redirect_stderr(null),
    ):
        yield


@contextmanager
def together(device: str) -> Iterator[None]:
    """A block that all ranks finish, or in which all raise."""
    if (shared := mesh(device)) is None:
        yield
        return
    with link_of(meshes.members(shared)).together():
        yield
