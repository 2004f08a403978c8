"""Errors that count each residual as independent are too small if neighbours agree."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from evoxels_nn.training.fitting.linearisation import Linearisation
from evoxels_nn.training.fitting.noise import places_of
from evoxels_nn.training.fitting.noise_in_starts import DataNoise
from evoxels_nn.training.fitting.problem import InverseProblem

_HARMLESS = 0.08  # a correlation; in 2D it widens an interval by a sixth
_BY_CHANCE = 3.5  # standard deviations
_DRAWS_FOR_ONE_START = 12  # its noise comes back in all frames, so that few values are independent


class Correlation(NamedTuple):
    """Of neighbouring residuals, beyond that which noise in the starts would cause."""

    strongest: float
    inflation: float  # of a variance

    def __str__(self) -> str:
        return (
            f"The errors are too small: neighbouring residuals are correlated "
            f"({self.strongest:.2f}), so they are no independent noise. They are widened "
            f"{self.inflation**0.5:.3g} times, which may not suffice. The fit may have ended in a "
            "false minimum: try other first values. Or the equation misses something, or dt is "
            "too large. If the noise is blurred, bin the data. If the state itself fluctuates, "
            "pass noise=0."
        )


def unexplained(linear: Linearisation, noise: DataNoise | None) -> Correlation | None:
    problem = linear.problem
    if problem.norm(linear.residuals) < 300 * problem.rounding():
        return None
    count = max(sum(problem.counts), 1)
    found = _agreement(problem, linear.residuals)
    expected, chance = torch.zeros_like(found), torch.full_like(found, 1 / math.sqrt(count))
    if noise is not None:
        draws = range(_DRAWS_FOR_ONE_START if problem.model.experiment else 1)
        left = (linear.unexplained(noise.echo(linear, seed)) for seed in draws)
        echoes = torch.stack([_agreement(problem, echo) for echo in left])
        expected = echoes.mean(0)
        chance = chance.maximum(echoes.std(0)) if len(echoes) > 1 else 2**0.5 * chance
    excess = found - expected
    is_real = excess > (_BY_CHANCE * chance).clamp(min=_HARMLESS)
    if not is_real.any():
        return None
    # As for noise whose correlation falls off exponentially along each axis.
    excess = (excess / (1 - expected))[is_real].clamp(max=0.999)
    inflation = float(((1 + excess) / (1 - excess)).prod())
    most = max(count / (len(linear.basis) + 2), 1)
    return Correlation(float(found[is_real].max()), min(inflation, most))


def _agreement(problem: InverseProblem, residuals: Tensor) -> Tensor:
    """The correlation of residuals with the next in time, and along each axis of space."""
    products = []
    for frames in problem.as_frames(residuals):
        frames = frames if frames.ndim > 3 else frames[:, :, None]  # a profile without channels
        pairs = [frames.movedim(axis, 0) for axis in (1, *range(3, frames.ndim))]
        products.append(torch.stack([(x[1:] * x[:-1]).sum() for x in pairs]))
    sums = torch.stack(products).sum(0)
    sums[0] += _across_windows(problem, residuals)
    total = problem.model.over_slabs(sums)
    return total / problem.norm(residuals) ** 2


def _across_windows(problem: InverseProblem, residuals: Tensor) -> Tensor:
    """The products of each window's last residuals with the first of the window that follows."""
    firsts, lasts = {}, {}
    by_batch = zip(problem.observations, problem.as_frames(residuals), strict=True)
    for number, (batch, windows) in enumerate(by_batch if problem.model.starts_from_frames else ()):
        for (trajectory, first), frames in zip(places_of(batch, number), windows, strict=True):
            firsts[trajectory, first] = frames[0]
            lasts[trajectory, first + len(frames)] = frames[-1]
    products = [(firsts[place] * lasts[place]).sum() for place in firsts.keys() & lasts.keys()]
    return sum(products, residuals.new_zeros(()))
