"""A fit's residuals near its result, as a linear function of its few unknowns."""

import math

import torch
from torch import Tensor

from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.unknowns import Unknown

NUDGE = 0.02  # of a value
_OWN_EFFECT = 3e-3  # the share of its effect that no other unknown can mimic; less is rounding


class Linearisation:
    """Changing the unknowns by `to_shares @ a` changes the residuals by `a @ basis`.

    The rows of `basis` are orthonormal, so that ill-determined unknowns lose no digits.
    """

    def __init__(
        self, problem: InverseProblem, unknowns: list[Unknown], effects: Tensor | None = None
    ) -> None:
        self.problem, self.unknowns, self.residuals = problem, unknowns, problem.residuals()
        self.effects = effects_of(problem, unknowns) if effects is None else effects
        self.sizes = problem.norm(self.effects).nan_to_num(0.0, 0.0)
        self.acts = self.sizes > problem.rounding() / NUDGE
        directions = self.effects[self.acts] / self.sizes[self.acts, None]
        squares, axes = torch.linalg.eigh(problem.dot(directions, directions.T))
        lengths = squares.clamp(min=1e-10).sqrt()
        self.basis = (axes / lengths).T @ directions
        self._spread = self.effects.new_zeros(len(unknowns), len(lengths))
        self._spread[self.acts] = axes / lengths
        self.to_shares = self._spread / self.sizes.clamp(min=1e-300)[:, None]
        self._faint = lengths < 2 * _OWN_EFFECT
        self.is_tied = self._spread.norm(dim=1) > 1 / _OWN_EFFECT
        self.slope, self._curved = problem.slope(self.residuals), self._with_curvature()
        hessian = problem.dot(self._curved, self.basis.T)
        self.inverse = torch.linalg.pinv((hessian + hessian.T) / 2, hermitian=True)

    def _with_curvature(self) -> Tensor:
        """The basis times the Hessian of the loss. Across the noise, even |x| has one."""
        if self.problem.model.loss is None or not len(self.basis):
            return self.basis
        r, slope = self.residuals, self.problem.slope
        typical = float(r[r != 0].abs().median()) if r.any() else 1e-3
        step = 0.5 * typical * math.sqrt(sum(self.problem.counts))
        differences = [slope(r + step * v) - slope(r - step * v) for v in self.basis]
        return torch.stack(differences) / (2 * step)

    def best_step(self) -> Tensor:
        return -self.inverse @ self.problem.dot(self.basis, self.slope)

    def lone_steps(self) -> Tensor:
        """Each unknown's best share, with the others fixed."""
        dot = self.problem.dot
        along = dot(self.effects, self.basis.T)
        curvature = ((along @ dot(self._curved, self.basis.T)) * along).sum(1)
        return -dot(self.effects, self.slope) / curvature

    def covariance(self) -> Tensor:
        """For independent residuals of any sizes: the sandwich estimate, with leverage."""
        leverage = ((self.inverse @ self.basis) * self._curved).sum(0).clamp(0, 0.99)
        scores = self.inverse @ (self.basis * (self.slope / (1 - leverage)))
        return self.problem.dot(scores, scores.T)

    def errors(self, covariance: Tensor) -> Tensor:
        """Standard errors as shares; infinite for what the data do not determine."""
        variances = ((self.to_shares @ covariance) * self.to_shares).sum(1)
        is_short = sum(self.problem.counts) <= len(self.basis)
        return torch.where(self.acts & ~self.is_tied & (not is_short), variances.sqrt(), math.inf)

    def ties(self) -> list[str]:
        """A sentence for each group of unknowns that act only together."""
        faint = self._spread[:, self._faint]
        faint = faint / faint.norm(dim=0)
        left, found = self.is_tied.nonzero()[:, 0].tolist(), []
        while left:
            group = [left.pop(0)]
            for member in group:  # which grows meanwhile
                group += [k for k in left if abs(faint[member] @ faint[k]) > 0.01]
                left = [k for k in left if k not in group]
            if any(self.unknowns[k].name for k in group):
                found.append(self._describe(sorted(group)))
        return found

    def _describe(self, group: list[int]) -> str:
        members = [self.unknowns[k] for k in group]
        names = [member.name for member in members if member.name]
        is_complete = len(names) == len(members) > 1
        listed = " and ".join(names if is_complete else [*names, "the other unknowns"])
        effects, sizes = self.effects[group], self.sizes[group]
        overlaps = self.problem.dot(effects, effects[0])
        is_one = bool((overlaps.abs() / (sizes * sizes[0]) > 0.999).all())
        if not (is_complete and is_one and all(member.value > 0 for member in members)):
            return f"{listed} are undetermined: only combinations act. Learn fewer."
        weights = overlaps.tolist()
        weights = [w * m.value / m.size for w, m in zip(weights, members, strict=True)]
        powers = [round(weight / weights[0], 2) for weight in weights]
        powers = [round(p) if abs(p - round(p)) < 0.015 and round(p) else p for p in powers]
        formula = names[0]
        for name, power in zip(names[1:], powers[1:], strict=True):
            formula += f" {'×' if power > 0 else '/'} {name}" + f"^{abs(power)}" * (abs(power) != 1)
        value = math.prod(m.value**power for m, power in zip(members, powers, strict=True))
        kind = {(1, 1): "product", (1, -1): "ratio"}.get(tuple(powers), "joint effect")  # type: ignore[arg-type]
        return (
            f"{listed} are undetermined: only their {kind} is determined, the combination "
            f"{formula} = {value:.4g}. Learn only one of them."
        )


def effects_of(problem: InverseProblem, unknowns: list[Unknown]) -> Tensor:
    return torch.stack([unknown.effect(problem.residuals, NUDGE) for unknown in unknowns])
