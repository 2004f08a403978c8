"""The part of an array that a crop, a frame and a channel select."""

from evoxels_nn.fields.formats.stored import SPACE, Crop, Index, Refusal, Request
from evoxels_nn.fields.meaning.axes import Layout


def window(layout: Layout, request: Request) -> Index:
    shape, axes = layout.lazy.shape, layout.axes
    crops = iter(_crops(request.crop, layout.space))
    sizes = zip(shape, axes, strict=True)
    index = [next(crops) if axis in SPACE else slice(0, n, 1) for n, axis in sizes]
    if "C" not in axes and request.channel not in (None, 0, -1):
        raise Refusal(f"It has no channel {request.channel}, only one. Leave that option out.")
    for letter, name, chosen in (("T", "frame", request.frame), ("C", "channel", request.channel)):
        if chosen is not None and letter in axes:
            count = shape[axes.index(letter)]
            if not -count <= chosen < count:
                raise Refusal(f"It has no {name} {chosen}. Choose from 0 to {count - 1}.")
            index[axes.index(letter)] = slice(chosen % count, chosen % count + 1, 1)
    return tuple(index)


def _crops(crop: Crop | None, space: tuple[int, ...]) -> list[slice]:
    if crop is not None and len(crop) != len(space):
        raise Refusal(
            f"crop has {len(crop)} entries, but the image has shape {space}. "
            "Give one range per axis."
        )
    parts = []
    for axis, (n, part) in enumerate(zip(space, crop or [None] * len(space), strict=True)):
        part = part if isinstance(part, slice) else slice(*(part or (None,)))
        chosen = range(n)[part] if part.step != 0 else range(0)
        outside = any(abs(end or 0) > n for end in (part.start, part.stop))
        if not chosen or chosen.step < 0 or outside:
            raise Refusal(
                f"The crop {part.start}:{part.stop} is empty or reaches outside axis {axis}. "
                f"Choose a rising range within 0:{n}."
            )
        parts.append(slice(chosen.start, chosen.stop, chosen.step))
    return parts
