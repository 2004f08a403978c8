"""Effective properties and measures of shape, as differentiable layers."""

from evoxels_nn.properties.connectivity import PercolatingFraction
from evoxels_nn.properties.correlations import (
    CharacteristicLength,
    StructureFactor,
    TwoPointCorrelation,
)
from evoxels_nn.properties.morphology import (
    InterfacialArea,
    SurfaceArea,
    TriplePhaseBoundary,
    VolumeFraction,
)
from evoxels_nn.properties.transport import EffectiveDiffusivity, EffectiveTensor, Tortuosity

__all__ = [
    "CharacteristicLength",
    "EffectiveDiffusivity",
    "EffectiveTensor",
    "InterfacialArea",
    "PercolatingFraction",
    "StructureFactor",
    "SurfaceArea",
    "Tortuosity",
    "TriplePhaseBoundary",
    "TwoPointCorrelation",
    "VolumeFraction",
]
