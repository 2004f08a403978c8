"""Time integrators, and the rollout that repeats them."""

from evoxels_nn.steppers.adaptive import Adaptive
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.steppers.etdrk import ETDRK
from evoxels_nn.steppers.imex import IMEX
from evoxels_nn.steppers.rkc import RKC
from evoxels_nn.steppers.rollout import Rollout
from evoxels_nn.steppers.runge_kutta import RungeKutta

__all__ = ["ETDRK", "IMEX", "RKC", "Adaptive", "Rollout", "RungeKutta", "Stepper"]
