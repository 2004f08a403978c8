"""Layers whose work depends on the values, which a fixed program cannot follow."""

from typing import Any

from torch import nn

from evoxels_nn import properties
from evoxels_nn.equations import Equation
from evoxels_nn.networks import LearnedProperty
from evoxels_nn.properties.iterative import Iterative
from evoxels_nn.solvers.steady.layer import Steady
from evoxels_nn.steppers import RKC, Adaptive, Rollout


def check_exportable(layer: nn.Module, keywords: dict[str, Any]) -> None:
    for path, module in layer.named_modules():
        if reason := _reason(module, keywords):
            place = f", at {path}," if path else ""
            raise TypeError(f"{type(module).__name__}{place} cannot be exported: it {reason}")


def _reason(module: nn.Module, keywords: dict[str, Any]) -> str | None:
    if isinstance(module, nn.parallel.DistributedDataParallel):
        return "waits for other processes. Export its .module."
    if isinstance(module, Adaptive):
        return "chooses its steps from the values. Use a stepper with a fixed dt."
    if isinstance(module, RKC) and module.stages is None:
        return "chooses its stages from the values. Fix their number with stages=."
    if isinstance(module, LearnedProperty):
        return "falls back on a solver. Export its network."
    if isinstance(module, Iterative | Steady | properties.PercolatingFraction):
        return (
            "iterates until it has converged. Export the rest, or a network that stands in for it."
        )
    if isinstance(module, Rollout) and module.on_failure == "nan":
        return (
            'repeats a run in which a sample fails. Use on_failure="raise": no check is exported.'
        )
    if isinstance(module, Equation) and _has_noise(module, keywords):
        return "splits its steps for thermal noise. Set temperature=0."
    return None


def _has_noise(pde: Equation, keywords: dict[str, Any]) -> bool:
    return pde._is_thermal(keywords.get("temperature", getattr(pde, "temperature", None)))
