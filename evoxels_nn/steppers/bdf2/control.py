"""Chooses each sample's steps, on the host.

Two things limit a step. Its local error is estimated as δhΔ, which the damping causes. And
the filter must not slow the present motion down by more than a share 3√rtol. No local estimate sees
that lag, and where a coefficient has a strong contrast it is the whole error.

Steps come from a ladder of lengths. So rounding seldom changes them, and a slightly different
coefficient takes the same ones, which is what a gradient assumes.
"""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from evoxels_nn.steppers.bdf2.scheme import DAMPING, EXPLICIT_REACH, IMPLICIT_SHARE

_RUNGS = 8  # per doubling
_MOST_GROWTH = 2.0  # from step to step; BDF2 is stable up to 1 + √2
_LEAST_SHRINKING = 0.2
_ACCEPTED = 2.0  # times the tolerance; steps aim at the tolerance itself
_EVEN_STEPS = 4  # the last so many before a stop are of one length
_LAG, _MOST_LAG = 3.0, 0.05  # the first times √rtol
# The correction hΔ in one voxel, as a share of the farthest that u lies from its mean. A pinch-off
# hardly shows in the rms, and can throw voxels to where they have no mobility to return.
_IN_A_VOXEL, _MOST_IN_A_VOXEL = 8.0, 0.08  # the first times √rtol
_MOST_ABOVE_RMS = 10.0
_STEPS_PER_REVIEW = 24
_ROUNDING = 4  # times the machine's epsilon: the least change that counts as one


class Tolerance(NamedTuple):
    rtol: float
    atol: float
    epsilon: float  # of the state's dtype


class Proposal(NamedTuple):
    """A step for each sample, in shares of the leg from one stop to the next."""

    start: np.ndarray
    share: np.ndarray
    lead: np.ndarray
    decay: np.ndarray


@dataclass
class Controller:
    """All that the choice of the next step depends on. The first axis of each is the batch."""

    wanted: np.ndarray  # the step that the local error allows
    longest: np.ndarray  # the step that the lag allows
    last: np.ndarray  # the last accepted one
    age: np.ndarray  # the steps since `longest` and `decay` were found
    decay: np.ndarray  # as in `Stride`
    mean: np.ndarray  # of each channel
    spread: np.ndarray  # its standard deviation

    @staticmethod
    def starting(first: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> "Controller":
        age = np.full(len(first), float(_STEPS_PER_REVIEW))
        decay = np.zeros((len(first), 2 * mean.shape[1]))
        return Controller(first, np.full_like(first, np.inf), first, age, decay, mean, spread)

    @staticmethod
    def from_lists(lists: dict[str, Any]) -> "Controller":
        return Controller(**{name: np.array(values) for name, values in lists.items()})

    def to_lists(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in asdict(self).items()}

    def propose(self, done: np.ndarray, duration: np.ndarray, longest: np.ndarray) -> Proposal:
        """The next steps of a leg, of which the share `done` lies behind each sample."""
        allowed = np.minimum(self.wanted, _MOST_GROWTH * self.last)
        allowed = np.minimum(allowed, np.minimum(self.longest, longest))
        share = _on_ladder(np.minimum(allowed / duration, 1.0))
        left = 1 - done
        count = np.maximum(np.ceil(left / share - 1e-9), 1)
        share = np.where(count <= _EVEN_STEPS, left / count, share)
        length = share * duration
        return Proposal(done, share, 1 + length / (length + self.last), self.decay)

    def judge(self, length: np.ndarray, moments: np.ndarray, tolerance: Tolerance) -> np.ndarray:
        """Which steps are accepted, given the figures of `attempt` with means for its sums."""
        drift, shift = moments[:2]
        mean = self.mean + shift
        ripple, spread = np.sqrt(np.maximum(moments[2:4] - moments[:2] ** 2, 0))
        worst, farthest = np.sqrt(moments[4:])
        # An rms error is held against the rms of the structure. Then an empty volume around a
        # small feature dilutes both alike, and faint noise is followed while it grows.
        least = tolerance.atol + DAMPING * _rounding(mean, spread, tolerance)
        of_mean = drift / (least + tolerance.rtol * abs(mean))
        of_structure = ripple / (least + tolerance.rtol * spread)
        share = min(_IN_A_VOXEL * tolerance.rtol**0.5, _MOST_IN_A_VOXEL)
        of_a_voxel = (worst - abs(drift)) / (_MOST_ABOVE_RMS * least + DAMPING * share * farthest)
        error = DAMPING * length * np.maximum(np.hypot(of_mean, of_structure), of_a_voxel).max(1)
        error = np.where(np.isfinite(error + moments.sum((0, 2))), error, np.inf)
        is_tried = length > 0
        is_accepted = is_tried & (error <= _ACCEPTED)
        factor = np.clip(error**-0.5, _LEAST_SHRINKING, 1e6)
        self.wanted = np.where(is_tried, factor * length, self.wanted)
        self.last = np.where(is_accepted, length, self.last)
        self.age = self.age + is_accepted
        self.mean = np.where(is_accepted[:, None], mean, self.mean)
        self.spread = np.where(is_accepted[:, None], spread, self.spread)
        return is_accepted

    def is_due(self) -> np.ndarray:
        return self.age >= _STEPS_PER_REVIEW

    def review(self, is_due: np.ndarray, stiffness: np.ndarray, tolerance: Tolerance) -> None:
        """Renew `longest` and `decay`, from `stiffness_of_motion`."""
        local, per_k2 = _on_ladder(stiffness[:2]) * 2 ** (1 / _RUNGS)
        stiff, k2, speed = stiffness[2:]
        lag = _LAG * np.sqrt(tolerance.rtol + tolerance.atol / self.spread)
        implicit = np.minimum(lag, _MOST_LAG) / DAMPING
        whole = IMPLICIT_SHARE * (stiff + local + per_k2 * k2)
        longest = np.minimum(implicit / stiff, (implicit + EXPLICIT_REACH) / whole)
        # Near a steady state the motion is mere rounding, which may lag as it likes.
        negligible = tolerance.atol + _rounding(self.mean, self.spread, tolerance)
        longest = np.fmax(longest, negligible / speed).min(1)
        self.longest = np.where(is_due, longest, self.longest)
        self.decay = np.where(is_due[:, None], np.hstack([local, per_k2]), self.decay)
        self.age = np.where(is_due, 0.0, self.age)


def _rounding(mean: np.ndarray, spread: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    return _ROUNDING * tolerance.epsilon * np.hypot(mean, spread)


def _on_ladder(values: np.ndarray) -> np.ndarray:
    """The next rung below, and 0 for a value that is not positive."""
    rungs = np.floor(_RUNGS * np.log2(values) + 1e-4)
    return np.where(values > 0, np.exp2(rungs / _RUNGS), 0.0)
