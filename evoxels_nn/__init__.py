"""PyTorch layers that solve PDEs on voxel microstructures."""

from evoxels_nn import laws
from evoxels_nn.equations import CahnHilliard, Equation, ReactionDiffusion
from evoxels_nn.errors import ConvergenceError, NonFiniteError, StepSizeWarning
from evoxels_nn.grid import Dirichlet, Neumann
from evoxels_nn.steppers import IMEX, Rollout

__version__ = "0.1.0"
