"""Bounds that no structure can pass."""

import copy
import math
import operator
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import nn

from evoxels_nn import properties
from evoxels_nn.properties.elasticity.materials import kelvin_moduli


def limits(
    layer: nn.Module, values: Sequence[float] | None, fractions: Sequence[float]
) -> tuple[float, float, str]:
    """The least and the most that `layer` can give with `values` on the labels, and why.

    Without `values`, it gets one channel per label.
    """
    means = fractions if values is None else [sum(map(operator.mul, values, fractions))]
    if isinstance(layer, properties.EffectiveConductivity) and layer.phases == len(means):
        table = layer.conductivity.reshape(len(means), -1)
        along = table[:, layer.axis if table.shape[1] > 1 else 0].tolist()
        if values is not None or layer.interface_resistance is not None:
            return 0.0, sum(map(operator.mul, along, means)), "the Wiener bound"
        return limits(properties.EffectiveDiffusivity(), along, fractions)
    is_elastic = isinstance(layer, properties.ElasticConstant | properties.EffectiveStiffness)
    if is_elastic and getattr(layer, "kind", None) != "poisson":
        return 0.0, _voigt(layer, means), "the Voigt bound"
    if isinstance(layer, properties.Permeability | properties.PermeabilityTensor):
        return 0.0, math.inf, "flow follows the pressure"
    values = values or [float(label == 1) for label in range(len(fractions))]
    pairs = list(zip(fractions, values, strict=True))
    parallel = sum(fraction * value for fraction, value in pairs)
    series = 1 / sum(fraction / value for fraction, value in pairs) if all(values) else 0.0
    if isinstance(layer, properties.Tortuosity):
        return 1.0, parallel / series if series else math.inf, "the Wiener bound"
    if isinstance(layer, properties.EffectiveDiffusivity | properties.EffectiveTensor):
        return series, parallel, "the Wiener bound"
    if isinstance(layer, properties.VolumeFraction):
        return min(values), max(values), "it is a mean"
    lengths = properties.SurfaceArea | properties.TriplePhaseBoundary | properties.InterfacialArea
    if isinstance(layer, lengths | properties.CharacteristicLength):
        return 0.0, math.inf, "it is a size"
    return -math.inf, math.inf, ""


@torch.no_grad()
def _voigt(layer: nn.Module, weights: Sequence[float]) -> float:
    """Nothing is stiffer than the uniform mixture. The higher of 2D and 3D holds for both."""
    own, found = copy.deepcopy(layer).cpu(), []
    for space in ((2, 2), (2, 2, 2)):
        mixture = torch.tensor(weights, device="cpu").double().view(1, -1, *[1] * len(space))
        with suppress(ValueError):  # its axis, spacing or moduli may suit only one of the two
            value = own(mixture.expand(-1, -1, *space))
            found.append((kelvin_moduli(value) if value.ndim == 3 else value).max().item())
    return max(found, default=math.inf)


def as_fraction_ranges(
    fraction: float | Sequence[float], phases: int, conditional: bool
) -> list[tuple[float, float]]:
    """The `(low, high)` of each designed label's fraction."""
    given = list(fraction) if isinstance(fraction, Sequence) else [fraction]
    if not all(0 < f < 1 for f in given):
        raise ValueError(f"A fraction must lie between 0 and 1, exclusive; got {fraction}.")
    if conditional and len(given) == 2 and given[0] <= given[1]:
        return [(given[0], given[1])]
    if len(given) != phases - 1:
        raise ValueError(
            f"{phases} phases need {phases - 1} fraction(s), for the labels from 1; got {fraction}."
        )
    if sum(given) >= 1:
        raise ValueError(
            f"The fractions {given} must add up to less than 1, to leave label 0 some."
        )
    return [(f, f) for f in given]
