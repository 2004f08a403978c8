"""What readers hand over, and the cropping, limits and axis handling that all formats share."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Crop = Sequence[slice | tuple[int | None, int | None] | None]
Index = tuple[slice, ...]


class Refusal(ValueError):
    """A reader's own diagnosis, as opposed to an error from the library that it calls."""


class Request(NamedTuple):
    """The options of `VoxelFields.load`."""

    dataset: str | None = None
    crop: Crop | None = None
    frame: int | None = None
    axes: str | None = None
    shape: Sequence[int] | None = None
    dtype: Any = None
    max_bytes: float = math.inf


class Contents(NamedTuple):
    arrays: dict[str, np.ndarray]
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    unit: str | None
    times: np.ndarray | None

    def as_series(self, name: str) -> np.ndarray:
        """A view of any field as `(time, channels, *space)`."""
        array = self.arrays[name]
        return array[(None,) * (len(self.shape) + 2 - array.ndim)]

    def is_series(self, name: str) -> bool:
        return self.arrays[name].ndim == len(self.shape) + 2


@dataclass
class LazyArray:
    """An array known from its header and not yet read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    axes: str | None = None  # letters from TCZYXS; by default all are space
    indivisible: int = 0  # how many values must be decoded at once, however small the crop


@dataclass
class Stored:
    arrays: dict[str, LazyArray] = field(default_factory=dict)
    spacing: Sequence[float] | None = None
    origin: Sequence[float] | None = None
    unit: str | None = None
    times: np.ndarray | None = None


def own_axes(rank: int, ndim: int) -> str:
    """The axes of a field in this project's own formats."""
    return "TC"[2 - (rank - ndim) :] + "ZYX"[-ndim:]


def check_version(version: int, newest: int) -> None:
    if version > newest:
        raise Refusal(
            f"It has format version {version}, and this release reads up to {newest}. "
            "Upgrade evoxels-nn."
        )


def choose(names: Iterable[str], wanted: str | None) -> str:
    """The one array that is meant, by its full name or the end of its path."""
    names = list(names)
    matches = names
    if wanted is not None:
        key = str(wanted).strip("/")
        matches = [n for n in names if n == key] or [n for n in names if n.endswith(f"/{key}")]
    if len(matches) == 1:
        return matches[0]
    if not names:
        raise Refusal("It holds no numeric array. Check that it is the right file.")
    cause = "It holds several datasets" if matches else f"It has no dataset {wanted!r}"
    raise Refusal(f"{cause}. Choose one with dataset= (--dataset): {', '.join(matches or names)}.")


def images_among(shapes: dict[str, tuple[int, ...]], wanted: str | None) -> list[str]:
    """Pass over the scalars and vectors that accompany an image, unless one is asked for."""
    images = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) >= 2]
    return images if images and wanted is None else list(shapes)


def realise(stored: Stored, request: Request) -> Contents:
    """Read the part of `stored` that `request` asks for."""
    layouts = {name: _axes(lazy, request.axes) for name, lazy in stored.arrays.items()}
    indices = {n: _index(stored.arrays[n].shape, axes, request) for n, axes in layouts.items()}
    _check_size(stored, indices, request.max_bytes)
    arrays, times = {}, stored.times
    for name, axes in layouts.items():
        array = _arrange(stored.arrays[name].read(indices[name]), axes)
        if "T" in axes:
            frames = indices[name][axes.index("T")]
            count = stored.arrays[name].shape[axes.index("T")]
            times = (np.arange(float(count)) if stored.times is None else stored.times)[frames]
            if request.frame is not None:
                array = array[0, 0] if array.shape[1] == 1 else array[0]
        arrays[name] = array
    window = [part for part, axis in zip(indices[name], axes, strict=True) if axis in "ZYX"]
    ndim = len(window)
    sizes, corner = _last(stored.spacing, ndim, 1.0), _last(stored.origin, ndim, 0.0)
    if not all(0 < h < math.inf for h in sizes):
        warnings.warn(f"The file's voxel size {sizes} is unusable, so 1 is taken.", stacklevel=2)
        sizes, stored.unit = [1.0] * ndim, None
    return Contents(
        arrays,
        array.shape[-ndim:],
        tuple(h * part.step for h, part in zip(sizes, window, strict=True)),
        tuple(x + h * part.start for x, h, part in zip(corner, sizes, window, strict=True)),
        stored.unit,
        times,
    )


