"""The voxel size, the origin and their unit."""

import math
from collections.abc import Sequence

from evoxels_nn.fields.formats.stored import Refusal, Request, Stored
from evoxels_nn.fields.meaning.axes import Layout
from evoxels_nn.fields.units import convert, metres
from evoxels_nn.inputs import per_axis

_REMEDY = "Give spacing= (--spacing) if that is wrong."
Lengths = tuple[float, ...]


def decide(
    stored: Stored, layout: Layout, cut: list[slice], request: Request, assumed: list[str]
) -> tuple[Lengths, Lengths, str | None]:
    """The spacing, the low corner and the unit of the part `cut`."""
    doubts = list(stored.scale_doubts)
    sizes, unit = _sizes(stored, layout, doubts)
    corner = [x if x and math.isfinite(x) else 0.0 for x in _stated(stored.origin, stored, layout)]
    skipped = [part.start - 0.5 * stored.origin_is_centre for part in cut]
    origin = [x + h * n for x, h, n in zip(corner, sizes, skipped, strict=True)]
    spacing = [h * part.step for h, part in zip(sizes, cut, strict=True)]
    if request.spacing is not None:
        try:
            given = per_axis(request.spacing, len(cut))  # type: ignore[arg-type]
        except ValueError as error:
            raise Refusal(str(error)) from None
        if any(part.step > 1 for part in cut):
            assumed.append("The spacing given is taken as that of the voxels which the crop keeps.")
        origin = [x * new / old for x, new, old in zip(origin, given, spacing, strict=True)]
        return given, tuple(origin), request.unit or unit
    if request.unit and not unit:
        if set(sizes) == {1.0}:
            raise Refusal(
                f"It gives no voxel size to convert to {request.unit}. Give spacing= (--spacing) "
                "as well, or leave out the unit to count in voxels."
            )
        doubts.append(f"Its voxel size has no unit, and is taken to be in {request.unit}.")
    assumed += [*doubts, _REMEDY] if doubts else []
    try:
        spacing, origin = ([convert(x, unit, request.unit) for x in xs] for xs in (spacing, origin))
    except ValueError as error:
        raise Refusal(str(error)) from None
    return tuple(spacing), tuple(origin), request.unit or unit


def _sizes(stored: Stored, layout: Layout, doubts: list[str]) -> tuple[list[float], str | None]:
    stated = _stated(stored.spacing, stored, layout)
    usable = [h for h in stated if h is not None and 1e-30 < h < 1e30]
    if not usable:
        if any(h for h in stated):  # 0 is how several formats say that they have none
            doubts.append(f"Its voxel size {stated} is unusable, so 1 is taken.")
        return [1.0] * len(stated), None
    if not (stored.is_ours or isinstance(stored.spacing, dict)) and len(set(usable)) > 1:
        doubts.append(
            f"It does not say which axis each voxel size in {usable} belongs to, so they are taken "
            "in the order of the array's axes."
        )
    unit, width = _unit(stored, layout), usable[-1]
    for axis, (h, key, n) in enumerate(zip(stated, layout.keys, layout.space, strict=True)):
        if h not in usable and n > 1 and (unit or set(usable) != {1.0}):
            what = "distance between pages" if key == "Z" else f"voxel size along axis {axis}"
            doubts.append(
                f"It gives no {what}, so the pixel's width of {width:g} {unit or 'units'} is taken."
            )
    return [h if h is not None and h in usable else width for h in stated], unit


def _unit(stored: Stored, layout: Layout) -> str | None:
    """That of the last axis which has one."""
    return next(filter(None, [stored.units.get(key) for key in layout.keys[::-1]]), stored.unit)


def _stated(
    lengths: dict[str, float] | Sequence[float], stored: Stored, layout: Layout
) -> list[float | None]:
    """One length for each space axis, all in one unit."""
    count, unit = len(layout.keys), _unit(stored, layout)
    if not isinstance(lengths, dict):
        return [*[None] * count, *map(float, lengths)][-count:]
    found: list[float | None] = []
    for key in layout.keys:
        own = stored.units.get(key) or stored.unit
        is_comparable = own in (unit, None) or (metres(own) and metres(unit))
        found.append(convert(lengths[key], own, unit) if key in lengths and is_comparable else None)
    return found
