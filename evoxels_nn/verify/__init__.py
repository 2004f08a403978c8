"""Convergence tests by manufactured solutions, for built-in equations and your own."""

from evoxels_nn.verify.calculus import divergence, gradient, laplacian
from evoxels_nn.verify.orders import convergence, space_order, time_order
from evoxels_nn.verify.report import Report, Study

__all__ = [
    "Report",
    "Study",
    "convergence",
    "divergence",
    "gradient",
    "laplacian",
    "space_order",
    "time_order",
]
