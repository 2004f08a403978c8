"""The targets that `design` and `reconstruct` take as options."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from evoxels_nn import properties
from evoxels_nn.cli import values
from evoxels_nn.cli.parser import Parser, add_list
from evoxels_nn.inputs import Spacing

PER_AXIS = ("tortuosity", "permeability", "young")


def add_target_options(parser: Parser, phase: str, solid: str, iterations: int) -> None:
    group = parser.add_argument_group("targets, for all axes or for each")
    add = group.add_argument
    add_list(group, "--tortuosity", values.decimals, "TAU", f"of {phase}")
    add_list(group, "--permeability", values.decimals, "K", f"of {phase}, in (unit of spacing)²")
    meaning = f"as a share of the solid's own; that is {solid}"
    add_list(group, "--young", values.decimals, "E", meaning)
    add("--surface-area", type=float, help="per volume, in 1/(unit of spacing)")
    add("--tolerance", type=float, default=0.02, help="the relative error allowed (%(default)g)")
    add("--iterations", type=int, default=iterations, help="the most to run (%(default)s)")


def objectives(
    options: argparse.Namespace,
    ndim: int,
    spacing: Spacing,
    phase: Sequence[float] | None,
    solid: Sequence[float],
) -> Iterator[Any]:
    """`phase` and `solid` are 1 on the labels that the targets refer to."""
    from evoxels_nn.design import Match

    match = partial(Match, tolerance=options.tolerance, values=phase)
    for axis, tau in enumerate(_per_axis(options, "tortuosity", ndim)):
        yield match(properties.Tortuosity(axis, spacing), tau)
    for axis, k in enumerate(_per_axis(options, "permeability", ndim)):
        yield match(properties.Permeability(axis, spacing), k)
    if moduli := _per_axis(options, "young", ndim):
        layer = properties.EffectiveStiffness(spacing=spacing)
        yield match(properties.ElasticConstant("young", None, layer), moduli, values=solid)
    if options.surface_area is not None:
        yield match(properties.SurfaceArea(spacing), options.surface_area)


def _per_axis(options: argparse.Namespace, name: str, ndim: int) -> list[float]:
    given = getattr(options, name) or []
    if len(given) not in (0, 1, ndim):
        raise ValueError(f"--{name} takes one value, or {ndim}: one per axis.")
    return given * ndim if len(given) == 1 else given


def status(result: Any, command: str, remedies: str) -> int:
    """The exit status, with a message if a target was missed."""
    if missed := ", ".join(row.name for row in result.rows if not row.met):
        print(
            f"evoxels-nn {command}: the target was missed for {missed}; the best design is kept. "
            f"Try {remedies}, another --seed or a milder target.",
            file=sys.stderr,
        )
    return int(bool(missed))
