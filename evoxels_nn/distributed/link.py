"""The connections between the ranks that share a volume, and what happens when one of them fails.

They are our own and not the user's process group, so they can be closed. A rank that fails leaves
its error in the job's store, and hangs up. That wakes those who wait for it, and they do the same.
The next call connects anew.
"""

import builtins
import json
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist

from evoxels_nn import errors

_PATIENCE = timedelta(hours=2)  # for a rank that lives, but compiles or reads a slow file
_SECONDS_BETWEEN_LOOKS = 1.0
_SHARED = "_is_raised_on_all_ranks"


class Hangup(ConnectionError):
    """Another rank has closed its connections, or has died."""


class Link:
    """`ranks` are those of the job. All other numbers count places in that list."""

    def __init__(self, ranks: tuple[int, ...], store: Any) -> None:
        self.ranks, self.place = ranks, ranks.index(dist.get_rank())
        self.bytes_sent = 0
        self._store, self._generation = store, 0
        self._groups: dict[str, Any] = {}  # by the type of device
        self._serves_a_gpu = False

    def prepare_for(self, device: torch.device) -> None:
        """Keep backward passes in the caller's thread from now on.

        Torch gives each GPU a thread of its own. Timing would then decide in which order a rank
        hands over gradients, and the ranks would add up those of different parameters.
        """
        if device.type != "cpu" and len(self.ranks) > 1:
            self._serves_a_gpu = True
            torch.autograd.set_multithreading_enabled(False)

    def check_backward_has_one_thread(self) -> None:
        if self._serves_a_gpu and torch.autograd.is_multithreading_enabled():  # type: ignore[attr-defined]
            raise RuntimeError(
                "The ranks of a volume that is split over GPUs must sum their gradients in one "
                "order, which autograd's threads would leave to chance. Call backward() inside "
                "`with torch.autograd.set_multithreading_enabled(False):`."
            )

    def swap(self, outgoing: Sequence[Tensor], incoming: Sequence[Tensor]) -> None:
        """Send one contiguous tensor to each place, and fill one from each. Any may be empty."""
        self.bytes_sent += sum(piece.nbytes for piece in outgoing)
        kind = outgoing[0].device.type
        with self._talking(kind):
            if kind == "cuda":  # NCCL needs them in one batch
                options = dist.AllToAllOptions()  # type: ignore[attr-defined]
                self._groups[kind].alltoall(list(incoming), list(outgoing), options).wait()
            else:
                _swap_one_by_one(self._groups[kind], outgoing, incoming)

    def add_up(self, x: Tensor) -> Tensor:
        total = x.clone(memory_format=torch.contiguous_format)
        with self._talking(x.device.type):
            self._groups[x.device.type].allreduce([total]).wait()
        return total

    def barrier(self) -> None:
        self.add_up(torch.zeros(1, device="cpu"))

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that all ranks finish, or in which all raise."""
        self._connect("cpu")
        try:
            yield
            self.barrier()
        except BaseException as error:
            if getattr(error, _SHARED, False):
                raise
            if (shared := self._fail(error)) is error:
                raise
            raise shared from None

    @contextmanager
    def _talking(self, kind: str) -> Iterator[None]:
        self._connect(kind)
        try:
            yield
        except RuntimeError as error:
            traceback.clear_frames(error.__traceback__)  # they would keep the sockets open
            raise Hangup(
                f"A process that shares this volume has ended or hangs. See its log. ({error})"
            ) from None

    def _fail(self, error: BaseException) -> BaseException:
        """Tell the others, and return what to raise here."""
        with suppress(RuntimeError):  # the store may have ended with its process
            if not isinstance(error, Hangup):
                note = json.dumps([dist.get_rank(), type(error).__name__, str(error)])
                self._notes().compare_set("error", "", note)
                self._connect("cpu")  # the others may be waiting for that
            elif self._notes().check(["error"]):
                error = _as_error(*json.loads(self._notes().get("error")))
        if "cuda" in self._groups:
            self._groups["cuda"].abort()
        self._groups.clear()
        self._generation += 1
        setattr(error, _SHARED, True)
        return error

    def _notes(self) -> Any:
        return dist.PrefixStore(f"evoxels_nn/{self.ranks}/{self._generation}", self._store)

    def _connect(self, kind: str) -> None:
        if kind in self._groups:
            return
        store = dist.PrefixStore(kind, self._notes())
        arguments: Any = store, self.place, len(self.ranks), _PATIENCE
        if kind != "cuda":
            self._groups[kind] = dist.ProcessGroupGloo(*arguments)  # type: ignore[attr-defined]
            return
        group = self._groups[kind] = dist.ProcessGroupNCCL(*arguments)  # type: ignore[attr-defined]
        threading.Thread(target=self._watch, args=(group, self._notes()), daemon=True).start()

    def _watch(self, group: Any, notes: Any) -> None:
        """NCCL does not notice a hang-up: its kernels wait until they are aborted."""
        pause = threading.Event()
        with suppress(RuntimeError):
            while not notes.check(["error"]):
                pause.wait(_SECONDS_BETWEEN_LOOKS)
            group.abort()


def _swap_one_by_one(group: Any, outgoing: Sequence[Tensor], incoming: Sequence[Tensor]) -> None:
    """Finish with the ranks that remain before raising: Gloo waits on for a transfer cut short.

    There is no comprehension, since its closure would keep `group` open in an error's traceback.
    """
    works, failures = [], []
    for start, pieces in ((group.recv, incoming), (group.send, outgoing)):
        for place, piece in enumerate(pieces):
            if not piece.numel():
                continue
            try:
                works.append(start([piece], place, 0))
            except RuntimeError as error:
                failures.append(error)
    for work in works:
        try:
            work.wait()
        except RuntimeError as error:
            failures.append(error)
    if failures:
        raise failures[0]


def _as_error(rank: int, name: str, text: str) -> BaseException:
    kind = getattr(errors, name, None) or getattr(builtins, name, None)
    if isinstance(kind, type) and issubclass(kind, BaseException):
        with suppress(TypeError):
            return kind(f"On rank {rank}: {text}")
    return RuntimeError(f"On rank {rank}: {name}: {text}")


def link_of(ranks: Sequence[int]) -> Link:
    return _link_in(dist.group.WORLD, tuple(ranks))


@cache
def _link_in(world: Any, ranks: tuple[int, ...]) -> Link:
    return Link(ranks, world.get_group_store())
