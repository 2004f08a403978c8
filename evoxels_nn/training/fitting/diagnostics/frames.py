"""Frames that a fit cannot explain: repeated, after a missing one, drifting, or simply off.

Each frame's surprise, the data less the prediction, is compared with what each fault would cause.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.noise import places_of
from evoxels_nn.training.fitting.noise_level import wrinkles
from evoxels_nn.training.fitting.problem import InverseProblem

FEWEST_VALUES = 16  # in a frame; with fewer, the data are curves
_MOST_VALUES = 2**25  # that are looked at
_EARLIER = 0.75  # of an interval, for the pace at its end
_BY_CHANCE = 7  # standard deviations of white noise; that of a surprise is not quite white
_MOST_NAMED = 6

_REPEATED = "{} hardly changed from the frame before: repeated? Drop it, or correct times=."
_MISSING = "{} changed far more than the time allows: is a frame missing? Correct times=."
_LEVEL = "{} changed in mean value as the equation cannot: does the intensity drift? Level them."
_MOVED = "{} moved along axis {} as the equation cannot: does the sample drift? Register them."
_OFF = "{} missed the prediction far more than the others. Look at the data there, or mask them."


class Place(NamedTuple):
    trajectory: int
    frame: int
    time: float


class Frame(NamedTuple):
    """Sums of squares over one frame, without the share that noise has in them."""

    place: Place
    follows_on: bool  # in the same run as the frame before, whose error it inherits
    is_copy: bool
    misfit: float
    chance: float  # the misfit that noise may feign
    change: float  # that is predicted over the interval
    pace: float  # the observed change over the predicted one
    scores: list[float]  # of the pace, the level, and a shift along each axis
    explained: list[float]  # the misfit, by each of those


def survey(problem: InverseProblem, batches: Iterable[Batch]) -> list[Frame]:
    """Each frame once, in order."""
    found: dict[Place, Frame] = {}
    room = _MOST_VALUES
    for number, batch in enumerate(batches):
        shape = batch["frames"].shape
        if shape[1] < 2 or _size(problem, shape[2:].numel()) < FEWEST_VALUES or room <= 0:
            break
        room -= _size(problem, shape.numel())
        for frame in _frames_in(replace(problem, observations=[batch]), number):
            found.setdefault(frame.place, frame)
    return [found[place] for place in sorted(found)]


def _size(problem: InverseProblem, own: int) -> int:
    device = next(iter(problem.unknowns.learned.values())).device
    return int(problem.model.over_slabs(torch.tensor(own, device=device)))


class _Sums:
    """Over each frame of one batch, as `(window, time)`, or with the passes before that."""

    def __init__(self, problem: InverseProblem, seen: Tensor) -> None:
        self._total, self._seen = problem.model.over_slabs, seen
        self._weights = torch.ones(1, dtype=torch.float64, device="cpu")
        self._of_start: Tensor | float = 1.0
        if problem.noise is None:
            return
        self._weights = problem.weights(problem.passes(), self._total).cpu()
        if problem.model.starts_from_frames:
            start = wrinkles(problem.observations[0]["frames"][:, :1])
            voxels = self._total(start.new_tensor(start[0, 0, 0].numel()))
            usual = (voxels * problem.noise.sizes.square().sum()).cpu()
            self._of_start = self._total(start.square().flatten(2).sum(2)).cpu() / usual

    def of(self, a: Tensor, b: Tensor) -> Tensor:
        return self._total((a * b * self._seen).flatten(3).sum(3, dtype=torch.float64)).cpu()

    def without_noise(self, sums: Tensor) -> Tensor:
        return torch.tensordot(self._weights, sums, 1)

    def least_without_noise(self, sums: Tensor) -> Tensor:
        """A start may hold the usual noise, or as much as its roughness says."""
        usual = self.without_noise(sums)
        own = sums[0] + self._of_start * (usual - sums[0])
        return torch.where(own.abs() < usual.abs(), own, usual)

    def noise_in(self, frames: Tensor) -> Tensor:
        """The sum of squares that their roughness stands for."""
        roughness = wrinkles(frames * self._seen).square().flatten(2).mean(2)
        return self._total(roughness * frames[0, 0].numel()).cpu()


@torch.no_grad()
def _frames_in(problem: InverseProblem, number: int) -> Iterator[Frame]:
    (batch,) = problem.observations
    seen, surprises, patterns = _surprises(problem)
    sums = _Sums(problem, seen)
    count, squares = sums.of(seen[None], seen)[0], sums.of(surprises, surprises)
    of_noise = sums.noise_in(surprises[0])
    rounding = count * (300 * problem.rounding()) ** 2 / sum(problem.counts)
    chance = _BY_CHANCE * (2 / count).sqrt() * squares[0].minimum(3 * of_noise) + rounding
    misfit = sums.without_noise(squares) - of_noise

    overlaps = torch.stack([sums.least_without_noise(sums.of(surprises, x)) for x in patterns])
    norms = torch.stack([sums.of(x, x) for x in patterns], 1)
    sizes = sums.without_noise(norms).maximum(norms[0] / 20).clamp(min=1e-300)
    left = (squares[0] - overlaps.square() / norms[0]).maximum(squares[0] / 1e4)
    scores = (overlaps.abs() / (norms[0] * left / count).sqrt()).nan_to_num(0.0)
    explained, pace = overlaps.square() / sizes, 1 + overlaps[0] / sizes[0]

    was_seen = batch["mask"][None, :, :-1]
    is_copy = sums.of(batch["frames"].diff(dim=1).abs(), was_seen)[0] == 0
    is_copy &= (squares[0] > rounding) & (sums.of(seen, was_seen)[0] >= FEWEST_VALUES)
    columns = (
        is_copy,
        misfit,
        chance,
        sizes[0],
        pace,
        scores.movedim(0, -1),
        explained.movedim(0, -1),
    )
    is_one_run = not (problem.model.experiment or "restarts" in batch)
    for window, (trajectory, first) in enumerate(places_of(batch, number)):
        for k, time in enumerate(batch["times"][window, 1:].tolist()):
            if count[window, k] >= FEWEST_VALUES:
                figures: list[Any] = [column[window, k].tolist() for column in columns]
                yield Frame(Place(trajectory, first + k + 1, time), is_one_run and k > 0, *figures)


def _surprises(problem: InverseProblem) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Where all frames but the first were seen, their surprises, and the faults' patterns.

    The last two are `(pass, window, time, channels, *space)`.
    """
    (batch,), model = problem.observations, problem.model
    frames, seen = batch["frames"], batch["mask"][:, 1:]
    errors = _errors(problem)
    predicted = frames[:, -errors.shape[2] :] + errors[:1]
    if model.experiment:  # one run carries an error on, so only what is new in it counts
        seen = seen & batch["mask"][:, :-1]
        errors, change = errors.diff(dim=2), (frames + errors).diff(dim=2)
        predicted = predicted[:, :, 1:]
    else:
        begin = batch["times"][:, :1]
        sooner = batch | {"times": begin + _EARLIER * (batch["times"] - begin)}
        change = (errors - _errors(replace(problem, observations=[sooner]))) / (1 - _EARLIER)
        if "restarts" not in batch:
            intervals = torch.arange(1, seen.shape[1] + 1, device=seen.device)
            change = change / intervals.view(-1, *[1] * (seen.ndim - 2))
    slopes = [_slope(predicted, seen, axis) for axis in range(4, predicted.ndim)]
    patterns = [change, *(x.expand_as(change) for x in (torch.ones_like(predicted), *slopes))]
    return seen, -errors, patterns


