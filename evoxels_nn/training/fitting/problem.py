"""A fit as its optimisers and its error bars see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.shooting import Shooting
from evoxels_nn.training.fitting.unknowns import ParameterSet


@dataclass
class InverseProblem:
    """Which values of the `unknowns` make the `model` agree with the `observations`?"""

    model: Shooting
    evaluate: Callable[[Batch], Tensor]  # the residuals of one batch
    observations: Sequence[Batch]
    unknowns: ParameterSet

    @cached_property
    def own_counts(self) -> list[Tensor]:
        """Of the observed values in each batch, on this rank."""
        return [batch["mask"][:, self.model.compared].sum() for batch in self.observations]

    @cached_property
    def counts(self) -> list[int]:
        return [int(self.model.over_slabs(count)) for count in self.own_counts]

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """`a @ b` over the residuals, which of split frames lie on several ranks."""
        return self.model.over_slabs(a @ b)

    def norm(self, x: Tensor) -> Tensor:
        return self.model.over_slabs(x.square().sum(-1)).sqrt()

    def residuals_of(self, batch: Batch) -> Tensor:
        """Thermal noise is drawn alike each time, or differences would hold nothing else."""
        device = batch["frames"].device
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            return self.evaluate(batch)

    @torch.no_grad()
    def residuals(self, refinement: int = 1) -> Tensor:
        """Of all batches as one vector, which is 0 where nothing was observed."""
        batches = self.observations
        if refinement > 1:
            batches = [batch | {"refinement": refinement} for batch in batches]
        parts = [self.residuals_of(batch) for batch in batches]
        self._lengths = [len(part) for part in parts]
        return torch.cat(parts).double()

    def split(self, vector: Tensor) -> list[tuple[Batch, Tensor]]:
        return list(zip(self.observations, vector.split(self._lengths, -1), strict=True))

    @torch.enable_grad()
    def slope(self, residuals: Tensor) -> Tensor:
        """Of half the summed loss, which for squares is the residual itself."""
        if self.model.loss is None:
            return residuals
        slopes: list[Tensor] = []
        for (batch, part), count in zip(self.split(residuals), self.counts, strict=True):
            part = part.to(batch["frames"]).requires_grad_()
            slopes += torch.autograd.grad(self.model.loss_of(part, batch) * count / 2, part)
        return torch.cat(slopes).double()

    def rounding(self) -> float:
        """The norm of the error with which the observed values are stored."""
        frames = [batch["frames"][:, self.model.compared] for batch in self.observations]
        errors = [torch.finfo(x.dtype).eps * x.norm().double() for x in frames]
        return float(self.norm(torch.stack(errors)))
