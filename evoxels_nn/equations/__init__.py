"""Equations: each gives a right-hand side and the symbol of its stiff part."""

from evoxels_nn.equations.base import Equation
from evoxels_nn.equations.cahn_hilliard import CahnHilliard
from evoxels_nn.equations.coefficients import Coefficients
from evoxels_nn.equations.reaction_diffusion import ReactionDiffusion

__all__ = ["CahnHilliard", "Coefficients", "Equation", "ReactionDiffusion"]
