"""Which axes of an array are space, time, channels and colour."""

from typing import NamedTuple

import numpy as np

from evoxels_nn.fields.formats.stored import SPACE, LazyArray, Refusal, Stored, with_names

_HOW = "with axes= (--axes)"


class Layout(NamedTuple):
    lazy: LazyArray
    axes: str  # letters from TCZYXS
    keys: str  # under which the file lists the size of each space axis
    names: str | None  # of the space axes, if the file or the user gives them
    may_be_picture: bool = False

    @property
    def space(self) -> tuple[int, ...]:
        return tuple(n for n, a in zip(self.lazy.shape, self.axes, strict=True) if a in SPACE)


def decide(lazy: LazyArray, stored: Stored, given: str | None, assumed: list[str]) -> Layout:
    if lazy.dtype.kind not in "biuf":
        raise Refusal(f"It holds {lazy.dtype} values, not real numbers. Save a numeric array.")
    if not lazy.shape or min(lazy.shape) < 1:
        raise Refusal(f"Its array is empty, with shape {lazy.shape}. Export it again.")
    if not stored.is_ours and len(given or "") != len(lazy.shape):
        lazy = _without_padding(lazy, stored.padding)
    stated = given.upper() if given else _stated_or_usual(lazy, assumed)
    axes, rank = with_names(stated), len(lazy.shape)
    if len(axes) != rank or len(set(axes) & set("TCZYXS")) != rank:
        raise Refusal(
            f"Its array has shape {lazy.shape}, and the meaning of the axes is unclear. Name each "
            f"{_HOW}, from T (time), C (channel), Z, Y, X and S (colour): say, TZYX."
        )
    space = "".join(axis for axis in axes if axis in SPACE)
    if not space:
        raise Refusal(f"Its axes {axes} include no space axis. Name those Z, Y and X {_HOW}.")
    names = space.lower() if set(stated) & set(SPACE) else None
    is_thin = rank == 3 and lazy.shape[2] in (3, 4) and min(lazy.shape[:2]) > 4
    return Layout(lazy, axes, _keys(lazy, axes), names, is_thin and not (given or lazy.axes))


def _without_padding(lazy: LazyArray, padding: str) -> LazyArray:
    axes = lazy.axes or ""
    kept = [i for i, axis in enumerate(axes) if lazy.shape[i] > 1 or axis not in padding]
    if len(kept) == len(axes) or not any(axes[i] in "ZYX?" for i in kept):
        return lazy
    return lazy.reshaped([lazy.shape[i] for i in kept], "".join(axes[i] for i in kept))


def _stated_or_usual(lazy: LazyArray, assumed: list[str]) -> str:
    rank = len(lazy.shape)
    if lazy.axes is None:
        return "???S" if rank == 4 and lazy.shape[-1] in (1, 3, 4) else "?" * rank
    if not lazy.axes[0].islower():
        return lazy.axes
    kind = {"c": "channels", "s": "colour planes"}[lazy.axes[0]]
    assumed.append(
        f"It calls its {lazy.shape[0]} pages {kind}, as its writer does with unnamed axes, so they "
        f"are taken as slices. If they are {kind}, say {lazy.axes.upper()} {_HOW}."
    )
    return "?" + lazy.axes[1:]


def _keys(lazy: LazyArray, axes: str) -> str:
    """A size stays with its axis, whatever the user calls that."""
    own = lazy.axes or "?" * len(axes)
    space = "".join(o if o in SPACE else "?" for o, a in zip(own, axes, strict=True) if a in SPACE)
    return with_names(space)


def check_not_a_picture(array: np.ndarray, assumed: list[str]) -> None:
    """For `(rows, columns, 3 or 4)` from a format that does not name its axes."""
    remedy = f"Say YXS for a picture, or ZYX for a volume, {_HOW}."
    if array.dtype == np.uint8 and array.max() > 127:
        raise Refusal(f"Its shape {array.shape} may be a colour image or a thin volume. {remedy}")
    assumed.append(f"Its last axis is taken as space, and could be colour. {remedy}")
