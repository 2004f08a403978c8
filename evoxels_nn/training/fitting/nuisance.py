"""Many further unknowns, such as a learned first state, which widen the errors of the few."""

import torch
from torch import Tensor

from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.unknowns import Unknown, moved

_ITERATIONS, _PATIENCE = 60, 10
_SETTLED = 0.02  # the share by which an effect may still shrink within that patience
_PROBE = 2e3  # the size of a finite difference, in roundings


class Nuisance:
    def __init__(self, problem: InverseProblem, parameters: list[Tensor]) -> None:
        self._problem, self._parameters, self._base = problem, parameters, problem.residuals()
        random = torch.Generator().manual_seed(0)
        noise = torch.randn(self._base.shape, generator=random, device="cpu")
        self.count = int(self._backward(noise.to(self._base)).count_nonzero())
        self.has_settled, self._reach = True, 1e-3

    def left_of(self, effect: Tensor) -> Tensor:
        """The part of an effect that they cannot mimic, by conjugate gradients."""
        direction = gradient = self._backward(effect)
        sizes = [float(effect.norm())]
        for _ in range(_ITERATIONS):
            if not (before := gradient.square().sum()) > 0:
                return effect
            change = self._forward(direction)
            if not change.any():
                return effect
            effect = effect - change * (change @ effect) / (change @ change)
            sizes.append(float(effect.norm()))
            if len(sizes) > _PATIENCE and sizes[-1] > (1 - _SETTLED) * sizes[-_PATIENCE]:
                return effect
            gradient = self._backward(effect)
            direction = gradient + gradient.square().sum() / before * direction
        self.has_settled = False
        return effect

    @torch.enable_grad()
    def _backward(self, vector: Tensor) -> Tensor:
        total: Tensor | float = 0.0
        for batch, part in self._problem.split(vector):
            residuals = self._problem.residuals_of(batch)
            along = residuals @ part.to(residuals)
            found = torch.autograd.grad(along, self._parameters, materialize_grads=True)
            total = total + torch.cat([gradient.flatten() for gradient in found]).double()
        return torch.as_tensor(total, device=vector.device)

    def _forward(self, direction: Tensor) -> Tensor:
        """The change of the residuals along a direction, up to a factor."""
        parts = (direction / direction.norm()).split([p.numel() for p in self._parameters])
        pairs = zip(self._parameters, parts, strict=True)
        along = Unknown([(p.detach(), part.view_as(p).to(p)) for p, part in pairs])
        wanted = _PROBE * max(self._problem.rounding(), 1e-10 * float(self._base.norm()))
        for _ in range(4):  # neither lost in rounding, nor beyond the linear range
            with moved([along], [self._reach]):
                change = self._problem.residuals() - self._base
            ratio = min(wanted / max(float(change.norm()), 1e-300), 30)
            self._reach *= ratio
            if 0.1 < ratio < 10:
                break
        return change
