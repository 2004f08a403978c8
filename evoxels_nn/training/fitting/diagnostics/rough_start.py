"""Whether a `start` that was given as exact may be a noisy scan."""

from dataclasses import replace

import torch
from torch import Tensor

from evoxels_nn.training.fitting.linearisation import Linearisation
from evoxels_nn.training.fitting.noise import Noise, excess
from evoxels_nn.training.fitting.noise_in_starts import DataNoise
from evoxels_nn.training.fitting.noise_level import wrinkles

_MEDIAN_OF_NORMAL = 0.6745  # of the absolute value
_DRAWS = 16
_BY_CHANCE = 4  # standard deviations


def possible_noise(linear: Linearisation, noise: Tensor) -> Tensor | None:
    """Its roughness in each channel, unless that is harmless or the data show that it is real.

    `noise` is that of the data.
    """
    problem = linear.problem
    start = problem.model.experiment.start  # type: ignore[union-attr]
    by_channel = wrinkles(start[None]).abs().movedim(2, 0).flatten(1)
    sizes = by_channel.median(1).values.double() / _MEDIAN_OF_NORMAL  # sharp edges do not count
    if max(start.shape[2:]) < 3 or not sizes.any() or not len(linear.basis):
        return None
    squares = replace(problem, noise=Noise(sizes)).passes().square().sum(1)
    variance = float(squares[0]) / sum(problem.counts)
    if not 0.1 * variance < excess(squares) < 10 * squares[0]:  # unseen, or it would stand out
        return None
    try:
        return None if _is_ruled_out(linear, noise, sizes) else sizes
    except (ValueError, RuntimeError):  # what is observed has no gradient
        return sizes


def _is_ruled_out(linear: Linearisation, noise: Tensor, sizes: Tensor) -> bool:
    """Whether the residuals are like those after an exact start, and unlike a noisy one's."""
    kinds = DataNoise(linear.problem, noise, None), DataNoise(linear.problem, noise, sizes)
    echoes = [kind.echo(linear, seed) for kind in kinds for seed in range(_DRAWS)]
    reach = _reach_of_the_start(linear, kinds[1], [linear.residuals, *echoes]).log()
    exact, noisy = reach[1:].view(2, -1)
    limit = min(exact.mean() + _BY_CHANCE * exact.std(), noisy.mean() - _BY_CHANCE * noisy.std())
    return bool(reach[0] < limit)


@torch.enable_grad()
def _reach_of_the_start(linear: Linearisation, noise: DataNoise, vectors: list[Tensor]) -> Tensor:
    """‖Jᵀr‖² / ‖r‖² of each, which is large if another start would explain the residuals r."""
    rows = torch.stack([linear.unexplained(vector) for vector in vectors])
    squares = rows.new_zeros(len(rows))
    for batch, parts in linear.problem.split(rows):
        probe = noise.values(batch, "probe").requires_grad_()
        residuals = linear.problem.residuals_of(batch | {"probe": probe})
        for k, part in enumerate(parts.to(residuals)):
            squares[k] += torch.autograd.grad(residuals, probe, part, True)[0].square().sum()
    return squares / rows.square().sum(1)
