"""Networks with a stepper's interface, for `Rollout` and `SurrogateFit`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.inputs import as_state, broadcastable, check_range
from evoxels_nn.steppers import Rollout


class NeuralStep(nn.Module):
    """u ← u + scale·network(u, conditions): a jump of `dt` for states `(batch, channels, *space)`.

    Args:
        network: any module from `channels + len(conditions)` channels to `channels`.
        dt: the time that a jump stands for.
        conditions: the coefficients that each call must give. Each becomes an input channel.
        conserve_mass: subtract the mean of the change, per sample and channel.
        bounds: clip the state to `[low, high]`, before the mass is restored.
        scale: the typical size of a jump's change, so that the network works with values near 1.

    >>> step = enn.networks.NeuralStep(enn.networks.UNet(2, 1), 20.0, conditions=["diffusivity"])
    >>> enn.Rollout(step, steps=3)(torch.rand(2, 1, 16, 16), diffusivity=0.5).shape
    torch.Size([2, 1, 16, 16])
    """

    def __init__(
        self,
        network: nn.Module,
        dt: float,
        conditions: Sequence[str] = (),
        conserve_mass: bool = False,
        bounds: Sequence[float] | None = None,
        scale: float = 1.0,
    ) -> None:
        super().__init__()
        check_range("dt", dt, "positive")
        check_range("scale", scale, "positive")
        if bounds is not None and not (len(bounds) == 2 and bounds[0] < bounds[1]):
            raise ValueError(f"bounds must be [low, high], got {bounds!r}.")
        self.network, self.dt, self.conditions = network, dt, tuple(conditions)
        self.conserve_mass, self.bounds, self.scale = conserve_mass, bounds, scale

    def forward(self, u: Tensor, t: float | Tensor = 0.0, **coefficients: Any) -> Tensor:
        u = as_state(u, type(self).__name__, None)
        if set(coefficients) != set(self.conditions):
            raise TypeError(
                f"This {type(self).__name__} is conditioned on {list(self.conditions)}, but was "
                f"given {list(coefficients)}. Pass exactly those, or change conditions=."
            )
        base, features = self._first_guess(u, t, coefficients)
        for name in self.conditions:
            features.append(broadcastable(name, coefficients[name], u).expand_as(u[:, :1]))
        correction = self.scale * self.network(torch.cat(features, 1)).to(u.dtype)
        if correction.shape != u.shape:
            raise ValueError(
                f"The network returned {tuple(correction.shape)} for a state {tuple(u.shape)}. "
                f"Give it {u.shape[1]} output channels and padding that keeps the size."
            )
        if self.bounds is not None:
            correction = (base + correction).clamp(*self.bounds) - base
        if self.conserve_mass:
            correction = correction - correction.mean(tuple(range(2, u.ndim)), keepdim=True)
        return base + correction

    def _first_guess(
        self, u: Tensor, t: float | Tensor, coefficients: dict[str, Any]
    ) -> tuple[Tensor, list[Tensor]]:
        return u, [u]


class HybridStep(NeuralStep):
    """u ← v + scale·network(u, (v − u)/scale, conditions), for one cheap, large step v = solver(u).

    `solver` is a stepper, or a `Rollout` of one, and sets the jump. The network has
    `2·channels + len(conditions)` inputs. The other arguments are those of `NeuralStep`.

    >>> solver = enn.IMEX(enn.CahnHilliard(), dt=20.0)
    >>> enn.networks.HybridStep(solver, enn.networks.UNet(2, 1), conserve_mass=True).dt
    20.0
    """

    def __init__(
        self,
        solver: nn.Module,
        network: nn.Module,
        conditions: Sequence[str] = (),
        conserve_mass: bool = False,
        bounds: Sequence[float] | None = None,
        scale: float = 1.0,
    ) -> None:
        step: Any = solver.step if isinstance(solver, Rollout) else solver
        jump = float(step.dt) * (solver.steps if isinstance(solver, Rollout) else 1)
        super().__init__(network, jump, conditions, conserve_mass, bounds, scale)
        self.solver = solver

    def _first_guess(
        self, u: Tensor, t: float | Tensor, coefficients: dict[str, Any]
    ) -> tuple[Tensor, list[Tensor]]:
        solved = self.solver(u, t, **coefficients)
        return solved, [u, (solved - u) / self.scale]
