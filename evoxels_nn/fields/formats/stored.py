"""What a reader hands over: all that its file states, and no guess. `meaning` does the guessing."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Crop = Sequence[slice | tuple[int | None, int | None] | None]
Index = tuple[slice, ...]
SPACE = "ZYX"


class Refusal(ValueError):
    """A reader's own diagnosis, as opposed to an error from the library that it calls."""


def cut_short(detail: str) -> Refusal:
    return Refusal(f"It is truncated or damaged: {detail}. Copy or export it again.")


class Request(NamedTuple):
    """The options of `VoxelFields.load`."""

    dataset: str | None = None
    crop: Crop | None = None
    frame: int | None = None
    axes: str | None = None
    shape: Sequence[int] | None = None
    dtype: Any = None
    max_bytes: float = math.inf
    channel: int | None = None
    spacing: float | Sequence[float] | None = None
    unit: str | None = None


class Contents(NamedTuple):
    arrays: dict[str, np.ndarray]
    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    unit: str | None
    times: np.ndarray | None
    axes: str | None = None  # such as "zyx", where that is known
    colours: dict[int, str] | None = None  # of the labels of a picture
    vectors: tuple[str, ...] = ()  # the fields whose channels point along the space axes

    def as_series(self, name: str) -> np.ndarray:
        """A view of any field as `(time, channels, *space)`."""
        array = self.arrays[name]
        return array[(None,) * (len(self.shape) + 2 - array.ndim)]

    def only_image(self, kind: str) -> tuple[str, np.ndarray]:
        """The name and the values, for a `kind` of file that holds no more."""
        if len(self.arrays) != 1 or len(self.shape) == 1:
            raise ValueError(
                f"{kind} holds one 2D or 3D field, and there are {list(self.arrays)} of shape "
                f"{self.shape}. Save as .h5, or put the one field in a VoxelFields of its own."
            )
        return next(iter(self.arrays.items()))

    def is_series(self, name: str) -> bool:
        return self.arrays[name].ndim == len(self.shape) + 2


class Indexed(NamedTuple):
    """Pixels that point into palettes. Each palette serves an equal share of `codes`, in order."""

    codes: np.ndarray
    palettes: list[np.ndarray | None]  # rows of RGBA; None where the codes are grey values
    is_stored: bool  # whether the file itself holds these codes


@dataclass
class LazyArray:
    """An array known from its header and not yet read.

    `axes` has a letter for each: T (time), C (channel), Z, Y, X, S (colour), or ? for a space axis
    without a name. A small c or s is a label that the file's writer also gives to unnamed axes.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], Any]  # gives an array, or `Indexed`
    axes: str | None = None
    indivisible: int = 0  # how many values must be decoded at once, however small the crop

    def size_of(self, index: Index) -> tuple[int, ...]:
        return tuple(len(range(n)[part]) for n, part in zip(self.shape, index, strict=True))

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], dtype: Any) -> "LazyArray":
        """With `function` applied to each value."""
        return replace(self, dtype=np.dtype(dtype), read=lambda index: function(self.read(index)))

    def reshaped(self, shape: Sequence[int], axes: str | None) -> "LazyArray":
        """The same values, with axes of length 1 added or dropped."""
        result = replace(self, shape=tuple(shape), axes=axes)

        def read(index: Index) -> Any:
            parts = (part for part, n in zip(index, shape, strict=True) if n > 1)
            values = self.read(tuple(next(parts) if n > 1 else slice(0, 1, 1) for n in self.shape))
            if isinstance(values, Indexed):
                return values._replace(codes=values.codes.reshape(result.size_of(index)))
            return values.reshape(result.size_of(index))

        result.read = read
        return result


@dataclass
class Stored:
    """`spacing` and `origin` go by axis letter, or else are lists in an order that is unstated."""

    arrays: dict[str, LazyArray] = field(default_factory=dict)
    spacing: dict[str, float] | Sequence[float] = field(default_factory=dict)
    origin: dict[str, float] | Sequence[float] = field(default_factory=dict)
    unit: str | None = None
    times: np.ndarray | None = None
    interval: float | None = None  # between frames
    units: dict[str, str | None] = field(default_factory=dict)  # of axes that have their own
    origin_is_centre: bool = False  # of the first voxel, and not its low corner
    padding: str = "TC"  # the axes that the format writes even for a length of 1
    is_vector: dict[str, bool] = field(default_factory=dict)  # by array, where the file tells
    is_white_zero: bool = False  # in a picture
    is_ours: bool = False  # then nothing is in doubt
    doubts: list[str] = field(default_factory=list)  # sentences for the warning
    scale_doubts: list[str] = field(default_factory=list)  # likewise, unless a spacing is given
    files: list[Path] = field(default_factory=list)  # all others that it reads


def with_names(axes: str) -> str:
    """Space axes without a name get the last letters of ZYX that are free."""
    free = [letter for letter in SPACE if letter not in axes]
    return "".join(free.pop() if a == "?" and free else a for a in axes[::-1])[::-1]


def by_letter(xyz: Iterable[Any]) -> dict[str, float]:
    return {letter: decimal(value) for letter, value in zip("XYZ", xyz, strict=False)}


def decimal(value: Any) -> float:
    """The number as it was typed: 0.4 in float32 is not 0.4000000059."""
    single = np.float32(value) if abs(float(value)) < 1e38 else None
    return float(str(single)) if single is not None and float(single) == value else float(value)


def own_axes(rank: int, ndim: int, names: str | None = None) -> str:
    """The axes of a field in this project's own formats."""
    return "TC"[2 - (rank - ndim) :] + (names.upper() if names else "?" * ndim)


def check_version(version: int, newest: int) -> None:
    if version > newest:
        raise Refusal(
            f"It has format version {version}, and this release reads up to {newest}. "
            "Upgrade evoxels-nn."
        )


def optional(module: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the module {module}, from the extra evoxels-nn[formats]. In a clone "
            'of the project, run pip install ".[formats]".'
        ) from error


def choose(names: Iterable[str], wanted: str | None) -> str:
    """The one array that is meant, by its full name or the end of its path."""
    names = list(names)
    matches = names
    if wanted is not None:
        key = str(wanted).strip("/")
        matches = [n for n in names if n in (key, wanted)]
        matches = matches or [n for n in names if n.endswith(f"/{key}")]
    if len(matches) == 1:
        return matches[0]
    if not names:
        raise Refusal("It holds no numeric array. Check that it is the right file.")
    cause = "It holds several datasets" if matches else f"It has no dataset {wanted!r}"
    raise Refusal(f"{cause}. Choose one with dataset= (--dataset): {', '.join(matches or names)}.")


def narrowed(arrays: dict[str, Any], wanted: str | None) -> dict[str, Any]:
    """For fields that share a grid: all of them, unless one is asked for."""
    if arrays and wanted is None:
        return arrays
    name = choose(arrays, wanted)
    return {name: arrays[name]}


def is_image(shape: Sequence[int]) -> bool:
    return sum(n > 1 for n in shape) >= 2


def images_among(shapes: dict[str, tuple[int, ...]], wanted: str | None) -> list[str]:
    """Pass over the scalars and vectors that accompany an image, unless one is asked for."""
    images = [name for name, shape in shapes.items() if is_image(shape)]
    return images if images and wanted is None else list(shapes)
