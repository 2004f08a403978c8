"""How much noise a fit's data hold: as it was told, or as frames and residuals show."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from evoxels_nn.inputs import check_range
from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.noise import Noise, channel_sums, excess
from evoxels_nn.training.fitting.problem import InverseProblem

Sizes = float | Sequence[float]
Total = Callable[[Tensor], Tensor]  # sums over the processes

NEGLIGIBLE = 0.01  # noise as a share of the change between frames; the bias goes with its square
_ORDERS = {1: 6, 2: 4}  # of the differences, by the number of axes
_BESIDE_THE_MISFIT = 0.05  # the share of the squared residuals below which noise is of no account
_MARGIN = 1.5  # by which the variance may exceed that which the roughness suggests
_SAME_BALANCE = 0.01  # between the sizes of the channels


@dataclass(frozen=True)
class NoiseLevel:
    """The standard deviations that a fit was told, of its `data` and of its `start`."""

    data: Sizes | None
    start: Sizes | None

    def __post_init__(self) -> None:
        for name, sizes in (("noise", self.data), ("start_noise", self.start)):
            if isinstance(sizes, str) or (sizes is not None and torch.as_tensor(sizes).ndim > 1):
                raise ValueError(
                    f"{name} is a standard deviation in the unit of the data. Give one number, "
                    "or one per channel."
                )
            if sizes is not None:
                check_range(name, torch.as_tensor(sizes), "non-negative")

    def of_data(self, batch: Batch) -> Tensor | None:
        return _per_channel("noise", self.data, batch["frames"][0, 0])

    def of_start(self, start: Tensor) -> Tensor | None:
        return _per_channel("start_noise", self.start, start[0])

    def allowed_for(self, problem: InverseProblem, total: Total) -> Noise | None:
        """The noise that the loss is to allow for, at the present coefficients."""
        model = problem.model
        if model.has_free_starts:
            return None
        told = self.of_data(problem.observations[0])
        if model.experiment:
            told = self.of_start(model.experiment.start)
        elif told is None and model.can_measure_noise:
            return measured(problem, total)
        return Noise(told) if told is not None and told.any() else None


def listed(sizes: Iterable[float] | Tensor) -> str:
    """As an argument would give them."""
    texts = [f"{float(size):.3g}" for size in sizes]
    return texts[0] if len(set(texts)) == 1 else f"[{', '.join(texts)}]"


def _per_channel(name: str, sizes: Sizes | None, frame: Tensor) -> Tensor | None:
    if sizes is None:
        return None
    values = torch.as_tensor(sizes, dtype=torch.float64, device=frame.device).flatten()
    channels = len(frame) if frame.ndim else 1
    if len(values) not in (1, channels):
        raise ValueError(
            f"{name} has {len(values)} entries for {channels} channels. Give one standard "
            "deviation, or one per channel."
        )
    return values.expand(channels)


@torch.no_grad()
def measured(problem: InverseProblem, total: Total, least: float = NEGLIGIBLE) -> Noise | None:
    """The noise of the frames, or `None` if it is below `least` times their change.

    Noise makes both frames and residuals rough. So the smoother of the two limits it, and a
    misfit that is no noise is not taken for some.
    """
    batches = problem.observations
    seen = [batch["mask"][:, 1:] for batch in batches]
    negligible = least**2 * _mean_square_change(batches, total)
    variances = _floor([batch["frames"][:, 1:] for batch in batches], seen, total)
    if (variances <= negligible).all():
        return None
    residuals = problem.residuals()
    variances = variances.minimum(_floor(problem.as_frames(residuals), seen, total))
    misfit = total(problem.channel_squares(residuals)) / total(problem.channel_counts).clamp(min=1)
    is_faint = variances <= negligible.maximum(_BESIDE_THE_MISFIT * misfit)
    if is_faint.all() or not misfit.isfinite().all():
        return None
    voxels, ranks = total(variances.new_tensor([seen[0][0, 0, 0].numel(), 1])).tolist()
    margin = _MARGIN * (1 + 4 * (ranks / voxels) ** 0.5)  # small frames are smooth by chance
    noise = Noise(variances.sqrt(), margin)
    for _ in range(2 if len(variances) > 1 else 0):  # λ adjusts their common size alone
        balanced = noise.sizes.square() * _factors_by_channel(problem, noise, total)
        noise = replace(noise, sizes=balanced.minimum(margin * variances).sqrt())
    return noise


def _factors_by_channel(problem: InverseProblem, noise: Noise, total: Total) -> Tensor:
    """By how much each channel's squared residuals exceed those that `noise` would cause."""
    passes = replace(problem, noise=noise).passes()
    squares = total(torch.stack([problem.channel_squares(residuals) for residuals in passes]))
    expected = total(problem.channel_counts) * noise.sizes.square() + excess(squares)
    return torch.where(expected > 0, squares[0] / expected, 1.0)


def differ(before: Noise | None, now: Noise | None) -> bool:
    """Whether the two give other coefficients."""
    if before is None or now is None:
        return before is not now
    shares = [noise.sizes / noise.sizes.norm() for noise in (before, now)]
    return bool((shares[0] - shares[1]).abs().max() > _SAME_BALANCE)


def wrinkles(frames: Tensor) -> Tensor:
    """High differences along each axis of space in turn, of `(batch, time, channels, *space)`.

    Independent noise keeps its variance, and little else is left.
    """
    for axis in range(3, frames.ndim):
        order = min(_ORDERS.get(frames.ndim - 3, 2), frames.shape[axis] // 2)
        frames = frames.diff(order, axis) / math.comb(2 * order, order) ** 0.5
    return frames


def _floor(fields: list[Tensor], seen: list[Tensor], total: Total) -> Tensor:
    """An estimate from above of each channel's variance of noise, from the smoother frames."""
    rows = []
    for frames, mask in zip(fields, seen, strict=True):
        squares = wrinkles(frames).square().flatten(3).mean(3).double()
        share = mask.flatten(3).double().mean(3)
        rows.append((squares / share.where(share > 0, torch.nan)).flatten(0, 1))
    quartile = torch.cat(rows).nanquantile(0.25, dim=0)  # frames that show nothing are NaN
    return total(quartile.nan_to_num(0.0, torch.inf)) / total(torch.ones_like(quartile))


def _mean_square_change(batches: Sequence[Batch], total: Total) -> Tensor:
    sums = []
    for batch in batches:
        both = batch["mask"][:, 1:] & batch["mask"][:, :-1]
        squares = batch["frames"].diff(dim=1).square() * both
        sums.append(torch.stack([channel_sums(squares), channel_sums(both)]))
    squares, count = total(torch.stack(sums).sum(0))
    return squares / count.clamp(min=1)
