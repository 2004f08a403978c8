"""The step limit of explicit schemes."""

import torch
from torch import Tensor

from evoxels_nn.backend.devices import read
from evoxels_nn.equations.base import System
from evoxels_nn.inputs import has_data


def stiffness(system: System, u: Tensor, t: Tensor, dt: Tensor) -> list[tuple[float, float]]:
    """The step and the fastest decay rate of each sample, read in one host synchronisation."""
    with torch.no_grad():
        radius = system.spectral_radius(u, t)
        steps = dt.flatten().expand_as(radius)
        values = read(torch.stack([steps, radius], 1), "Use IMEX or ETDRK")
    return list(zip(values[::2], values[1::2], strict=True))


def check_stable(
    scheme: str, reach: float, system: System, u: Tensor, t: Tensor, dt: Tensor, remedy: str
) -> None:
    """Refuse a step past `reach`, the length of the scheme's stable interval on the real axis."""
    if not has_data(u):
        return
    for step, rate in stiffness(system, u, t, dt):
        if step * rate > reach * (1 + 1e-5):
            raise ValueError(
                f"dt={step:g} is past the stability limit of {scheme} for this "
                f"{type(system.pde).__name__} and grid, which is dt={reach / rate:.4g}. "
                f"Lower dt, or {remedy}."
            )
