"""What both kinds of VTK file share: arrays on the cells or on the points of one grid."""

import json
from collections.abc import Collection, Sequence
from typing import Any

from evoxels_nn.fields.formats.payload import counts
from evoxels_nn.fields.formats.stored import (
    LazyArray,
    Refusal,
    Stored,
    check_version,
    cut_short,
    narrowed,
)
from evoxels_nn.fields.formats.vtk import vectors
from evoxels_nn.fields.units import clean_unit

VERSION = 2
_HELPERS = ("vtkGhostType", "vtkValidPointMask")


def notes(unit: str | None, vectors: Sequence[int]) -> str:
    """What VTK has no place for. `vectors` are places among the arrays."""
    return json.dumps({"version": VERSION, "unit": unit, "vectors": vectors})


def take_notes(
    stored: Stored, text: str | None, names: Sequence[str], called: Collection[str], aligned: bool
) -> None:
    """Of all its arrays, `names`, the file has `called` some vectors."""
    if not text:
        return vectors.take_foreign(stored, called, aligned)
    found = json.loads(text)
    if not (isinstance(found, dict) and isinstance(found.get("version"), int)):
        raise cut_short("its notes are unreadable")
    check_version(found["version"], VERSION)
    stored.unit = clean_unit(found.get("unit"))
    if found["version"] == 1:  # which wrote the channels as they were
        return None
    if not isinstance(places := found.get("vectors"), list):
        raise cut_short("its notes are unreadable")
    return vectors.take_ours(stored, [name for i, name in enumerate(names) if i in places])


def shape_of(points: Sequence[int], on_cells: bool, components: Any) -> tuple[int, ...]:
    """As z, y, x, components."""
    sizes = [max(n - 1, 1) if on_cells else n for n in points[::-1]]
    return counts([*sizes, components], "the shape")


def take_arrays(
    stored: Stored,
    found: dict[str, tuple[LazyArray, bool]],
    points: Sequence[int],
    wanted: str | None,
    letters: str = "XYZ",
) -> None:
    """`found` tells of each array whether it lies on cells. An axis of one point is no axis."""
    usual = {name: entry for name, entry in found.items() if name not in _HELPERS or wanted}
    chosen = narrowed(usual, wanted)
    if len(places := {on_cells for _, on_cells in chosen.values()}) > 1:
        raise Refusal(
            "It has arrays on cells and on points. Choose one with dataset= (--dataset): "
            f"{', '.join(chosen)}."
        )
    stored.origin_is_centre = places == {False}
    kept = [i for i, n in enumerate(points[::-1]) if n > 1] or [2]
    for name, (lazy, _) in chosen.items():
        axes = "".join(letters[::-1][i] for i in kept) + (lazy.axes or "C")[-1]
        stored.arrays[name] = lazy.reshaped([lazy.shape[i] for i in [*kept, 3]], axes)
