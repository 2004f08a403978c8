"""Lightning modules and data for fitting coefficients and training surrogates."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from evoxels_nn.training.batches.data import TrajectoryData
from evoxels_nn.training.callbacks import ImageGrid, PredictionWriter
from evoxels_nn.training.fitting.diagnostics.law_plot import LawPlot
from evoxels_nn.training.fitting.fit import CoefficientFit
from evoxels_nn.training.fitting.observations import Blur, Projection, Slice
from evoxels_nn.training.generate import generate
from evoxels_nn.training.metrics import horizon_metrics
from evoxels_nn.training.surrogates.property_fit import PropertyFit
from evoxels_nn.training.surrogates.structures import StructureData
from evoxels_nn.training.surrogates.surrogate import SurrogateFit

__all__ = [
    "Blur",
    "CoefficientFit",
    "ImageGrid",
    "LawPlot",
    "PredictionWriter",
    "Projection",
    "PropertyFit",
    "Slice",
    "StructureData",
    "SurrogateFit",
    "TrajectoryData",
    "design",
    "generate",
    "horizon_metrics",
]


def __getattr__(name: str) -> _ModuleType:
    if name != "design":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _import_module(f"{__name__}.design")  # an alias of evoxels_nn.design
