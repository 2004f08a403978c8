"""Turns the settings of a run and an image into an equation and its first state."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor

from evoxels_nn import equations
from evoxels_nn.backend import memory
from evoxels_nn.errors import warn
from evoxels_nn.fields.choice import PhaseChoice
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.simulation import pace
from evoxels_nn.simulation.settings import Settings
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
COEFFICIENTS = ["epsilon", "gamma", "diffusivity", "mobility", "curvature", "driving_force"]
COEFFICIENTS += ["source", "flux", "diffusivity_a", "diffusivity_b", "feed", "kill"]
COEFFICIENTS += ["current", "interaction", "gradient_penalty", "rate_constant"]
_IF_GIVEN = ["contact_angle", "temperature"]  # a run's config leaves them out otherwise
COEFFICIENTS += _IF_GIVEN
_CURRENT, _FILLING = 0.001, 0.01  # by default
_MOST_PHASES = 256
_LEAST_STATES = 4  # in memory at once
_USUAL_STATES = {"multi-phase": 18, "smoothed-boundary": 20}  # in eager steps; the others hold 9
_USUAL_STATES |= {"intercalation": 70, "grain-growth": 120, "mask": 50}
_LEAST_VOXELS_PER_EPSILON = 1.5


def set_up(fields: HeldFields, settings: Settings) -> tuple[Stepper, Tensor]:
    """The stepper and the state."""
    accepted = inspect.signature(EQUATIONS[settings.equation]).parameters
    given = settings.coefficients
    if unknown := [name for name in given if name not in accepted]:
        choices = ", ".join(name for name in COEFFICIENTS if name in accepted)
        raise ValueError(
            f"{settings.equation} has no {unknown[0]}. Its coefficients are {choices}."
        )
    voxel = min(fields.spacing) if settings.lengths == "voxels" else 1.0
    spacing = tuple(h / voxel for h in fields.spacing)
    if "epsilon" in accepted:
        _check_resolution(given.setdefault("epsilon", 3 * max(spacing)), spacing, fields)
    if "current" in accepted:
        given.setdefault("current", _CURRENT)
    for name in COEFFICIENTS:
        if name in accepted and name not in _IF_GIVEN and accepted[name].default is not None:
            given.setdefault(name, accepted[name].default)
    has_own_start = settings.equation in ("smoothed-boundary", "intercalation")
    if settings.initial is not None and not has_own_start:
        raise ValueError(f"{settings.equation} starts from the image. Leave out `initial`.")
    arguments: dict[str, Any] = {**given, "spacing": spacing, "bc": settings.bc}
    if settings.mask is not None or "contact_angle" in given:
        arguments["mask"] = _mask(fields, settings)
    pde, u = _equation_and_state(fields, settings, arguments)
    return pace.make_stepper(pde, u, settings), u


def _mask(fields: HeldFields, settings: Settings) -> Tensor:
    if settings.equation not in ("cahn-hilliard", "allen-cahn"):
        raise ValueError(f"`mask` is for cahn-hilliard and allen-cahn, not {settings.equation}.")
    phase = {*(settings.choice.labels or ())} if settings.choice.threshold is None else set()
    if not (phase and {*(settings.mask or ())} - phase):
        raise ValueError(
            "Give `phase`, and in `mask` the other labels into which it may move. The remaining "
            "labels are the solid, on which `contact_angle` holds."
        )
    mask = PhaseChoice(sorted(phase.union(settings.mask or ()))).tensor(fields, settings.device)
    if fields.partition.agree(bool(mask.all())):
        raise ValueError("`mask` and `phase` cover the whole image. Leave out the solid's label.")
    return fields.spread(mask)


def _equation_and_state(
    fields: HeldFields, settings: Settings, given: dict[str, Any]
) -> tuple[equations.Equation, Tensor]:
    kind = EQUATIONS[settings.equation]
    chosen = bool(settings.choice)
    _require_memory(1 + (kind is equations.GrayScott), fields, settings)
    u = settings.choice.tensor(fields, settings.device, 2 if kind is equations.GrayScott else 1)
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
                "values. Use grain-growth for more grains, or `threshold` for a grey image."
            )
        _require_memory(len(labels), fields, settings)
        grains = kind(len(labels), **given)
        return grains, grains.from_labels(spread(u), labels)
    if not chosen and (count := int(partition.sum(u.isnan().sum()))):
        raise ValueError(f"The image has {count} NaN voxels. Crop them off, or choose a `phase`.")
    is_field = fields[fields.main_name()].dtype.kind == "f" and -0.5 < u.min() <= u.max() < 1.5
    if not (chosen or is_field):
        raise ValueError("Choose the phase with `phase` or `threshold`; info lists the labels.")
    if kind is equations.GrayScott and u.shape[1] == 1:  # the phase seeds species b
        u = torch.cat([1 - u / 2, u / 2], 1)
    if kind is equations.SmoothedBoundary:
        pde, c = kind(spread(u), **given), torch.full_like(u, settings.initial or 0.0)
        if settings.initial is None:
            c[:, :, : max(fields.shape[0] // 2 - partition.first, 0)] = 1
        return pde, pde.to_state(spread(c))
    if kind is equations.Intercalation:
        filling = _FILLING if settings.initial is None else settings.initial
        return kind(spread(u), **given), spread((u > 0) * filling)
    return kind(**given), spread(u)


def _require_memory(channels: int, fields: HeldFields, settings: Settings) -> None:
    size = 4 * channels * math.prod(fields.held)
    usual = _USUAL_STATES.get("mask" if settings.mask else settings.equation, 9)
    job = f"{settings.equation} with {channels} field{'s' * (channels > 1)} of shape {fields.shape}"
    memory.require(_LEAST_STATES * size, usual * size, job, settings.device)


def _check_resolution(epsilon: float, spacing: tuple[float, ...], fields: HeldFields) -> None:
    coarsest = max(spacing)
    if 0 < epsilon < _LEAST_VOXELS_PER_EPSILON * coarsest:
        trouble = "The grid cannot resolve the interface, which will stick to it"
    elif epsilon > max(n * h for n, h in zip(fields.shape, spacing, strict=True)):
        trouble = "The interface is wider than the image"
    else:
        return
    warn(
        f"{trouble}: epsilon={epsilon:g} is {epsilon / coarsest:.3g} voxels. "
        f"Use `epsilon` {3 * coarsest:g}, and see `lengths`.",
        UserWarning,
    )


def describe_units(fields: HeldFields, settings: Settings) -> str:
    length = "voxels" if settings.lengths == "voxels" else fields.unit or "units of the spacing"
    text = f"Lengths count in {length}."
    if settings.lengths == "voxels" and fields.unit:
        text = f"Lengths count in voxels (1 voxel = {min(fields.spacing):g} {fields.unit})."
    rate = f"diffusivity is in {length}²"
    if "epsilon" in settings.coefficients:
        text += f" epsilon = {settings.coefficients['epsilon']:g} {length}."
        rate = f"mobility × gamma is in {length}²"
    if settings.equation == "cahn-hilliard":
        rate = f"diffusivity × gamma is in {length}³"
    time = "t" if settings.dt is None else f"dt = {settings.dt:g}"
    return f"{text} {time} counts in the unit of time for which {rate} per time."
