"""Small jobs that show whether a device, and code compiled for it, give the right numbers."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from evoxels_nn import properties
from evoxels_nn.backend.compile.compilation import Compiled
from evoxels_nn.equations import CahnHilliard
from evoxels_nn.steppers import IMEX, Rollout

TOLERANCE = 1e-4  # of the largest value
_SHAPE = (12, 10, 9)
SOLVERS: dict[str, Callable[[], nn.Module]] = {
    "transport": lambda: properties.Tortuosity(rtol=1e-6, compiled=False),
    "electrode": lambda: properties.ElectrodeTortuosity(rtol=1e-6, compiled=False),
    "impedance": lambda: properties.Impedance([0.01, 1.0], rtol=1e-6, compiled=False),
    "flow": lambda: properties.Permeability(rtol=1e-6),
    "stiffness": lambda: properties.EffectiveStiffness(rtol=1e-6, compiled=False),
}


def step_errors(device: str, compiled: Compiled) -> tuple[float, float]:
    """Of two Cahn–Hilliard steps and of their gradient, against eager code on the CPU."""

    def rollout(compiled: Compiled) -> nn.Module:
        pde = CahnHilliard(bc=("neumann", "periodic", "periodic"))
        return Rollout(IMEX(pde, 0.1, compiled), 2, check=False)

    u = 0.4 + 0.2 * _noise(_SHAPE)
    expected = _value_and_gradient(rollout(False), u)
    found = _value_and_gradient(rollout(compiled), u.to(device))
    return _error(found[0], expected[0]), _error(found[1], expected[1])


def solver_error(name: str, device: str) -> float:
    """Of one of the `SOLVERS` around a block, against the same solver on the CPU."""
    pores = torch.ones(1, 1, *_SHAPE, dtype=torch.float32, device="cpu")
    pores[..., 3:8, 2:7, 1:6] = 0
    with torch.no_grad():
        return _error(SOLVERS[name]().to(device)(pores.to(device)), SOLVERS[name]()(pores))


def _noise(space: tuple[int, ...]) -> Tensor:
    random = torch.Generator().manual_seed(0)
    return torch.rand(1, 1, *space, generator=random, dtype=torch.float32, device="cpu")


def _value_and_gradient(layer: nn.Module, u: Tensor) -> tuple[Tensor, Tensor]:
    u = u.clone().requires_grad_()
    with torch.enable_grad():
        result = layer(u)
        (gradient,) = torch.autograd.grad(result.square().sum(), u)
    return result.detach(), gradient


def _error(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected.cpu()).abs().max() / expected.abs().max())
