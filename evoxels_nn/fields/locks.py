"""Keeps two runs from writing to one place. The system frees the lock of a run that is killed."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from evoxels_nn.errors import warn_of_assumption
from evoxels_nn.fields.atomic import explained

_NAME = ".evoxels-nn.lock"


@contextmanager
def locked(place: str | Path, is_folder: bool = True) -> Iterator[None]:
    """Hold a folder or a file for this block. A thread may hold it again within the block."""
    place = Path(place).expanduser().resolve()
    path = place / _NAME if is_folder else place.with_name(f".{place.name[:200]}.lock")
    new_folders = [folder for folder in path.parents if not folder.exists()]
    lock = FileLock(path, timeout=0, is_singleton=True)
    with explained(place, "Nothing was computed."):
        path.parent.mkdir(parents=True, exist_ok=True)
        is_free = _acquire(lock, place)
    if not is_free:
        raise FileExistsError(
            f"Another run is writing to {place}. Wait for it or stop it, or choose another place."
        )
    try:
        yield
    finally:
        _release(lock)
        with suppress(OSError):  # which is what a folder with results gives
            for folder in new_folders:
                folder.rmdir()


def _acquire(lock: FileLock, place: Path) -> bool:
    try:
        lock.acquire()
        while not os.path.exists(lock.lock_file) and lock.lock_counter == 1:
            lock.release()  # its holder has removed it just as we opened it
            lock.acquire()
    except Timeout:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        warn_of_assumption(
            f"The file system of {place} has no locks. See to it that no other run writes there."
        )
    return True


def _release(lock: FileLock) -> None:
    """The file goes while it is still held, or it might be that of the next run."""
    if lock.lock_counter == 1:
        with suppress(OSError):  # on Windows it is open, and filelock removes it
            os.unlink(lock.lock_file)
    lock.release()
