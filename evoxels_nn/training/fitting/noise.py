"""A loss without the share that noise in the first states has in it.

A prediction inherits the noise of the state from which it starts. The plain loss L then rewards
coefficients that smooth noise away. So L is taken again with a little more noise, once with each
sign, and extrapolated back to none. With X for what noise of the full size adds, that is L − X.

Unless it is told, the noise of frames follows from the misfit. If it adds T by way of the frames
that are compared, its variance is λ = L / (T + X) times the assumed one, and the loss is L − λX.
For a linear step with the Jacobian J, that is ‖r‖² / (N + ‖J‖²) up to a factor.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.shooting import Shooting

PROBE = 0.5  # of the noise's size: more feels higher orders, and less feels rounding
REVISIONS = 3  # of the noise, each followed by a new search, in one step of an optimiser
_PAIRS_FOR_ONE_START = 4  # windows need one each, since their errors average out
_SMALL_START = 2**14  # values, for which a call costs more than its arithmetic


@dataclass(frozen=True)
class Noise:
    """Independent from voxel to voxel, in the states from which predictions start."""

    sizes: Tensor  # the standard deviation in each channel
    ceiling: float | None = None  # on λ; without one, the sizes were told and λ is 1
    seed: int = 0

    def probed(self, model: Shooting, batch: Batch) -> list[Batch]:
        """The batch with more noise in its starts, in pairs of opposite signs.

        Those of a small start come as one batch. Its residuals are theirs, end to end.
        """
        if (key := f"probes {self.seed}") not in batch:  # a line search asks many times
            pairs = _PAIRS_FOR_ONE_START if model.experiment else 1
            batch[key] = [unit_probe(model, batch, self.seed, pair) for pair in range(pairs)]
        probes = [PROBE * unit * by_channel(self.sizes, unit) for unit in batch[key]]
        probes = [sign * probe for probe in probes for sign in (1, -1)]
        if model.experiment and probes[0][0].numel() <= _SMALL_START:
            return [_repeated(batch, len(probes)) | {"probe": torch.cat(probes)}]
        return [batch | {"probe": probe} for probe in probes]

    def in_compared(self, model: Shooting, batch: Batch) -> Tensor:
        """T: what it adds to the sum of squares by way of this rank's compared frames."""
        if model.experiment:
            return self.sizes.new_zeros(())
        return (self.sizes.square() * channel_sums(batch["mask"][:, model.compared])).sum()

    def factor(self, losses: Tensor, in_compared: Tensor) -> Tensor:
        """λ, from the plain loss and the probed ones after it."""
        if self.ceiling is None:
            return torch.ones_like(losses[0])
        least = (losses[0] / self.ceiling).clamp(min=1e-300)
        return losses[0] / torch.maximum(in_compared + excess(losses), least)

    def weights(self, losses: Tensor, in_compared: Tensor) -> Tensor:
        """Those with which the plain loss and the probed ones add up to L − λX."""
        reach = self.factor(losses, in_compared) / PROBE**2
        probes = len(losses) - 1
        return torch.cat([(1 + reach)[None], (-reach / probes).expand(probes)])

    def loss_of(self, model: Shooting, passes: list[Tensor], batch: Batch) -> Tensor:
        """L − λX as a mean, from the plain residuals and the probed ones."""
        rows = torch.cat(passes).double().view(-1, len(passes[0]))
        losses = torch.stack([model.loss_of(residuals, batch) for residuals in rows])
        count = model.over_slabs(batch["mask"][:, model.compared].sum()).clamp(min=1)
        in_compared = model.over_slabs(self.in_compared(model, batch)) / count
        return self.weights(losses, in_compared) @ losses


def _repeated(batch: Batch, count: int) -> Batch:
    tables = {name: _repeated(x, count) for name, x in batch.items() if isinstance(x, dict)}
    rows = {name: torch.cat([x] * count) for name, x in batch.items() if isinstance(x, Tensor)}
    return batch | tables | rows


def excess(losses: Tensor) -> Tensor:
    """X, from the plain loss and the probed ones after it."""
    return (losses[1:].mean(0) - losses[0]) / PROBE**2


def unit_probe(model: Shooting, batch: Batch, *seeds: int) -> Tensor:
    """Noise of size 1 for each start, `(batch, starts, channels, *space)`.

    Each window has its own, in whichever batch it comes. All its wavenumbers have the same
    amplitude, so that one probe gives the norm of a convolution exactly.
    """
    if model.experiment:
        like = model.experiment.start[None, :1]
    else:
        like = batch["frames"][:, : None if "restarts" in batch else 1]
    rank = model.layout.partition.place if model.layout else 0
    space, probes = tuple(range(2, like.ndim - 1)), []
    for place in places_of(batch):
        random = torch.Generator().manual_seed(hash((*place, rank, *seeds)) % 2**32)
        drawn = torch.randn(like.shape[1:], generator=random, dtype=torch.float64, device="cpu")
        phases = torch.fft.fftn(drawn, dim=space).sgn()
        probes.append(torch.fft.ifftn(phases, dim=space, norm="ortho").real)
    return torch.stack(probes).to(like)


def places_of(batch: Batch, number: int = 0) -> list[tuple[int, int]]:
    """The trajectory and the first frame of each window in the batch of that `number`."""
    if "trajectory" not in batch:  # from a loader of the user's own
        return [(hash((number, sample)), 0) for sample in range(len(batch["times"]))]
    return list(zip(batch["trajectory"].tolist(), batch["first"].tolist(), strict=True))


def channel_sums(frames: Tensor) -> Tensor:
    """Of `(batch, time, channels, …)`, in float64."""
    return frames.reshape(*frames.shape[:3], -1).sum((0, 1, 3), dtype=torch.float64)


def by_channel(values: Tensor, frames: Tensor) -> Tensor:
    """One value per channel, to broadcast with `(batch, time, channels, …)`."""
    return values.to(frames).view(-1, *[1] * (frames.ndim - 3))
