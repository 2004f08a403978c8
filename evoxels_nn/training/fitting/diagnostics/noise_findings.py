"""The noise for which error bars allow, and whether it is what the fit took it for."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from evoxels_nn.training.fitting import noise_in_starts, noise_level
from evoxels_nn.training.fitting.diagnostics import rough_start, uneven_noise
from evoxels_nn.training.fitting.linearisation import Linearisation
from evoxels_nn.training.fitting.noise import Noise, excess
from evoxels_nn.training.fitting.noise_in_starts import DataNoise
from evoxels_nn.training.fitting.noise_level import NEGLIGIBLE, NoiseLevel, listed
from evoxels_nn.training.fitting.problem import InverseProblem

_BY_CHANCE = 4  # standard deviations
_NOTICEABLE, _SERIOUS = 1.15, 2.0  # factors on a variance


class NoiseFindings:
    """Of a problem at its result.

    Attributes:
        in_starts: the noise that biases a plain loss.
        was_allowed_for: whether the fit's loss was free of that bias.
        sizes: the standard deviation of the data's noise in each channel.
        in_data: all noise, if some of it passes through the solver.
        freedom: the degrees of freedom of the variances, if the residuals do not set them.
    """

    def __init__(self, problem: InverseProblem, told: NoiseLevel) -> None:
        model, total = problem.model, problem.model.over_slabs
        self.doubts: list[str] = []
        self.freedom: float | None = None
        self._problem, self._told = problem, told
        self._widening_by_start = 1.0  # of a variance, by noise that is only suspected
        self._told_sizes = told.of_data(problem.observations[0])
        self.in_starts = told.allowed_for(problem, total)
        self.was_allowed_for = self.in_starts is not None
        if not self.was_allowed_for and model.starts_from_frames and self._told_sizes is None:
            self.in_starts = noise_level.measured(problem, total, NEGLIGIBLE / 30)
        self.sizes = self._sizes()
        self.in_data: DataNoise | None = None
        if self.in_starts is not None:
            of_start = self.in_starts.sizes if model.experiment else None
            self.in_data = DataNoise(problem, self.sizes, of_start)
        self.doubts += continuity_doubts(problem)

    def _sizes(self) -> Tensor:
        problem, noise = self._problem, self.in_starts
        total = problem.model.over_slabs
        passes = replace(problem, noise=noise).passes()
        squares = total(torch.stack([problem.channel_squares(row) for row in passes]))
        counts = total(problem.channel_counts).clamp(min=1)
        inherited = excess(squares) if noise else torch.zeros_like(counts)
        if noise is None or problem.model.experiment:
            variances = (squares[0] - inherited).maximum(squares[0] / 20) / counts
        else:
            variances = squares[0] / (counts + inherited / noise.sizes.square()).nan_to_num(
                math.inf
            )
        if self._told_sizes is None or problem.model.loss is not None:
            return variances.sqrt()
        own = counts * self._told_sizes.square()
        if self._contradict(squares[0], own, inherited, counts):
            self.doubts.append(
                f"The residuals suggest a noise of {listed(variances.sqrt())}, and the fit was "
                f"told noise={listed(self._told_sizes)}. Either the equation misses something, or "
                "that figure is off. Leave noise= out, and the fit measures it."
            )
            return variances.sqrt().maximum(self._told_sizes)
        return self._told_sizes.where(own > 0, variances.sqrt())

    def _contradict(self, found: Tensor, own: Tensor, inherited: Tensor, counts: Tensor) -> bool:
        """Whether the sums of squares are unlike those that the noise would give."""
        problem = self._problem
        left = (counts - len(problem.unknowns.few) / len(counts)).clamp(min=1)
        if problem.model.experiment:  # the noise of one start has few degrees of freedom
            expected = own * left / counts + inherited
            freedom = expected**2 / ((expected - inherited) ** 2 / left + inherited**2 / 2)
        else:
            expected, freedom = own + inherited, left / 1.5
        # The cube root of χ² is nearly normal (Wilson and Hilferty).
        spread = 2 / (9 * freedom)
        score = ((found / expected) ** (1 / 3) - 1 + spread) / spread.sqrt()
        is_off = (score.abs() > _BY_CHANCE) & ((found / expected - 1).abs() > 0.02)
        return bool((is_off & (own > 0)).any())

    def spread_of_scores(self, linear: Linearisation) -> Tensor:
        """The covariance of the loss's gradient, in the linearisation's basis."""
        model = linear.problem.model
        if self.in_data is not None and len(linear.basis):
            return self._through_the_solver(linear, self.in_data)
        if self._told_sizes is not None and self._told_sizes.all() and model.loss is None:
            self.freedom = math.inf
            return linear.spread_of_even_noise(self.sizes.square())
        return linear.spread_of_scores()

    def _through_the_solver(self, linear: Linearisation, noise: DataNoise) -> Tensor:
        problem = linear.problem
        try:
            spread = noise_in_starts.score_covariance(linear, noise)
        except (ValueError, RuntimeError):
            if problem.model.experiment is None:
                raise
            self.freedom = noise_in_starts.DRAWS  # what is observed has no gradient
            spread = noise_in_starts.drawn_covariance(linear, noise)
        of_probes = noise_in_starts.probe_covariance(linear)
        if _widening(linear, spread, of_probes) > _SERIOUS:
            self.doubts.append(
                "The noise is too strong for a step that is this far from linear, so a part of "
                "its bias may be left. Lower dt, or bin or average the frames."
            )
        return spread + of_probes

    def with_a_noisy_start(self, linear: Linearisation) -> "NoiseFindings | None":
        """The findings if a `start` of which nothing was told is as noisy as it looks.

        `None` if it does not look so, or if that would hardly change the errors.
        """
        experiment = linear.problem.model.experiment
        if experiment is None or experiment.shift is not None or self._told.start is not None:
            return None
        if (sizes := rough_start.possible_noise(linear, self.sizes)) is None:
            return None
        alone = DataNoise(linear.problem, 0 * self.sizes, sizes)
        more = noise_in_starts.drawn_covariance(linear, alone)
        widening = _widening(linear, self.spread_of_scores(linear), more)
        if widening < _NOTICEABLE:
            return None
        found = NoiseFindings(linear.problem, replace(self._told, start=sizes.tolist()))
        found.was_allowed_for = False
        found._widening_by_start = widening
        return found

    def bias_left(self, linear: Linearisation, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The steps that noise for which the fit did not allow, and uneven noise, call for."""
        model, errors = linear.problem.model, linear.errors(covariance)
        unallowed = uneven = torch.zeros_like(linear.pull)
        if self.in_starts and not self.was_allowed_for:
            unallowed = linear.best_step() - linear.plain_step()
        if self.in_starts is None:
            return unallowed, uneven
        is_biased = bool(((linear.to_shares @ unallowed).abs() > errors).any())
        if model.experiment and (is_biased or self._widening_by_start > _SERIOUS):
            sizes = listed(self.in_starts.sizes)
            self.doubts.append(
                f"start is as rough as noise of {sizes} would make it, and the fit took it as "
                "exact. The intervals allow for that, but the values may be biased. Pass "
                f"start_noise={sizes}, or start_noise=0 if it is exact."
            )
        if model.experiment:
            return unallowed, uneven
        if is_biased and not model.can_measure_noise:
            self.doubts.append(
                f"The frames seem to hold noise of {listed(self.sizes)}, which biases the values "
                "by the shift by starts. With your own loss or a temperature, the fit must be "
                f"told: pass noise={listed(self.sizes)}, or noise=0 if that is no noise."
            )
        if found := uneven_noise.imbalance(linear, self.sizes):
            uneven = -found.excess * linear.inverse @ linear.pull
        if found and ((linear.to_shares @ uneven).abs() > errors).any():
            self.doubts.append(
                f"The noise is about {listed(found.first)} in the first frame and "
                f"{listed(found.last)} in the last. Windows need it to stay the same, so the "
                "values are biased by the shift by starts. Pass the first frame as start=, with "
                "its start_noise."
            )
        return unallowed, uneven


def continuity_doubts(problem: InverseProblem) -> list[str]:
    model = problem.model
    if not model.has_free_starts:
        return []
    plain = replace(model, shifts=None, continuity=0.0)
    from_frames = replace(problem, model=plain, evaluate=plain.residuals, noise=None)
    noise: Noise | None = noise_level.measured(from_frames, model.over_slabs, 10 * NEGLIGIBLE)
    if noise is None:
        return []
    return [
        f"With continuity, the noise in these frames (about {listed(noise.sizes)}) biases the "
        "coefficients: the learned starts follow it. Leave continuity out, and the fit allows for "
        "the noise."
    ]


def _widening(linear: Linearisation, spread: Tensor, more: Tensor) -> float:
    """The largest factor by which `more` raises the variance of an unknown."""
    before, after = (linear.errors(linear.covariance(x)) for x in (spread, spread + more))
    return float((after / before).square().nan_to_num(1.0).max())
