"""Time integrators, and the rollout that repeats them."""

from evoxels_nn.steppers.imex import IMEX
from evoxels_nn.steppers.rollout import Rollout

__all__ = ["IMEX", "Rollout"]