def _errors(problem: InverseProblem) -> Tensor:
    errors = torch.stack([problem.as_frames(row)[0] for row in problem.passes()])
    return errors[:, :, 1:] if problem.model.has_free_starts else errors


def _slope(u: Tensor, seen: Tensor, axis: int) -> Tensor:
    """By central differences, and 0 at the ends and beside gaps."""
    u = torch.where(seen, u, math.nan)
    slope = (u.roll(-1, axis) - u.roll(1, axis)) / 2
    slope.movedim(axis, 0)[[0, -1]] = 0
    return slope.nan_to_num(0.0)


def faults(frames: Sequence[Frame]) -> list[str]:
    """A sentence for each kind of fault, naming its frames."""
    if not frames:
        return []
    usual_pace = median(frame.pace for frame in frames)
    usual_misfit = max(median(frame.misfit for frame in frames), 0)
    is_fitted = len(frames) > 2 and 0.6 < usual_pace < 1.5  # or no frame is to blame
    do_most_change = not median(frame.is_copy for frame in frames)
    found: dict[str, list[Place]] = {}
    is_after_a_fault = False
    for frame in frames:
        is_after_a_fault &= frame.follows_on
        if frame.is_copy and do_most_change:
            fault: str | None = _REPEATED
        else:
            fault = _fault(frame, usual_pace if is_fitted else None, usual_misfit)
        if fault and not is_after_a_fault:
            found.setdefault(fault, []).append(frame.place)
            is_after_a_fault = True
    several = len({frame.place.trajectory for frame in frames}) > 1
    return [fault.format(named(places, several)) for fault, places in found.items()]


