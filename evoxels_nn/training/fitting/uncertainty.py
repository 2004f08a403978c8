"""How well the data determine a fit's coefficients and laws."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from evoxels_nn.fields.tables import as_text, to_digits_of
from evoxels_nn.inputs import check_choice
from evoxels_nn.laws import Law
from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.linearisation import NUDGE, Linearisation, effects_of
from evoxels_nn.training.fitting.noise_in_starts import NoiseInStarts
from evoxels_nn.training.fitting.nuisance import Nuisance
from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.unknowns import Unknown

_CORRELATED = 0.3  # of neighbouring residuals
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
            without noise in the "starts" of windows, and with full "convergence".
        intervals: `(low, high)` at 95%, widened by the shifts.
        doubts: sentences on whatever makes these figures unreliable.
    """

    def __init__(self, problem: InverseProblem, share: float = 1.0) -> None:
        """`share` is the part of the data that the problem holds."""
        unknowns = problem.unknowns
        self.doubts: list[str] = []
        self._pde = problem.model.step.pde
        self._freedom = sum(problem.counts) - len(unknowns.few)
        linear = self._linear = Linearisation(problem, unknowns.few, self._effects(problem))
        self._covariance = linear.covariance()
        self._shifts: dict[str, Tensor] = {}
        echo = None
        if problem.model.starts_from_frames and len(linear.basis):
            noise = NoiseInStarts(linear)
            stretch, self._shifts["starts"], echo = noise.stretch(), -noise.bias, noise.echo
            self._covariance = stretch @ self._covariance @ stretch
        if unknowns.many:  # they have absorbed some of the noise
            self._covariance *= sum(problem.counts) / max(self._freedom, 1e-300)
        self._covariance *= share
        self._shifts["dt"] = self._shift_by_dt()
        if share == 1:
            self._shifts["convergence"] = linear.best_step()
        self._tabulate()
        self._moves = [_moves_of_laws(self._pde, unknown) for unknown in unknowns.few]
        self.doubts += linear.ties() + _correlated(linear, echo)

    def _effects(self, problem: InverseProblem) -> Tensor:
        unknowns = problem.unknowns
        effects = effects_of(problem, unknowns.few)
        if not unknowns.many:
            return effects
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
            return 0 * effects
        effects = torch.stack([nuisance.left_of(effect) for effect in effects])
        if not nuisance.has_settled:
            self.doubts.append(
                f"The errors are lower bounds: the other unknowns ({names}) can mimic more of the "
                "coefficients' effect than was found. Fix them, or observe more."
            )
        return effects

    def _shift_by_dt(self) -> Tensor:
        linear = self._linear
        order = getattr(linear.problem.model.step, "order", 1)
        change = (linear.problem.residuals(refinement=2) - linear.residuals) / (1 - 0.5**order)
        return -linear.problem.dot(linear.basis, change)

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
            name: (u.after(float(low[k])), u.after(float(high[k])))
            for name, (k, u) in named.items()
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
        points = u.flatten().to(_like(getattr(self._pde, law)).device, torch.get_default_dtype())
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
        return "\n\n".join(tables)

    __repr__ = __str__


def estimate(
    problem: InverseProblem, batches: Iterable[Batch], loader: DataLoader, quick: bool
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
    return Uncertainty(problem, windows / len(loader.dataset) if room <= 0 else 1)  # type: ignore[arg-type]


def curves_of(pde: torch.nn.Module) -> dict[str, Callable[[Tensor], Tensor]]:
    """Each law that has a curve. Of a free energy, only the slope acts."""
    laws: dict[str, Any] = dict(pde.named_children())
    shown = {name: law for name, law in laws.items() if isinstance(law, Law) and _has_curve(law)}
    return {name: law.derivative if name == "free_energy" else law for name, law in shown.items()}


@torch.no_grad()
def _moves_of_laws(pde: torch.nn.Module, unknown: Unknown) -> dict[str, Tensor]:
    """What 100% of `unknown` adds to each weight of a law, by its name in `pde`."""
    of_laws = {id(weight) for name in curves_of(pde) for weight in getattr(pde, name).parameters()}
    weights = {name: weight for name, weight in pde.named_parameters() if id(weight) in of_laws}
    return dict(zip(weights, unknown.direction(list(weights.values())), strict=True))


def _like(law: torch.nn.Module) -> Tensor:
    return next(law.parameters(), torch.empty(0, device="cpu"))


@torch.no_grad()
def _has_curve(law: Law) -> bool:
    """A law that sees neighbours, or needs the time, has none."""
    with suppress(RuntimeError, IndexError, ValueError, TypeError):
        return law(_like(law).new_full([7], 0.5)).shape == (7,)
    return False


def _correlated(linear: Linearisation, echo: Tensor | None) -> list[str]:
    """Errors that count each residual as independent are too small if neighbours agree."""
    problem = linear.problem
    if problem.norm(linear.residuals) < 300 * problem.rounding():
        return []
    found = _agreement(problem, linear.residuals)
    excess = found - (0 if echo is None else _agreement(problem, echo))
    if excess.max() <= max(_CORRELATED, 3 / math.sqrt(max(sum(problem.counts), 1))):
        return []
    return [
        f"The errors are too small: neighbouring residuals are correlated "
        f"({found[excess.argmax()]:.2f}), so they are no independent noise. The fit may have "
        "ended in a false minimum: try other first values. Or the equation or the observation "
        "misses something, dt is too large, or the noise is blurred."
    ]


def _agreement(problem: InverseProblem, residuals: Tensor) -> Tensor:
    """The correlation of residuals with the next in time, and along the last axis."""
    products = residuals.new_zeros(2)
    for batch, part in problem.split(residuals):
        shape = batch["frames"][:, problem.model.compared].shape
        r = part[: shape.numel()].view(shape)
        products[0] += (r[:, 1:] * r[:, :-1]).sum()
        products[1] += (r[..., 1:] * r[..., :-1]).sum()
    return problem.model.over_slabs(products) / problem.norm(residuals) ** 2
