"""Effective properties and measures of shape, as differentiable layers."""

from evoxels_nn.properties.conductivity.layer import ConductivitySolution, EffectiveConductivity
from evoxels_nn.properties.connectivity import PercolatingFraction
from evoxels_nn.properties.elasticity.layers import EffectiveStiffness, ElasticConstant
from evoxels_nn.properties.elasticity.solution import ElasticSolution
from evoxels_nn.properties.electrodes import ElectrodeSolution, ElectrodeTortuosity, Impedance
from evoxels_nn.properties.flow.layers import FlowSolution, Permeability, PermeabilityTensor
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
from evoxels_nn.properties.transport_solution import TransportSolution
from evoxels_nn.solvers.base import Solution

__all__ = [
    "CharacteristicLength",
    "ChordLengths",
    "ConductivitySolution",
    "EffectiveConductivity",
    "EffectiveDiffusivity",
    "EffectiveStiffness",
    "EffectiveTensor",
    "ElasticConstant",
    "ElasticSolution",
    "ElectrodeSolution",
    "ElectrodeTortuosity",
    "EulerNumber",
    "FlowSolution",
    "Impedance",
    "InterfacialArea",
    "LocalThickness",
    "PercolatingFraction",
    "Permeability",
    "PermeabilityTensor",
    "Solution",
    "StructureFactor",
    "SurfaceArea",
    "Tortuosity",
    "TransportSolution",
    "TriplePhaseBoundary",
    "TwoPointCorrelation",
    "VolumeFraction",
]
