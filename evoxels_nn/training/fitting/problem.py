"""A fit as its optimisers and its error bars see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.noise import Noise, channel_sums
from evoxels_nn.training.fitting.shooting import Shooting
from evoxels_nn.training.fitting.unknowns import ParameterSet


@dataclass
class InverseProblem:
    """Which values of the `unknowns` make the `model` agree with the `observations`?"""

    model: Shooting
    evaluate: Callable[[Batch], Tensor]  # the residuals of one batch
    observations: Sequence[Batch]
    unknowns: ParameterSet
    noise: Noise | None = None  # that the loss allows for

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
        return torch.cat([self.residuals_of(batch) for batch in batches]).double()

    def probed(self) -> list[Callable[[], Tensor]]:
        """Functions that give the residuals with the noise's probes, as one or several rows."""
        if self.noise is None:
            return []
        by_batch = [self.noise.probed(self.model, batch) for batch in self.observations]
        return [partial(self._rows, batches) for batches in zip(*by_batch, strict=True)]

    @torch.no_grad()
    def _rows(self, probed: Sequence[Batch]) -> Tensor:
        lengths = map(self.model.length_of_residuals, self.observations)
        parts = [self.residuals_of(b).view(-1, n) for b, n in zip(probed, lengths, strict=True)]
        return torch.cat(parts, 1).double()

    def passes(self) -> Tensor:
        """The residuals as a row, and below it those for each probe."""
        return torch.cat([self.residuals()[None], *(rows() for rows in self.probed())])

    def weights(self, passes: Tensor, total: Callable[[Tensor], Tensor]) -> Tensor:
        """Those of the passes' squares in the loss. `total` sums over the processes."""
        if self.noise is None:
            return passes.new_ones(1)
        in_compared = [self.noise.in_compared(self.model, batch) for batch in self.observations]
        return self.noise.weights(total(passes.square().sum(1)), total(sum(in_compared)))  # type: ignore[arg-type]

    def split(self, vector: Tensor) -> list[tuple[Batch, Tensor]]:
        lengths = [self.model.length_of_residuals(batch) for batch in self.observations]
        return list(zip(self.observations, vector.split(lengths, -1), strict=True))

    def as_frames(self, vector: Tensor) -> list[Tensor]:
        """The part of each batch, shaped like its compared frames."""
        parts = []
        for batch, part in self.split(vector):
            shape = batch["frames"][:, self.model.compared].shape
            parts.append(part[: shape.numel()].view(shape))
        return parts

    def channel_squares(self, vector: Tensor) -> Tensor:
        """The sum of squares in each channel, on this rank."""
        return torch.stack([channel_sums(x.square()) for x in self.as_frames(vector)]).sum(0)

    @cached_property
    def channel_counts(self) -> Tensor:
        """Of the observed values in each channel, on this rank."""
        seen = [batch["mask"][:, self.model.compared] for batch in self.observations]
        return torch.stack([channel_sums(mask) for mask in seen]).sum(0)

    @torch.enable_grad()
    def slope(self, residuals: Tensor) -> Tensor:
        """Of half the summed loss, which for squares is the residual itself."""
        if self.model.loss is None:
            return residuals
        slopes: list[Tensor] = []
        for (batch, part), count in zip(self.split(residuals), self.counts, strict=True):
            part = part.to(batch["frames"], copy=True).requires_grad_()
            slopes += torch.autograd.grad(self.model.loss_of(part, batch) * count / 2, part)
        return torch.cat(slopes).double()

    def rounding(self) -> float:
        """The norm of the error with which the observed values are stored."""
        frames = [batch["frames"][:, self.model.compared] for batch in self.observations]
        errors = [torch.finfo(x.dtype).eps * x.norm().double() for x in frames]
        return float(self.norm(torch.stack(errors)))
