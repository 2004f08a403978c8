"""Whether the frames from which windows start are as noisy as those in which they end.

All but a trajectory's first and last frame do both, so those two decide.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from evoxels_nn.training.fitting.linearisation import Linearisation
from evoxels_nn.training.fitting.noise import channel_sums, places_of
from evoxels_nn.training.fitting.noise_level import wrinkles

_BY_CHANCE = 4  # standard deviations
_VALUES_PER_FREEDOM = 8  # neighbouring wrinkles are correlated


class Imbalance(NamedTuple):
    first: Tensor  # the noise's size in each channel
    last: Tensor
    excess: float  # of the starts' variance, as a share


class _Window(NamedTuple):
    frames: Tensor
    residuals: Tensor


def imbalance(linear: Linearisation, sizes: Tensor) -> Imbalance | None:
    """`sizes` are those of the noise in all frames together."""
    problem, windows = linear.problem, dict[tuple[int, int], _Window]()
    total = problem.model.over_slabs
    if total(problem.channel_counts.sum() - len(linear.residuals)):  # a gap would look rough
        return None
    by_batch = zip(problem.observations, problem.as_frames(linear.residuals), strict=True)
    for number, (batch, residuals) in enumerate(by_batch):
        windows |= zip(
            places_of(batch, number), map(_Window, batch["frames"], residuals), strict=True
        )
    places = sorted(windows)
    firsts = [windows[place] for place in {p[0]: p for p in reversed(places)}.values()]
    lasts = [windows[place] for place in {p[0]: p for p in places}.values()]

    def mean_square(frames: list[Tensor], is_wrinkled: bool = True) -> Tensor:
        stacked = torch.stack(frames)[None]
        stacked = wrinkles(stacked) if is_wrinkled else stacked
        return total(channel_sums(stacked.square())) / total(channel_sums(torch.ones_like(stacked)))

    # Roughness and residuals both limit the noise, so a state that is rough by nature is no noise.
    last = mean_square([w.frames[-1] for w in lasts])
    last = last.minimum(mean_square([w.residuals[-1] for w in lasts]))
    early, late = (mean_square([w.residuals[0] for w in ends], False) for ends in (firsts, lasts))
    gain = (late / sizes.square() - 1).clamp(min=0.1)  # of a start's noise in the residuals
    first = mean_square([w.frames[0] for w in firsts])
    first = first.minimum(last + (early - late).clamp(min=0) / gain)
    values = float(total(sizes.new_tensor(firsts[0].frames[0, 0].numel()))) * len(firsts)
    difference = (first - last) / torch.maximum(first, last)
    if not (difference.abs() > _BY_CHANCE * (4 * _VALUES_PER_FREEDOM / values) ** 0.5).any():
        return None
    excess = float((first - last).sum() / sizes.square().sum()) * len(firsts) / len(windows)
    return Imbalance(first.sqrt(), last.sqrt(), excess)
