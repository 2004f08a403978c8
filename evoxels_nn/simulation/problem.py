"""Turns the options of `simulate` and an image into an equation and its first state."""

import argparse
import inspect
import math
import warnings
from typing import Any

import torch
from torch import Tensor

from evoxels_nn import equations
from evoxels_nn.backend import memory
from evoxels_nn.cli import values
from evoxels_nn.cli.images import has_phase, single_image
from evoxels_nn.cli.parser import Listed, Parser
from evoxels_nn.fields.split import HeldFields
from evoxels_nn.grid import Dirichlet
from evoxels_nn.simulation import pace
from evoxels_nn.steppers.base import Stepper

EQUATIONS: dict[str, Any] = {
    "cahn-hilliard": equations.CahnHilliard,
    "allen-cahn": equations.AllenCahn,
    "multi-phase": equations.MultiPhaseField,
    "reaction-diffusion": equations.ReactionDiffusion,
    "gray-scott": equations.GrayScott,
    "smoothed-boundary": equations.SmoothedBoundary,
    "intercalation": equations.Intercalation,
    "grain-growth": equations.GrainGrowth,
}
_COEFFICIENTS = ["epsilon", "gamma", "diffusivity", "mobility", "curvature", "driving_force"]
_COEFFICIENTS += ["source", "flux", "diffusivity_a", "diffusivity_b", "feed", "kill"]
_COEFFICIENTS += ["current", "interaction", "gradient_penalty", "rate_constant"]
_IF_GIVEN = ["contact_angle", "temperature"]  # a run's config leaves them out otherwise
_COEFFICIENTS += _IF_GIVEN
_CURRENT, _FILLING = 0.001, 0.01  # by default
_MOST_PHASES = 256
_LEAST_STATES = 4  # in memory at once
_USUAL_STATES = {"multi-phase": 18, "smoothed-boundary": 20}  # in eager steps; the others hold 9
_USUAL_STATES |= {"intercalation": 70, "grain-growth": 120, "mask": 50}
_LEAST_VOXELS_PER_EPSILON = 1.5


def add_options(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "--equation",
        type=values.word,
        choices=EQUATIONS,
        default="cahn-hilliard",
        help="by default %(default)s",
    )
    add(
        "--stepper",
        type=values.word,
        choices=pace.STEPPERS,
        help="by default imex, and rkc in a mask and for grains",
    )
    add("--order", type=int, help="of etdrk, runge-kutta or rkc")
    add(
        "--bc",
        action=Listed,
        read=values.boundaries,
        default=["neumann"],
        help="for all axes or for each: neumann (the default), periodic, a fixed value, or "
        "LOW:HIGH such as 1:0 or 1:neumann",
    )
    add(
        "--lengths",
        type=values.word,
        choices=("voxels", "physical"),
        default="voxels",
        help="count ε and all other lengths in voxels (the default), or in the image's unit",
    )
    add("--initial", type=float, help="smoothed-boundary, intercalation: a uniform start for c")
    add(
        "--mask",
        action=Listed,
        read=values.labels,
        metavar="LABEL",
        help="cahn-hilliard, allen-cahn: where the phase may move; other labels are a fixed solid",
    )
    group = parser.add_argument_group("coefficients (docs/equations.md has their meaning)")
    for name in _COEFFICIENTS:
        users = [
            key for key, kind in EQUATIONS.items() if name in inspect.signature(kind).parameters
        ]
        group.add_argument(
            f"--{name.replace('_', '-')}", type=float, metavar="X", help=", ".join(users)
        )


def _side(text: str) -> Any:
    try:
        return Dirichlet(float(text))
    except ValueError:
        return text


def _boundaries(entries: list[str]) -> Any:
    axes = [tuple(map(_side, text.split(":"))) if ":" in text else _side(text) for text in entries]
    return axes[0] if len(axes) == 1 else tuple(axes)


def set_up(fields: HeldFields, options: argparse.Namespace) -> tuple[Stepper, Tensor]:
    """The stepper and the state. Defaults that depend on the image are written into `options`."""
    kind = EQUATIONS[options.equation]
    accepted = inspect.signature(kind).parameters
    voxel = min(fields.spacing) if options.lengths == "voxels" else 1.0
    spacing = tuple(h / voxel for h in fields.spacing)
    if "epsilon" in accepted:
        options.epsilon = 3 * max(spacing) if options.epsilon is None else options.epsilon
        _check_resolution(options.epsilon, spacing, fields)
    for name in _COEFFICIENTS:
        if name in accepted and getattr(options, name) is None:
            default = _CURRENT if name == "current" else accepted[name].default
            setattr(options, name, None if name in _IF_GIVEN else default)
        elif name not in accepted and getattr(options, name) is not None:
            choices = ", ".join(n for n in _COEFFICIENTS if n in accepted)
            raise ValueError(f"{options.equation} has no {name}. Its coefficients are {choices}.")
    if options.initial is not None and options.equation not in (
        "smoothed-boundary",
        "intercalation",
    ):
        raise ValueError(f"{options.equation} starts from the image. Leave out --initial.")
    given = {n: getattr(options, n) for n in _COEFFICIENTS if getattr(options, n) is not None}
    given |= {"spacing": spacing, "bc": _boundaries(options.bc)}
    if options.mask is not None or options.contact_angle is not None:
        given["mask"] = _mask(fields, options)
    pde, u = _equation_and_state(fields, options, given)
    return pace.make_stepper(pde, u, options), u


