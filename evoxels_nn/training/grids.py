"""Compares the grid that data record with that of the equation which is to explain them."""

import math
import re
from functools import partial
from typing import Any, NamedTuple

from evoxels_nn.equations import Equation
from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.grid import Dirichlet, Neumann, Robin
from evoxels_nn.grid.boundaries import Boundaries
from evoxels_nn.inputs import per_axis

_ENTRY = re.compile(
    r"(^|, | \| )(?:periodic|\w+\((?:transfer=(.+?), value=)?(.+?)(?:, at='(\w+)')?\)"
    r"(?=$|, [pNDR]| \| ))"
)
Side = tuple[str, list[float | None]]  # the kind of wall, and those of its numbers that are fixed
_WALLS: dict[str, Any] = {"neumann": Neumann, "robin": Robin}
_WALLS |= {at: partial(Dirichlet, at=at) for at in ("face", "node")}


class RecordedGrid(NamedTuple):
    spacing: tuple[float, ...] | None = None
    bc: str | None = None  # as `Boundaries` prints itself
    unit: str | None = None
    is_generated: bool = False  # then it is an equation's own grid, and not a microscope's
    walled: tuple[int, ...] = ()  # axes that are not periodic, where `bc` is not known
    flaw: str | None = None  # why no equation here can run on it


def match_grid(pde: Equation, record: RecordedGrid, ndim: int) -> None:
    """Give `pde` the grid of a generated file where it has the default, or refuse a difference."""
    if record.flaw:
        raise ValueError(
            f"The data {record.flaw}, but equations run on even Cartesian voxels. Resample them, "
            "or pass spacing= to TrajectoryData to treat them as such."
        )
    changes: dict[str, Any] = {}
    for name, recorded in differences(pde, record, ndim).items():
        own: Any = getattr(pde, name)
        wanted = record.spacing if name == "spacing" else record.bc and boundaries_from(record.bc)
        if not (record.is_generated and repr(own) in ("1.0", "periodic") and wanted is not None):
            raise ValueError(
                f"The data record the {name} {recorded}, but the equation has {own!r}, which would "
                f"bias every coefficient. Give the equation the data's {name}. If the record is "
                f"not what you mean, pass the equation's {name}= to TrajectoryData."
            )
        changes[name] = wanted
    for name, value in changes.items():
        setattr(pde, name, value)
        warn_of_inaccuracy(
            f"The equation had the default {name}, and now has the one with which its data were "
            f"generated: {value!r}. Pass {name}= to the equation to silence this."
        )


def differences(pde: Equation, record: RecordedGrid, ndim: int) -> dict[str, str]:
    """What the record says, for each of "spacing" and "bc" that the equation contradicts."""
    found = {}
    if record.spacing and not _same_spacing(per_axis(pde.spacing, ndim), record):
        found["spacing"] = f"{record.spacing} {record.unit or ''}".strip()
    if record.bc:
        own, recorded = (_per_axis(_parse(text), ndim) for text in (repr(pde.bc), record.bc))
        if len(own) != len(recorded) or not all(map(_same_walls, own, recorded)):
            found["bc"] = record.bc
    elif any(not _per_axis(_parse(repr(pde.bc)), ndim)[axis] for axis in record.walled):
        found["bc"] = f"with walls on the axes {list(record.walled)}"
    return found


def _same_spacing(own: tuple[float, ...], record: RecordedGrid) -> bool:
    ratios = [a / b for a, b in zip(own, record.spacing or (), strict=True)]
    # The equation may count in metres what the file gives in micrometres.
    factor = 1000.0 ** round(math.log(ratios[0], 1000)) if record.unit else 1.0
    return all(math.isclose(ratio, factor, rel_tol=1e-3) for ratio in ratios)


def _same_walls(own: list[Side], recorded: list[Side]) -> bool:
    return len(own) == len(recorded) and all(
        kind == other and (a is None or b is None or math.isclose(a, b, rel_tol=1e-5))
        for (kind, numbers), (other, theirs) in zip(own, recorded, strict=True)
        for a, b in zip(numbers, theirs, strict=False)
    )


def _parse(text: str) -> list[list[Side]]:
    axes: list[list[Side]] = []
    for separator, transfer, value, at in _ENTRY.findall(text):
        if separator != " | ":
            axes.append([])
        if value:
            found = [
                re.fullmatch(r"(?:tensor\()?([-+.\de]+)\)?", x) for x in (transfer, value) if x
            ]
            numbers = [float(number[1]) if number else None for number in found]
            axes[-1].append(("robin" if transfer else at or "neumann", numbers))
    return axes


def _per_axis(axes: list[list[Side]], ndim: int) -> list[list[Side]]:
    if len(axes) != ndim:  # one entry, or one pair, for all
        axes = [[side for sides in axes for side in sides]] * ndim
    return [sides * 2 if len(sides) == 1 else sides for sides in axes]


def boundaries_from(text: str) -> Boundaries | None:
    """The boundaries that print as `text`, unless some of their values are not in it."""
    entries: list[Any] = []
    for sides in _parse(text):
        if any(None in numbers for _, numbers in sides):
            return None
        walls = [_WALLS[kind](*numbers) for kind, numbers in sides]
        entries.append(walls[0] if len(walls) == 1 else walls or "periodic")
    is_one = len(entries) == 1 and not isinstance(entries[0], list)
    return Boundaries(entries[0] if is_one else entries)