def _fault(frame: Frame, usual_pace: float | None, usual_misfit: float) -> str | None:
    kind = max(range(len(frame.scores)), key=frame.scores.__getitem__)
    explained = frame.explained[kind]
    if frame.scores[kind] > _BY_CHANCE and explained > 0.4 * (frame.misfit - frame.chance):
        if kind == 0 and usual_pace and abs(frame.pace / usual_pace - 1) > 0.5:
            return _REPEATED if frame.pace < usual_pace else _MISSING
        if kind > 0 and explained > 0.01 * frame.change:
            return _LEVEL if kind == 1 else _MOVED.format("{}", kind - 2)
    least = max(10 * usual_misfit, 2 * frame.chance, 0.25 * frame.change)
    return _OFF if usual_pace and frame.misfit > least else None


def worst(frames: Sequence[Frame]) -> str:
    """A sentence on where the misfit lies, if the frames differ in it."""
    largest = max((frame.misfit for frame in frames), default=0.0)
    places = [f.place for f in frames if f.misfit > max(f.chance / 2, largest / 2)]
    if not places:
        return ""
    several = len({frame.place.trajectory for frame in frames}) > 1
    which = "All frames" if len(places) == len(frames) else named(places, several)
    return f"{which} missed the prediction {'alike' if len(places) == len(frames) else 'most'}."


def named(places: Sequence[Place], several: bool) -> str:
    """Such as "Frames 3 (t = 6) and 5 to 8 (t = 10 to 16)". They count from 0."""
    runs: list[list[Place]] = []
    for place in places:
        if runs and runs[-1][-1][:2] == (place.trajectory, place.frame - 1):
            runs[-1].append(place)
        else:
            runs.append([place])
    owners: dict[str, list[int]] = {}
    for run in runs:
        owners.setdefault(_span(run[0], run[-1]), []).append(run[0].trajectory)
    parts = [span + _of(numbers) * several for span, numbers in owners.items()]
    is_plural = len({place.frame for place in places}) > 1
    return f"Frame{'s' * is_plural} {_listed(parts)}"


def _span(first: Place, last: Place) -> str:
    if first == last:
        return f"{first.frame} (t = {first.time:g})"
    return f"{first.frame} to {last.frame} (t = {first.time:g} to {last.time:g})"


def _of(trajectories: list[int]) -> str:
    return f" of trajector{'ies' if trajectories[1:] else 'y'} {_listed(map(str, trajectories))}"


def _listed(items: Iterable[str]) -> str:
    parts = list(items)
    if len(parts) > _MOST_NAMED:
        parts[_MOST_NAMED - 1 :] = [f"{len(parts) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
