"""Lightning modules and data for fitting coefficients, training surrogates and design."""

from evoxels_nn.training import design
from evoxels_nn.training.callbacks import ImageGrid, LawPlot, PredictionWriter
from evoxels_nn.training.data import TrajectoryData
from evoxels_nn.training.fit import CoefficientFit
from evoxels_nn.training.generate import generate
from evoxels_nn.training.metrics import horizon_metrics
from evoxels_nn.training.surrogate import SurrogateFit

__all__ = [
    "CoefficientFit",
    "ImageGrid",
    "LawPlot",
    "PredictionWriter",
    "SurrogateFit",
    "TrajectoryData",
    "design",
    "generate",
    "horizon_metrics",
]