def _mask(fields: HeldFields, options: argparse.Namespace) -> Tensor:
    if options.equation not in ("cahn-hilliard", "allen-cahn"):
        raise ValueError(f"--mask is for cahn-hilliard and allen-cahn, not {options.equation}.")
    has_labels = options.phase and options.threshold is None
    if not has_labels or not set(options.mask or ()) - set(options.phase):
        raise ValueError(
            "Give --phase, and in --mask the other labels into which it may move. The remaining "
            "labels are the solid, on which --contact-angle holds."
        )
    within = argparse.Namespace(
        **vars(options) | {"phase": sorted({*options.mask, *options.phase})}
    )
    if fields.partition.agree(bool((mask := single_image(fields, within)).all())):
        raise ValueError("--mask and --phase cover the whole image. Leave out the solid's label.")
    return fields.spread(mask)


def _equation_and_state(
    fields: HeldFields, options: argparse.Namespace, given: dict[str, Any]
) -> tuple[equations.Equation, Tensor]:
    kind = EQUATIONS[options.equation]
    chosen = has_phase(options)
    _require_memory(1 + (kind is equations.GrayScott), fields, options)
    u = single_image(fields, options, 2 if kind is equations.GrayScott else 1)
    partition, spread = fields.partition, fields.spread
    if kind is equations.GrainGrowth:
        if len(fields.distinct(u)) < 2:
            raise ValueError("grain-growth needs an image in which each grain has its own label.")
        listed = kind(**given)
        return listed, listed.from_labels(spread(u))
    if kind is equations.MultiPhaseField:  # every label is a phase, or else the chosen and the rest
        if u.isnan().any():
            raise ValueError("The image has NaN voxels, which are no phase. Crop them off.")
        labels = fields.distinct(u).tolist()
        if not 2 <= len(labels) <= _MOST_PHASES:
            raise ValueError(
                f"multi-phase needs 2 to {_MOST_PHASES} labels, and the image has {len(labels)} "
                "values. Use grain-growth for more grains, or --threshold for a grey image."
            )
        _require_memory(len(labels), fields, options)
        grains = kind(len(labels), **given)
        return grains, grains.from_labels(spread(u), labels)
    if not chosen and (count := int(partition.sum(u.isnan().sum()))):
        raise ValueError(f"The image has {count} NaN voxels. Crop them off, or choose a --phase.")
    if not chosen and not (
        fields[fields.main_name()].dtype.kind == "f" and -0.5 < u.min() <= u.max() < 1.5
    ):
        raise ValueError(
            "Choose the phase with --phase LABEL or --threshold; info lists the labels."
        )
    if kind is equations.GrayScott and u.shape[1] == 1:  # the phase seeds species b
        u = torch.cat([1 - u / 2, u / 2], 1)
    if kind is equations.SmoothedBoundary:
        pde, c = kind(spread(u), **given), torch.full_like(u, options.initial or 0.0)
        if options.initial is None:
            c[:, :, : max(fields.shape[0] // 2 - partition.first, 0)] = 1
        return pde, pde.to_state(spread(c))
    if kind is equations.Intercalation:
        filling = _FILLING if options.initial is None else options.initial
        return kind(spread(u), **given), spread((u > 0) * filling)
    return kind(**given), spread(u)


def _require_memory(channels: int, fields: HeldFields, options: argparse.Namespace) -> None:
    size = 4 * channels * math.prod(fields.held)
    usual = _USUAL_STATES.get("mask" if options.mask else options.equation, 9)
    job = f"{options.equation} with {channels} field{'s' * (channels > 1)} of shape {fields.shape}"
    memory.require(_LEAST_STATES * size, usual * size, job, options.device)


def _check_resolution(epsilon: float, spacing: tuple[float, ...], fields: HeldFields) -> None:
    coarsest = max(spacing)
    if 0 < epsilon < _LEAST_VOXELS_PER_EPSILON * coarsest:
        trouble = "The grid cannot resolve the interface, which will stick to it"
    elif epsilon > max(n * h for n, h in zip(fields.shape, spacing, strict=True)):
        trouble = "The interface is wider than the image"
    else:
        return
    warnings.warn(
        f"{trouble}: epsilon={epsilon:g} is {epsilon / coarsest:.3g} voxels. "
        f"Use --epsilon {3 * coarsest:g}, and see --lengths.",
        stacklevel=2,
    )


def describe_units(fields: HeldFields, options: argparse.Namespace) -> str:
    unit = fields.unit or "units of the spacing"
    if options.lengths == "voxels":
        length, size = "voxels", min(fields.spacing)
        text = (
            f"Lengths count in voxels (1 voxel = {size:g} {unit})."
            if fields.unit
            else "Lengths count in voxels."
        )
    else:
        length, text = unit, f"Lengths count in {unit}."
    if options.epsilon is not None:
        text += f" epsilon = {options.epsilon:g} {length}."
    if options.equation == "cahn-hilliard":
        rate = f"diffusivity × gamma is in {length}³"
    else:
        rate = f"{'diffusivity' if options.epsilon is None else 'mobility × gamma'} is in {length}²"
    return f"{text} dt = {options.dt:g} counts in the unit of time for which {rate} per time."
