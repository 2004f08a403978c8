"""Effective properties and measures of shape, as differentiable layers."""

from evoxels_nn.properties.connectivity import PercolatingFraction
from evoxels_nn.properties.elasticity.layers import EffectiveStiffness, ElasticConstant
from evoxels_nn.properties.electrodes import ElectrodeTortuosity, Impedance
from evoxels_nn.properties.flow.layers import Permeability, PermeabilityTensor
from evoxels_nn.properties.geometry.chords import ChordLengths
from evoxels_nn.properties.geometry.correlations import (
    CharacteristicLength,
    StructureFactor,
    TwoPointCorrelation,
)
from evoxels_nn.properties.geometry.morphology import (
    InterfacialArea,
    SurfaceArea,
    TriplePhaseBoundary,
    VolumeFraction,
)
from evoxels_nn.properties.geometry.thickness import LocalThickness
from evoxels_nn.properties.geometry.topology import EulerNumber
from evoxels_nn.properties.transport import EffectiveDiffusivity, EffectiveTensor, Tortuosity

__all__ = [
    "CharacteristicLength",
    "ChordLengths",
    "EffectiveDiffusivity",
    "EffectiveStiffness",
    "EffectiveTensor",
    "ElasticConstant",
    "ElectrodeTortuosity",
    "EulerNumber",
    "Impedance",
    "InterfacialArea",
    "LocalThickness",
    "PercolatingFraction",
    "Permeability",
    "PermeabilityTensor",
    "StructureFactor",
    "SurfaceArea",
    "Tortuosity",
    "TriplePhaseBoundary",
    "TwoPointCorrelation",
    "VolumeFraction",
]
