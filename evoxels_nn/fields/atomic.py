"""Writes that leave either the old file or the whole new one."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)  # NumPy gives no number


class WriteError(OSError):
    """Says which file could not be written, and what to do."""

    def __str__(self) -> str:
        return str(self.strerror)


@contextmanager
def explained(
    path: Path, state: str = "Any earlier file of that name is intact."
) -> Iterator[None]:
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        is_full = error.errno in _NO_ROOM
        remedy = "Free some disk space, or choose" if is_full else "Choose"
        text = f"Cannot write {path}: {error.strerror or error}. {state} {remedy} another place."
        # PermissionError and its like stay what they are.
        raise (WriteError(error.errno, text) if is_full else type(error)(text)) from error


def _refuse_special(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise FileExistsError(errno.EEXIST, "It is a folder or a device")


def _beside(path: Path, state: str) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}.{state}{path.suffix}")


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it if the block succeeds."""
    path = Path(path).expanduser()
    scratch = _beside(path, "partial")
    with explained(path):
        _refuse_special(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Likewise for a folder. No one step replaces it, so the old one first moves aside."""
    path = path.resolve()
    scratch, old = _beside(path, "partial"), _beside(path, "old")
    with explained(path):
        try:
            scratch.mkdir(parents=True)
            yield scratch
            if path.exists():
                path.rename(old)
            scratch.rename(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)
            for folder in (scratch, old):
                shutil.rmtree(folder, ignore_errors=True)


def write_text(path: str | Path, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def check_writable(path: str | Path, size: int = 0) -> None:
    """Raise now what writing `size` bytes to the file `path` would raise later."""
    path = Path(path).expanduser().absolute()
    with explained(path, "Nothing was computed."):
        _refuse_special(path)
        folder = next(parent for parent in path.parents if parent.exists())
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(b"\0")
        if size > (free := shutil.disk_usage(folder).free):
            raise OSError(
                errno.ENOSPC, f"It needs {size / 1e9:.3g} GB, and {free / 1e9:.3g} are free"
            )