def _last(values: Sequence[float] | None, count: int, default: float) -> list[float]:
    return ([default] * count + [float(v) for v in ([] if values is None else values)])[-count:]


def _axes(lazy: LazyArray, given: str | None) -> str:
    if lazy.dtype.kind not in "biuf":
        raise Refusal(f"It holds {lazy.dtype} values, not real numbers. Save a numeric array.")
    rank = len(lazy.shape)
    if not rank or 0 in lazy.shape:
        raise Refusal(f"Its array is empty, with shape {lazy.shape}. Export it again.")
    axes = given.upper() if given else lazy.axes
    if axes is None and (rank <= 3 or (rank == 4 and lazy.shape[-1] in (1, 3, 4))):
        axes = "ZYXS" if rank == 4 else "ZYX"[-rank:]
    if axes is None or len(axes) != rank or len(set(axes) & set("TCZYXS")) != rank:
        raise Refusal(
            f"Its array has shape {lazy.shape}, and the meaning of the axes is unclear. Name each "
            "with axes= (--axes), from T (time), C (channel), Z, Y, X and S (colour): say, TZYX."
        )
    if not set(axes) & set("ZYX"):
        raise Refusal(f"axes={axes!r} has no space axis. Use Z, Y and X for those.")
    return axes


def _index(shape: tuple[int, ...], axes: str, request: Request) -> Index:
    index = [slice(0, n, 1) for n in shape]
    space = [i for i, axis in enumerate(axes) if axis in "ZYX"]
    if request.crop is not None:
        if len(request.crop) != len(space):
            raise Refusal(
                f"crop has {len(request.crop)} entries, but the image has shape "
                f"{tuple(shape[i] for i in space)}. Give one range per axis."
            )
        for axis, (i, part) in enumerate(zip(space, request.crop, strict=True)):
            part = part if isinstance(part, slice) else slice(*(part or (None,)))
            chosen = range(shape[i])[part]
            outside = any(abs(end or 0) > shape[i] for end in (part.start, part.stop))
            if not chosen or chosen.step < 0 or outside:
                raise Refusal(
                    f"The crop {part.start}:{part.stop} is empty or reaches outside axis {axis}. "
                    f"Choose a rising range within 0:{shape[i]}."
                )
            index[i] = slice(chosen.start, chosen.stop, chosen.step)
    if request.frame is not None and "T" in axes:
        count = shape[axes.index("T")]
        if not -count <= request.frame < count:
            raise Refusal(f"It has no frame {request.frame}. Choose from 0 to {count - 1}.")
        index[axes.index("T")] = slice(request.frame % count, request.frame % count + 1, 1)
    return tuple(index)


def _check_size(stored: Stored, indices: dict[str, Index], max_bytes: float) -> None:
    needed = 0
    for name, lazy in stored.arrays.items():
        count = math.prod(len(range(s.start, s.stop, s.step)) for s in indices[name])
        needed += max(count, lazy.indivisible) * lazy.dtype.itemsize
    if needed > max_bytes:
        raise Refusal(
            f"It declares {needed / 2**30:.3g} GiB (shape {lazy.shape}), over the limit of "
            f"{max_bytes / 2**30:.3g} GiB. Crop it, or raise max_bytes= (--max-gb)."
        )


def _arrange(array: np.ndarray, axes: str) -> np.ndarray:
    """Drop colour, put time and channels first, and make the array plain, native and writable."""
    if "S" in axes:
        colours = np.moveaxis(array, axes.index("S"), 0)
        if len(colours) > 2 and not all(np.array_equal(colours[0], c) for c in colours[1:3]):
            raise Refusal(
                "It is a colour image, so its labels are ambiguous. Save it as grey or indexed, "
                "or if that axis is not colour, name all axes with axes= (--axes): say, ZYX."
            )
        array, axes = colours[0], axes.replace("S", "")
    if "T" in axes and "C" not in axes:
        array, axes = array[None], "C" + axes
    order = sorted(range(len(axes)), key=lambda i: {"T": 0, "C": 1}.get(axes[i], 2))
    dtype = np.dtype(np.uint8) if array.dtype == bool else array.dtype.newbyteorder("=")
    return np.require(array.transpose(order), dtype, ["C", "W", "O", "E"])
