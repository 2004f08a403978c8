"""PyTorch layers that solve PDEs on voxel microstructures."""

import typing as _typing
from importlib import import_module as _import_module

from evoxels_nn import aliases as _aliases
from evoxels_nn import datasets, laws, properties, steppers, verify
from evoxels_nn.backend.compile import inductor as _inductor
from evoxels_nn.distributed.split_call import split_mean
from evoxels_nn.equations import (
    AllenCahn,
    CahnHilliard,
    Equation,
    GrainGrowth,
    GrayScott,
    Intercalation,
    MultiPhaseField,
    ReactionDiffusion,
    SmoothedBoundary,
)
from evoxels_nn.errors import (
    AccuracyWarning,
    AssumptionWarning,
    ConvergenceError,
    NonFiniteError,
    StepSizeWarning,
)
from evoxels_nn.fields import VoxelFields, synthetic
from evoxels_nn.grid import Dirichlet, Neumann, Robin
from evoxels_nn.laws.schedule import Schedule
from evoxels_nn.properties import *  # noqa: F403
from evoxels_nn.solvers.steady.layer import Steady
from evoxels_nn.steppers import *  # noqa: F403

__version__ = "0.2.0"

_aliases.install()
_inductor.keep_vector_widths_apart()

__all__ = [
    "AccuracyWarning",
    "AllenCahn",
    "AssumptionWarning",
    "CahnHilliard",
    "ConvergenceError",
    "Dirichlet",
    "Equation",
    "GrainGrowth",
    "GrayScott",
    "Intercalation",
    "Measurement",
    "MultiPhaseField",
    "Neumann",
    "NonFiniteError",
    "ReactionDiffusion",
    "Robin",
    "Schedule",
    "SmoothedBoundary",
    "Steady",
    "StepSizeWarning",
    "VoxelFields",
    "datasets",
    "laws",
    "measure",
    "split_mean",
    "synthetic",
    "verify",
]
__all__ += properties.__all__
__all__ += steppers.__all__

# Loaded on first use, since most bring in matplotlib or Lightning.
_LAZY = {
    "plots": "fields.plots",
    "networks": "networks",
    "training": "training",
    "design": "design",
}
_OF_MEASUREMENT = ("measure", "Measurement")

if _typing.TYPE_CHECKING:
    from evoxels_nn.measurement import Measurement, measure


def __getattr__(name: str) -> _typing.Any:
    if name in _OF_MEASUREMENT:
        return getattr(_import_module("evoxels_nn.measurement"), name)
    if name not in _LAZY:
        raise AttributeError(f"module 'evoxels_nn' has no attribute {name!r}")
    return _import_module(f"evoxels_nn.{_LAZY[name]}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY, *_OF_MEASUREMENT})
