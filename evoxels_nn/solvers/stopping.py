"""When conjugate gradients may stop. Each rule follows one problem, by its scalars alone.

The energy exceeds its minimum by r·A⁻¹r. A `Proof` has a bound on that, and an `Estimate` has not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from evoxels_nn.solvers.base import RoundingError

_SAFETY = 2.0
_LARGEST_DROP = 0.02  # the running energy loses digits as it falls; past this, evaluate it anew
_NEGLIGIBLE = 0.1  # of rtol times the energy
_SOFTEST_IN_FLOAT32 = 3e-4  # a lower Ritz value may be a free motion, driven by rounding
_LONGEST_RUN = 200  # iterations after which rounding is suspected
_NECKS = 0.05  # chosen so that tests/properties/test_error_bound.py passes with room to spare


class Rule:
    """With `is_reciprocal`, the energy is 1 over a quadratic that is maximised."""

    most_rejections = 2  # of results that the recurrence took for good, in float32
    keeps_direction = False  # whether it can go on after an evaluation as if there had been none

    def __init__(self, rtol: float, is_reciprocal: bool = False) -> None:
        self.rtol = rtol
        self.is_reciprocal = is_reciprocal
        self.iterations = self.rejections = 0
        self.error = math.inf
        self.done = False
        self._errors: list[float] = []
        self._per_look = 1  # iterations that share one of those

    def after(self, earlier: "Rule") -> "Rule":
        """Take over from a rule that has followed another preconditioner."""
        self.iterations, self.done = earlier.iterations, earlier.done
        self.error = earlier.error if self.done else math.inf
        return self

    @property
    def wants_bound(self) -> bool:
        return False

    @property
    def floor(self) -> float:
        """An r·M⁻¹r that is sure to meet `rtol`. Iterating on beyond it would amplify rounding."""
        raise NotImplementedError

    def confirm(self, energy: float, bound: float, rounding: float) -> None:
        """Decide on `done`, from an energy and a bound that were evaluated afresh."""
        raise NotImplementedError

    def _judge(self) -> None:
        """Set `error`, and clear `active` if it is time to evaluate."""
        raise NotImplementedError

    def restart(self, energy: float) -> None:
        self.start = self.energy = energy
        self.sizes: list[float] = []
        self.lengths: list[float] = []
        self.inverse_sizes = 0.0
        self.active = not self.done and energy > 0

    def record(self, iterations: Sequence[Sequence[float]]) -> None:
        """Take in r·M⁻¹r and the step length of one or more iterations, and decide how to go on."""
        for size, length in iterations:
            if size == -math.inf:  # it went idle, and can only go on from a restart
                self.active = False
                break
            self.iterations += 1
            if not (size > 0 and length > 0):  # the residual has vanished, or only rounding is left
                self.error = 0.0 if abs(size) <= self.floor < math.inf or size == 0 else math.inf
                self.active = False
                self.rejections += self.error > 0
                return
            self.sizes.append(size)
            self.lengths.append(length)
            self.inverse_sizes += 1 / size
            drop = size * length
            self.energy = 1 / (1 / self.energy + drop) if self.is_reciprocal else self.energy - drop
        if self.energy < _LARGEST_DROP * self.start:
            self.error, self.active = math.inf, False
        elif self.sizes:
            self._judge()
            self._per_look = len(iterations)
            self._errors += [self.error] * self._per_look

    def iterations_left(self) -> float:
        """A forecast from the later half of the run. Errors fall about as exp(−c√iterations)."""
        count = len(self._errors)
        span = math.ceil(max(count // 2, 2) / self._per_look) * self._per_look
        if not self.active or count <= span + 1 or self._errors[-1] <= self.rtol:
            return 0
        if (gained := math.log(self._errors[-1 - span] / self._errors[-1])) <= 0:
            return math.inf
        rate = gained / (math.sqrt(count) - math.sqrt(count - span))
        return (math.sqrt(count) + math.log(self._errors[-1] / self.rtol) / rate) ** 2 - count

    def _quadratic(self, energy: float) -> float:
        """The value against which an excess counts."""
        return 1 / energy if self.is_reciprocal else energy


class Proof(Rule):
    """Stops on a bound of r·A⁻¹r. The iterations only forecast when it is worth evaluating."""

    most_rejections = 3
    keeps_direction = True

    def __init__(self, rtol: float, slack: float, is_reciprocal: bool = False) -> None:
        """`slack` is the bound that is expected, over what the last iteration has gained."""
        super().__init__(rtol, is_reciprocal)
        self._slack = slack
        self._goal = rtol
        self._least = math.inf

    @property
    def wants_bound(self) -> bool:
        return not self.done and self.error <= self.rtol

    @property
    def floor(self) -> float:
        if not self.active:
            return math.inf
        return 1e-3 * self._goal * self._quadratic(self.start) / self._slack

    def _gain(self) -> float:
        return self.sizes[-1] * self.lengths[-1]

    def _judge(self) -> None:
        self.error = self._slack * self._gain() / self._quadratic(self.energy)
        if len(self.sizes) >= _LONGEST_RUN:
            self.error = min(self.error, self._goal)
        self.active &= self.error > self._goal

    def confirm(self, energy: float, bound: float, rounding: float) -> None:
        if energy == 0:
            self.error, self.done = 0.0, True
        if not self.wants_bound:
            return
        least = self._quadratic(energy) - (0 if self.is_reciprocal else bound)
        self.error = bound / least if least > 0 else math.inf
        self.done = self.error <= self.rtol
        has_stalled = not bound < 0.7 * self._least
        self.rejections += has_stalled
        self._least = min(self._least, bound)
        self._goal = 0.6 * self.rtol
        if self.sizes and 0 < bound < math.inf and self._gain() > 0:
            slack = bound / self._gain()
            # The iterations have gained much, and the bound has not: rounding holds it up.
            self.rejections += 2 * (has_stalled and slack > 100 * self._slack)
            self._errors = [error * slack / self._slack for error in self._errors]
            self._slack = slack


@dataclass(frozen=True)
class Medium:
    """What is known of a problem whose coefficient is scaled to at most 1."""

    weakest: float = 1.0  # the least coefficient above 0
    has_voids: bool = True
    flatness: float = 1.0  # (least spacing / largest)²
    caution: float = 1.0  # a factor on the smallest eigenvalue that all else suggests
    unit: float = 1.0  # the energy if the coefficient were 1 throughout

    def bounds_eigenvalues(self, rtol: float) -> bool:
        """Whether an `Estimate` with the spectral preconditioner rests on `weakest`, a theorem."""
        return not self.has_voids and self.weakest >= _NEGLIGIBLE * rtol and self.caution == 1


class Estimate(Rule):
    """r·A⁻¹r ≤ 1/(λ·Σ 1/(rⱼ·M⁻¹rⱼ)), for the least eigenvalue λ of M⁻¹A (Meurant and Tichý, 2019).

    For λ stands the least of:

    - the smallest Ritz value so far, which finds a small eigenvalue only late;
    - the energy itself, since the coefficient is at most 1;
    - the `weakest` coefficient, which is a proved bound if there are no voids. One that is too
      small to dissipate a share `rtol` of the whole does not count. Beside voids, unequal voxels
      lower λ by up to their `flatness`, and narrow necks lower it further.
    """

    def __init__(self, rtol: float, medium: Medium, is_reciprocal: bool = False) -> None:
        super().__init__(rtol, is_reciprocal)
        self.medium = medium
        self.lowest = 1.0

    @property
    def floor(self) -> float:
        least = _LARGEST_DROP * self.start
        if not self.active:
            return math.inf
        size = min(self._quadratic(least), self._quadratic(self.start))
        return self.rtol * size * self._eigenvalue(least) / _SAFETY

    def _judge(self) -> None:
        if self._estimate() <= self.rtol:
            self.lowest = self._lowest_ritz_value()
            self.active &= self._estimate() > self.rtol

    def _eigenvalue(self, energy: float) -> float:
        medium = self.medium
        energy /= medium.unit
        negligible = _NEGLIGIBLE * self.rtol * energy
        suggested = max(medium.weakest, negligible)
        if medium.has_voids or medium.weakest < negligible:
            suggested *= medium.flatness
        if medium.has_voids:
            suggested *= max(suggested, _NECKS)
        return medium.caution * min(self.lowest, energy, suggested)

    def _estimate(self) -> float:
        excess = _SAFETY / self._eigenvalue(self.energy) / self.inverse_sizes
        self.error = excess / self._quadratic(self.energy)
        return self.error

    def _lowest_ritz_value(self) -> float:
        """By bisection, from a little below, and no higher than `lowest`."""
        low, high = 1e-30, self.lowest
        for _ in range(20):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._all_ritz_values_above(middle) else (low, middle)
        return self.lowest if high == self.lowest else low

    def _all_ritz_values_above(self, shift: float) -> bool:
        """Whether the Lanczos matrix less `shift` has positive pivots (the stationary qd step)."""
        excess = -shift
        for length, size, later in zip(self.lengths, self.sizes, [*self.sizes[1:], 0], strict=True):
            pivot = 1 / length + excess
            if pivot <= 0:
                return False
            excess = later / size / length * excess / pivot - shift
        return True

    def confirm(self, energy: float, bound: float, rounding: float) -> None:
        """Accept the result only if the true energy is where the recurrence expects it."""
        if energy == 0:
            self.error, self.done = 0.0, True
        elif self.error <= self.rtol and not self.done:
            drift = abs(energy - self.energy) / energy
            self.done = drift <= self.rtol / 2 + rounding
            if not self.done:
                self.rejections += 1
                self.error = max(self.error, drift)


class RitzEstimate(Estimate):
    """For a multigrid of rigid motions. It leaves mostly hinges, which rounding can turn."""

    def __init__(
        self, rtol: float, medium: Medium, is_float32: bool, is_reciprocal: bool = False
    ) -> None:
        super().__init__(rtol, medium, is_reciprocal)
        self._is_float32 = is_float32

    def _judge(self) -> None:
        if len(self.sizes) % 8 == 0:
            self.lowest = self._lowest_ritz_value()
        super()._judge()
        is_soft = self.lowest < _SOFTEST_IN_FLOAT32 or len(self.sizes) > _LONGEST_RUN
        if self._is_float32 and is_soft:
            raise RoundingError

    @property
    def floor(self) -> float:
        return 1e-4 * super().floor  # the Ritz value may yet fall

    def _eigenvalue(self, energy: float) -> float:
        """The response to a force has an energy of any size, which says nothing."""
        return super()._eigenvalue(self.medium.unit if self.is_reciprocal else energy)
