"""How well the data determine a fit's coefficients and laws."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.data import DataLoader

from evoxels_nn.fields.tables import as_text, to_digits_of
from evoxels_nn.inputs import check_choice
from evoxels_nn.training.batches import splitting
from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.diagnostics import curves as in_curves
from evoxels_nn.training.fitting.diagnostics import fit_plot
from evoxels_nn.training.fitting.diagnostics import frames as in_frames
from evoxels_nn.training.fitting.diagnostics.correlation import unexplained
from evoxels_nn.training.fitting.diagnostics.law_curves import curves_of, moves_of_laws, weight_of
from evoxels_nn.training.fitting.diagnostics.noise_findings import NoiseFindings
from evoxels_nn.training.fitting.linearisation import NUDGE, Linearisation
from evoxels_nn.training.fitting.noise_level import NoiseLevel, listed
from evoxels_nn.training.fitting.nuisance import Nuisance
from evoxels_nn.training.fitting.problem import InverseProblem

_MOST_EFFECTS = 2**25  # values × unknowns; of larger data, a part gives the errors
_POTENTIALS = ("free_energy", "chemical_potential")


class Uncertainty:
    """What `CoefficientFit.uncertainty()` returns. Printed, it is a table.

    Attributes:
        values: each learned number, by name.
        errors: their standard errors from the noise, which the residuals measure. One is infinite
            if the data do not determine it.
        correlations: a matrix in the same order.
        shifts: by name and then by cause, how far each value would move with a vanishing "dt",
            without the noise in the "starts" of windows that the fit did not allow for, and with
            full "convergence".
        intervals: `(low, high)` at 95%, widened by the shifts.
        noise: the standard deviation of the data's noise in each channel, as told or as measured.
        doubts: sentences on whatever makes these figures unreliable.
    """

    def __init__(self, problem: InverseProblem, told: NoiseLevel, share: float = 1.0) -> None:
        """`share` is the part of the data that the problem holds."""
        unknowns = problem.unknowns
        self.doubts: list[str] = []
        self.labels = fit_plot.Labels()
        self._pde = problem.model.step.pde
        self._freedom: float = sum(problem.counts) - len(unknowns.few)
        noise = NoiseFindings(problem, told)
        problem.noise = noise.in_starts
        linear = self._linear = self._linearised(problem)
        if suspected := noise.with_a_noisy_start(linear):
            noise, problem.noise = suspected, suspected.in_starts
            linear.allow_for_noise()
        self._covariance = share * linear.covariance(noise.spread_of_scores(linear))
        if unknowns.many and noise.freedom is None:  # they have absorbed some of the noise
            self._covariance *= sum(problem.counts) / max(self._freedom, 1e-300)
        self._freedom = noise.freedom or self._freedom
        correlation = unexplained(linear, noise.in_data)
        self._covariance *= correlation.inflation if correlation else 1
        self._shifts = self._find_shifts(noise, is_whole=share == 1)
        self._tabulate()
        self._moves = [moves_of_laws(self._pde, unknown) for unknown in unknowns.few]
        self.noise = noise.sizes.tolist()
        surveyed = in_frames.survey(problem, problem.observations)
        faults = in_frames.faults(surveyed) + in_curves.outliers(problem)
        self.doubts += linear.ties() + faults + noise.doubts
        if correlation and not faults:
            where = in_frames.worst(surveyed) or in_curves.worst(problem)
            self.doubts.append(f"{correlation} {where}".strip())

    def _find_shifts(self, noise: NoiseFindings, is_whole: bool) -> dict[str, Tensor]:
        linear, shifts = self._linear, {}
        unallowed, uneven = noise.bias_left(linear, self._covariance)
        if linear.problem.model.starts_from_frames or unallowed.any():
            shifts["starts"] = unallowed + uneven
        shifts["dt"] = self._shift_by_dt()
        if not is_whole:
            return shifts
        shifts["convergence"] = linear.best_step() - unallowed
        is_far = (linear.to_shares @ shifts["convergence"]).abs() > 3 * linear.errors(
            self._covariance
        )
        if noise.was_allowed_for and len(linear.problem.observations) > 1 and is_far.any():
            self.doubts.append(
                "The values are several standard errors from the best ones, as when they follow "
                'the noise of the last batch. Use optimizer="lm", or one batch for all windows.'
            )
        return shifts

    def _linearised(self, problem: InverseProblem) -> Linearisation:
        unknowns = problem.unknowns
        if not unknowns.many:
            return Linearisation(problem, unknowns.few)
        nuisance = Nuisance(problem, list(unknowns.many.values()))
        names = ", ".join(unknowns.many)
        self._freedom -= nuisance.count
        for batch in problem.observations if problem.model.has_free_starts else ():
            # Each value in a gap between two windows is one more residual.
            self._freedom += int((batch["next"] >= 0).sum()) * batch["frames"][0, 0].numel()
        if self._freedom <= 0:
            self.doubts.append(
                f"The fit learns {nuisance.count} values ({names}) from {sum(problem.counts)} "
                "observed ones, so nothing is determined. Fix them, or observe more."
            )
            return Linearisation(problem, unknowns.few, torch.zeros_like)
        linear = Linearisation(problem, unknowns.few, nuisance.left_of)
        if not nuisance.has_settled:
            self.doubts.append(
                f"The errors are lower bounds: the other unknowns ({names}) can mimic more of the "
                "coefficients' effect than was found. Fix them, or observe more."
            )
        return linear

    def _shift_by_dt(self) -> Tensor:
        linear = self._linear
        order = getattr(linear.problem.model.step, "order", 1)
        change = (linear.problem.residuals(refinement=2) - linear.residuals) / (1 - 0.5**order)
        return -linear.inverse @ linear.problem.dot(linear.basis, change)

    def _limits(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """Below and above quantities that change by `slopes` `(count, basis)`."""
        from scipy.special import stdtrit

        quantile = float(stdtrit(max(self._freedom, 1), 0.975))
        reach = quantile * ((slopes @ self._covariance) * slopes).sum(1).clamp(min=0).sqrt()
        shift = slopes @ torch.stack(list(self._shifts.values())).sum(0)
        return shift.clamp(max=0) - reach, shift.clamp(min=0) + reach

    def _tabulate(self) -> None:
        linear = self._linear
        named = {u.name: (k, u) for k, u in enumerate(linear.unknowns) if u.name}
        errors, (low, high) = linear.errors(self._covariance), self._limits(linear.to_shares)
        low, high = low.where(errors.isfinite(), -math.inf), high.where(errors.isfinite(), math.inf)
        self.values = {name: u.value for name, (_, u) in named.items()}
        self.errors = {name: float(errors[k]) * u.size for name, (k, u) in named.items()}
        self.intervals = {
            name: u.interval(float(low[k]), float(high[k])) for name, (k, u) in named.items()
        }
        self.shifts = {
            name: {why: float(linear.to_shares[k] @ a) * u.size for why, a in self._shifts.items()}
            for name, (k, u) in named.items()
        }
        rows = linear.to_shares[[k for k, _ in named.values()]]
        covariance = rows @ self._covariance @ rows.T
        deviations = covariance.diagonal().sqrt()
        self.correlations = (covariance / torch.outer(deviations, deviations)).cpu()

    @torch.no_grad()
    def band(self, law: str, u: Tensor) -> tuple[Tensor, Tensor]:
        """The 95% limits of a learned law at the states `u`; for "free_energy", of its slope.

        If a constant added to it has no effect, they are those of the law at its present mean.
        """
        curves = curves_of(self._pde)
        check_choice("learned law", law, curves)
        weights = dict(self._pde.named_parameters())
        points = u.flatten().to(
            weight_of(getattr(self._pde, law)).device, torch.get_default_dtype()
        )
        effects = []
        for unknown, moves in zip(self._linear.unknowns, self._moves, strict=True):
            changes = [(weights[n].detach(), move.to(weights[n])) for n, move in moves.items()]
            here = unknown._replace(changes=changes)  # the model may have moved since
            effects.append(here.effect(lambda: curves[law](points), NUDGE))
        slopes = torch.stack(effects, 1).to(self._covariance.device, torch.float64)
        plain, centred = (self._band(x) for x in (slopes, slopes - slopes.mean(0)))
        widths = [(high - low).mean() for low, high in (plain, centred)]
        has_no_level = len(points) > 1 and 0 < widths[1] < 0.05 * widths[0] and law in _POTENTIALS
        curve = curves[law](points).to(slopes.device)
        low, high = ((curve + x).view(u.shape).to(u) for x in (centred if has_no_level else plain))
        return low, high

    def _band(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._limits(slopes @ self._linear.to_shares)
        is_free = (slopes[:, ~self._linear.acts].abs() > 1e-3 * slopes.abs().max()).any(1)
        return low.where(~is_free, -math.inf), high.where(~is_free, math.inf)

    def plot(self) -> Figure:
        """The data against time, the fitted curve with its 95% band, and the residuals."""
        if self._linear.problem.model.layout is not None:
            raise splitting.refuse("plot()")
        return fit_plot.draw(self._linear, self._limits, self.labels)

    def rows(self) -> list[dict[str, Any]]:
        """The figures of each name, as for a CSV file."""
        return [
            {"name": name, "value": value, "standard error": self.errors[name]}
            | dict(zip(("low", "high"), self.intervals[name], strict=True))
            | {f"shift by {why}": shift for why, shift in self.shifts[name].items()}
            | {f"correlation with {n}": r for n, r in zip(self.values, row, strict=True)}
            for (name, value), row in zip(
                self.values.items(), self.correlations.tolist(), strict=True
            )
        ]

    def __str__(self) -> str:
        rows, tables = [], []
        for name, value in self.values.items():
            error, (low, high) = self.errors[name], self.intervals[name]
            shown, *ends = to_digits_of(error, value, low, high)
            row = {"unknown": name, "value": shown, "standard error": "undetermined"}
            if error < math.inf:
                row["standard error"] = f"{error:.2g}"
                row["95% interval"] = " to ".join(ends)
                row |= {f"shift by {why}": f"{x:+.1e}" for why, x in self.shifts[name].items()}
            rows.append(row)
        tables += [as_text(rows)] if rows else ["Only laws were learned: see band()."]
        if len(rows) > 1:
            cells = [
                {"correlation": name}
                | {n: f"{r:+.3f}" for n, r in zip(self.values, row, strict=True)}
                for name, row in zip(self.values, self.correlations.tolist(), strict=True)
            ]
            tables.append(as_text(cells))
        return "\n\n".join([*tables, f"noise in the data: {listed(self.noise)}"])

    __repr__ = __str__


def estimate(
    problem: InverseProblem,
    told: NoiseLevel,
    batches: Iterable[Batch],
    loader: DataLoader,
    quick: bool,
) -> Uncertainty | None:
    """Gives the problem as many of the `loader`'s batches as there is room for."""
    model, unknowns = problem.model, problem.unknowns
    room = _MOST_EFFECTS
    for batch in batches:
        problem.observations = [*problem.observations, batch]
        frames = batch["frames"]
        size = model.over_slabs(torch.tensor(frames.numel(), device=frames.device))
        room -= int(size) * max(len(unknowns.few), 4)
        if room <= 0:
            break
    if unknowns.many and curves_of(model.step.pde):
        low, high = model.visited(problem.observations)
        states = torch.linspace(low, high, 64, device=batch["frames"].device)
        unknowns.add_shapes_of_laws(model.step.pde, states)
    if not unknowns.few or (quick and unknowns.many):
        return None
    windows = sum(len(batch["times"]) for batch in problem.observations)
    return Uncertainty(problem, told, windows / len(loader.dataset) if room <= 0 else 1)  # type: ignore[arg-type]
