"""The step limit of explicit schemes."""

import torch
from torch import Tensor

from evoxels_nn.backend.devices import read
from evoxels_nn.equations.system import System
from evoxels_nn.errors import blamed
from evoxels_nn.inputs import has_data

REACH = {1: 2.0, 2: 2.0, 4: 2.785}  # of the classical Runge–Kutta schemes, by order


def stiffness(system: System, u: Tensor, t: Tensor, dt: Tensor) -> Tensor:
    """The step and the fastest decay rate of each sample, `(batch, 2)`."""
    with torch.no_grad():
        radius = system.spectral_radius(u, t)
        for share in (0.5, 1.0) if system.stiffens_with_time else ():
            radius = radius.maximum(system.spectral_radius(u, system.later(t, share * dt)))
        return torch.stack([dt.flatten().expand_as(radius), radius], 1).detach()


def read_pairs(pairs: Tensor) -> list[tuple[float, float]]:
    values = read(pairs, "Use IMEX or ETDRK")
    return list(zip(values[::2], values[1::2], strict=True))


def check_stable(
    scheme: str, reach: float, system: System, u: Tensor, t: Tensor, dt: Tensor, remedy: str
) -> None:
    """Refuse a step past `reach`, the length of the scheme's stable interval on the real axis."""
    if not has_data(u):
        return
    pairs = read_pairs(stiffness(system, u, t, dt))
    unstable = [i for i, (step, rate) in enumerate(pairs) if step * rate > reach * (1 + 1e-5)]
    if unstable:
        step, rate = pairs[unstable[0]]
        error = ValueError(
            f"dt={step:g} is past the stability limit of {scheme} for this "
            f"{type(system.pde).__name__} and grid, which is dt={reach / rate:.4g}. "
            f"Lower dt, or {remedy}."
        )
        raise blamed(error, unstable)
