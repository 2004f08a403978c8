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
    SampleWarning,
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
    "SampleWarning",
    "Schedule",
    "Segmented",
    "SmoothedBoundary",
    "Steady",
    "StepSizeWarning",
    "VoxelFields",
    "datasets",
    "export",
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
_LAZY_NAMES = {
    "measure": "measurement",
    "Measurement": "measurement",
    "Segmented": "networks.segmented",
    "export": "exporting",
}

if _typing.TYPE_CHECKING:
    from evoxels_nn.exporting import export
    from evoxels_nn.measurement import Measurement, measure
    from evoxels_nn.networks.segmented import Segmented


def __getattr__(name: str) -> _typing.Any:
    if name in _LAZY_NAMES:
        return getattr(_import_module(f"evoxels_nn.{_LAZY_NAMES[name]}"), name)
    if name not in _LAZY:
        raise AttributeError(f"module 'evoxels_nn' has no attribute {name!r}")
    return _import_module(f"evoxels_nn.{_LAZY[name]}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY, *_LAZY_NAMES})
