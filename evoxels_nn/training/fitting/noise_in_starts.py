"""What noise does to a fit whose windows start from the noisy frames themselves.

A frame's noise is then in its own residual, and again in the predictions that start from it. That
changes the scatter of the result, and biases it towards a model that damps noise.
"""

from typing import Any

import torch
from torch import Tensor

from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.linearisation import Linearisation


class NoiseInStarts:
    """Found by adding as much noise again, once with each sign.

    Attributes:
        echo: the residuals that this noise causes.
        bias: the shift of the result that the noise has caused, in the linearisation's basis.
    """

    def __init__(self, linear: Linearisation) -> None:
        self._linear, problem = linear, linear.problem
        count, layout = max(sum(problem.counts), 1), problem.model.layout
        random = torch.Generator().manual_seed(layout.partition.place if layout else 0)
        size = float(problem.norm(linear.residuals)) / count**0.5
        size = max(size, 100 * problem.rounding() / count**0.5)
        echoes, pull = [], linear.sizes.new_zeros(len(linear.unknowns))
        for batch, weight in zip(problem.observations, problem.counts, strict=True):
            frames = batch["frames"]
            drawn = torch.randn(frames.shape, generator=random, device="cpu")
            noise = size * drawn.to(frames) * batch["mask"]
            (up, a), (down, b), (_, c) = (self._pull(batch, k * noise) for k in (1, -1, 0))
            echoes.append((up - down) / 2)
            pull = pull + weight / 2 * ((a + b) / 2 - c)
        self.echo = torch.cat(echoes).double()
        self._gain = max(float(problem.norm(self.echo)) ** 2 / (count * size**2), 1.0)
        self.bias = -linear.inverse @ (linear.to_shares.T @ (pull / self._gain))

    @torch.enable_grad()
    def _pull(self, batch: Batch, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals, and the gradient of the loss by each unknown."""
        problem, unknowns = self._linear.problem, self._linear.unknowns
        noisy = batch | {"frames": batch["frames"] + noise}
        residuals = problem.residuals_of(noisy)
        learned = list(problem.unknowns.learned.values())
        loss = problem.model.loss_of(residuals, noisy)
        gradients = torch.autograd.grad(loss, learned, materialize_grads=True)
        slopes = [
            sum((g * d).sum() for g, d in zip(gradients, unknown.direction(learned), strict=True))
            for unknown in unknowns
        ]
        return residuals.detach(), torch.stack(slopes).double()  # type: ignore[arg-type]

    @torch.enable_grad()
    def stretch(self) -> Tensor:
        """The matrix by which the scatter differs from that of independent residuals."""
        linear, by_frame = self._linear, dict[Any, Tensor]()
        for number, (batch, basis) in enumerate(linear.problem.split(linear.basis)):
            frames, rows = batch["frames"].clone().requires_grad_(), []
            for vector in basis:
                along = linear.problem.residuals_of(batch | {"frames": frames}) @ vector.to(frames)
                rows += torch.autograd.grad(along, frames)
            for sample, window in enumerate(torch.stack(rows, 2).flatten(3)):
                owner, first = _place(batch, number, sample)
                for time, part in enumerate(window, first):  # windows share frames
                    by_frame[owner, time] = by_frame.get((owner, time), 0) + part
        gram = torch.stack([x.double() @ x.double().T for x in by_frame.values()]).sum(0)
        squares, axes = torch.linalg.eigh(linear.problem.model.over_slabs(gram) / self._gain)
        return axes * squares.clamp(min=0).sqrt() @ axes.T


def _place(batch: Batch, number: int, sample: int) -> tuple[Any, int]:
    if "trajectory" not in batch:  # from a loader of the user's own
        return (number, sample), 0
    return int(batch["trajectory"][sample]), int(batch["first"][sample])
