"""The values behind a header: plain, compressed or as text. A crop never holds the whole."""

import bz2
import math
import mmap
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np

from evoxels_nn.fields.formats.stored import Index, LazyArray, Refusal, cut_short

Bytes = bytes | mmap.mmap
Shape = tuple[int, ...]
_CHUNK = 2**20  # bytes
_SLAB = 2**22  # values
_views: ContextVar[WeakSet[mmap.mmap]] = ContextVar("views")


@contextmanager
def views_closed() -> Iterator[None]:
    """Let go of the files that this block maps. Windows could not replace them otherwise."""
    views: WeakSet[mmap.mmap] = WeakSet()
    token = _views.set(views)
    try:
        yield
    finally:
        _views.reset(token)
        for view in list(views):
            with suppress(BufferError):  # the traceback of an error may still hold an array of it
                view.close()


def view_of(path: Path) -> Bytes:
    """The file's bytes, read on demand."""
    if not path.is_file():
        raise Refusal(f"Its data file {path} is missing. Put it back beside the header.")
    if not path.stat().st_size:
        return b""
    with path.open("rb") as file:
        view = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    _views.get(WeakSet()).add(view)
    return view


def counts(words: Iterable[Any], what: str) -> Shape:
    numbers = tuple(int(word) for word in words)
    if not 1 <= len(numbers) <= 7 or min(numbers) < 1 or math.prod(numbers) >= 2**60:
        raise cut_short(f"its header gives {what} as {numbers[:8]}")
    return numbers


def known(table: dict[str, Any], key: Any, what: str) -> Any:
    if key not in table:
        raise Refusal(f"Its {what} {str(key)[:40]!r} is not one of {', '.join(table)}. Convert it.")
    return table[key]


def plain(data: Bytes, offset: int, shape: Shape, dtype: np.dtype, axes: str | None) -> LazyArray:
    count = math.prod(shape)
    if not 0 <= offset <= len(data) - count * dtype.itemsize:
        raise cut_short(f"{len(data)} bytes are too few for the shape {shape} of {dtype}")

    def read(index: Index) -> np.ndarray:
        return np.frombuffer(data, dtype, count, offset).reshape(shape)[index]

    return LazyArray(shape, dtype, read, axes)


def streamed(
    chunks: Callable[[], Iterator[bytes]], shape: Shape, dtype: np.dtype, axes: str | None
) -> LazyArray:
    """Decodes slab by slab, and always to the end, where a checksum or a cut would show."""
    split = next((i for i in range(len(shape)) if math.prod(shape[i:]) <= _SLAB), len(shape) - 1)

    def read(index: Index) -> np.ndarray:
        result = np.empty(lazy.size_of(index), dtype)
        kept = [range(n)[part] for n, part in zip(shape[:split], index, strict=False)]
        size, count = lazy.indivisible * dtype.itemsize, math.prod(shape[:split])
        for number, slab in enumerate(_slabs(chunks(), size, count)):
            place = [int(i) for i in np.unravel_index(number, shape[:split])] if split else []
            if all(i in own for i, own in zip(place, kept, strict=True)):
                target = tuple(own.index(i) for i, own in zip(place, kept, strict=True))
                result[target] = np.frombuffer(slab, dtype).reshape(shape[split:])[index[split:]]
        return result

    lazy = LazyArray(shape, dtype, read, axes, math.prod(shape[split:]))
    return lazy


def of_file(path: Path, offset: int, shape: Shape, dtype: np.dtype, axes: str) -> LazyArray:
    """In a .gz file, the header is compressed too, and `offset` counts decoded bytes."""
    data = view_of(path)
    if path.suffix.lower() == ".gz":
        return streamed(lambda: inflated(data, 0, offset), shape, dtype, axes)
    return plain(data, offset, shape, dtype, axes)


def _slabs(chunks: Iterator[bytes], size: int, count: int) -> Iterator[bytearray]:
    pending, received = bytearray(), 0
    for chunk in chunks:
        pending += chunk
        received += len(chunk)
        if received > size * count:
            raise cut_short(f"it holds more than the {size * count} bytes that its header declares")
        while len(pending) >= size:
            yield pending[:size]
            del pending[:size]
    if received < size * count:
        raise cut_short(f"its data end after {received} of {size * count} bytes")


def inflated(data: Bytes, offset: int, skip: int = 0) -> Iterator[bytes]:
    """The zlib, gzip or bzip2 stream at `offset`, without its first `skip` bytes."""
    while True:
        is_bzip2 = data[offset : offset + 3] == b"BZh"
        decoder: Any = bz2.BZ2Decompressor() if is_bzip2 else zlib.decompressobj(wbits=47)
        has_more = False
        while not decoder.eof:
            source = getattr(decoder, "unconsumed_tail", b"")
            if not (source or has_more):
                source = data[offset : offset + _CHUNK]
                offset += len(source)
                if not source:
                    raise cut_short("its compressed data end early")
            chunk = decoder.decompress(source, _CHUNK)
            has_more = len(chunk) == _CHUNK
            yield chunk[skip:]
            skip = max(skip - len(chunk), 0)
        offset -= len(decoder.unused_data)
        if not data[offset : offset + 3].startswith((b"\x1f\x8b", b"BZh")):  # written in parallel
            return


def words(data: Bytes, offset: int, count: int) -> Iterator[tuple[list[bytes], int]]:
    """`count` words of text in batches, each with the offset at which it ends."""
    while count:
        chunk = data[offset : offset + _CHUNK]
        whole = chunk[: max(chunk.rfind(gap) for gap in b" \t\r\n") + 1]
        if not whole:  # a last number without a line break may have lost digits
            raise cut_short(f"{count} numbers are missing, or the line break after the last")
        batch = whole.split(None, min(count, _CHUNK))
        offset += len(whole) - (len(batch.pop()) if len(batch) > count else 0)
        count -= len(batch)
        yield batch, offset


def end_of_words(data: Bytes, offset: int, count: int) -> int:
    return max((end for _, end in words(data, offset, count)), default=offset)


def text(data: Bytes, offset: int, shape: Shape, dtype: np.dtype, axes: str | None) -> LazyArray:
    def chunks() -> Iterator[bytes]:
        for batch, _ in words(data, offset, math.prod(shape)):
            yield _parsed(batch, dtype).tobytes()

    return streamed(chunks, shape, dtype, axes)


def _parsed(batch: Sequence[bytes], dtype: np.dtype) -> np.ndarray:
    try:
        return np.array(list(map(float if dtype.kind == "f" else int, batch)), dtype)
    except (ValueError, OverflowError) as error:
        raise cut_short(f"a value is no {dtype.name} ({str(error)[:80]})") from None
