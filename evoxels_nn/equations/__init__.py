"""Equations: each gives a right-hand side and the symbol of its stiff part."""

from evoxels_nn.equations.allen_cahn import AllenCahn
from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.cahn_hilliard import CahnHilliard
from evoxels_nn.equations.coefficients import Coefficients
from evoxels_nn.equations.grain_growth import GrainGrowth
from evoxels_nn.equations.gray_scott import GrayScott
from evoxels_nn.equations.intercalation import Intercalation
from evoxels_nn.equations.multi_phase import MultiPhaseField
from evoxels_nn.equations.reaction_diffusion import ReactionDiffusion
from evoxels_nn.equations.smoothed_boundary import SmoothedBoundary

__all__ = [
    "AllenCahn",
    "CahnHilliard",
    "Coefficients",
    "Equation",
    "GrainGrowth",
    "GrayScott",
    "Intercalation",
    "MultiPhaseField",
    "ReactionDiffusion",
    "SmoothedBoundary",
]
