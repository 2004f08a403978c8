"""The one place that turns what a file states into fields, and lists what it had to assume."""

import math

import numpy as np

from evoxels_nn.fields.formats.pictures.palettes import from_samples
from evoxels_nn.fields.formats.stored import SPACE, Contents, Indexed, Refusal, Request, Stored
from evoxels_nn.fields.meaning import axes, colours, scale
from evoxels_nn.fields.meaning.axes import Layout
from evoxels_nn.fields.meaning.window import window


def realise(stored: Stored, request: Request) -> tuple[Contents, list[str]]:
    """The part of `stored` that `request` asks for, and a sentence for each assumption."""
    assumed: list[str] = []
    layouts = {
        name: axes.decide(lazy, stored, request.axes, assumed)
        for name, lazy in stored.arrays.items()
    }
    parts = {name: window(layout, request) for name, layout in layouts.items()}
    first = next(iter(layouts))
    if len({layout.space for layout in layouts.values()}) > 1:
        raise Refusal(f"Its arrays lie on different grids. Choose with dataset=: {list(layouts)}.")
    cut = [part for part, a in zip(parts[first], layouts[first].axes, strict=True) if a in SPACE]
    spacing, origin, unit = scale.decide(stored, layouts[first], cut, request, assumed)
    size = _check_size(layouts, parts, request.max_bytes)
    arrays, times, legend = {}, stored.times, None
    for name, layout in layouts.items():
        try:
            array, order, legend = _read(layout, parts[name], assumed)
        except MemoryError:
            raise MemoryError(f"Reading it needs {size / 2**30:.3g} GiB") from None
        if layout.may_be_picture:
            axes.check_not_a_picture(array, assumed)
        if "T" in order:
            times = _times(stored, layout, request, assumed)[parts[name][layout.axes.index("T")]]
        printable = "".join(sign if sign.isprintable() else "_" for sign in name) or "image"
        array = arrays[printable] = _chosen(array, order, request)
    shape = array.shape[-len(cut) :]
    contents = Contents(arrays, shape, spacing, origin, unit, times, layouts[first].names, legend)
    return contents, list(dict.fromkeys([*stored.doubts, *assumed]))


def selected(stored: Stored, request: Request) -> list[range]:
    """The cells that `realise` would read along each space axis."""
    layout = axes.decide(next(iter(stored.arrays.values())), stored, request.axes, [])
    parts = zip(window(layout, request), layout.axes, strict=True)
    return [range(part.start, part.stop, part.step) for part, a in parts if a in SPACE]


def _check_size(layouts: dict[str, Layout], parts: dict[str, tuple], max_bytes: float) -> int:
    needed = 0
    for name, (lazy, *_) in layouts.items():
        needed += max(math.prod(lazy.size_of(parts[name])), lazy.indivisible) * lazy.dtype.itemsize
    if needed > max_bytes:
        raise Refusal(
            f"It declares {needed / 2**30:.3g} GiB (shape {lazy.shape}), over the limit of "
            f"{max_bytes / 2**30:.3g} GiB. Crop it, or raise max_bytes= (--max-gb)."
        )
    return needed


def _read(
    layout: Layout, part: tuple[slice, ...], assumed: list[str]
) -> tuple[np.ndarray, str, dict[int, str] | None]:
    """Labels in place of colours, time and channels first, as a plain and writable array."""
    values, order, legend = layout.lazy.read(part), layout.axes.replace("S", ""), None
    if "S" in layout.axes:
        samples = values.codes if isinstance(values, Indexed) else values
        values = from_samples(np.moveaxis(samples, layout.axes.index("S"), -1))
    if isinstance(values, Indexed):
        values, legend = colours.to_labels(values, assumed)
    if "T" in order and "C" not in order:
        values, order = values[None], "C" + order
    moved = sorted(range(len(order)), key=lambda i: {"T": 0, "C": 1}.get(order[i], 2))
    dtype = np.dtype(np.uint8) if values.dtype == bool else values.dtype.newbyteorder("=")
    return np.require(values.transpose(moved), dtype, ["C", "W", "O", "E"]), order, legend


def _chosen(array: np.ndarray, order: str, request: Request) -> np.ndarray:
    """Drop the axes from which one entry was chosen."""
    if "T" not in order:
        return array[0] if "C" in order and request.channel is not None else array
    if request.frame is None:
        return array
    return array[0, 0] if array.shape[1] == 1 else array[0]


def _times(stored: Stored, layout: Layout, request: Request, assumed: list[str]) -> np.ndarray:
    count = layout.lazy.shape[layout.axes.index("T")]
    if stored.times is not None and len(stored.times) >= count:
        return stored.times
    is_known = stored.interval is not None and 0 < stored.interval < math.inf
    if not (is_known or stored.is_ours or request.axes) and request.frame is None:
        assumed.append("It gives no time between frames, so they are taken to be 1 apart.")
    return np.arange(float(count)) * (stored.interval if is_known else 1)  # type: ignore[operator]
