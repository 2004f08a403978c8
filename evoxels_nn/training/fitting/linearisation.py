"""A fit's residuals near its result, as a linear function of its few unknowns."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from evoxels_nn.training.fitting.noise import by_channel
from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.unknowns import Unknown

NUDGE = 0.02  # of a value
_OWN_EFFECT = 3e-3  # the share of its effect that no other unknown can mimic; less is rounding
_FLATTEST = 1e-3  # of the plain loss's curvature, the least that is left without noise


class Linearisation:
    """Changing the unknowns by `to_shares @ a` changes the residuals by `a @ basis`.

    The rows of `basis` are orthonormal, so that ill-determined unknowns lose no digits.
    `left_of` takes from an effect what further unknowns can mimic.

    Attributes:
        stiffness: the mean curvature of the plain loss, which for squares is 1.
        pull: what allowing for the problem's noise adds to the gradient of half the summed loss.
        pulls: the same, as each pair of probes alone would have it.
        feedback: the gradient of the squares that a measured noise causes, as a share of all.
    """

    def __init__(
        self,
        problem: InverseProblem,
        unknowns: list[Unknown],
        left_of: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.problem, self.unknowns, self.residuals = problem, unknowns, problem.residuals()
        self.effects = self.lone_effects = effects_of(problem, unknowns)
        if left_of is not None:
            self.effects = torch.stack([left_of(effect) for effect in self.effects])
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
        self._hessian = (hessian + hessian.T) / 2
        self._plain_inverse = self.inverse = torch.linalg.pinv(self._hessian, hermitian=True)
        self.stiffness = float(self._hessian.diagonal().mean())
        self.pulls = self.basis.new_zeros(1, len(self.basis))
        self.pull = self.feedback = self.pulls[0]
        self.allow_for_noise()

    def allow_for_noise(self) -> None:
        """That of the problem, if it has any. This is to be done once."""
        problem, noise, dot = self.problem, self.problem.noise, self.problem.dot
        if noise is None or not len(self.basis):
            return
        passes = problem.passes()
        self.weights = problem.weights(passes, problem.model.over_slabs)
        plain = self.to_shares.T @ self.lone_effects
        plain_gradient, plain_gram = dot(plain, self.slope), dot(plain, plain.T)
        weight, pulls = self.weights[1], []
        for effects, residuals in zip(self._probed_effects(), passes[1:], strict=True):
            pulls.append(weight * (dot(effects, problem.slope(residuals)) - plain_gradient))
            self._hessian += weight * self.stiffness * (dot(effects, effects.T) - plain_gram)
        self.pulls = torch.stack(pulls).unflatten(0, (-1, 2)).mean(1) * len(pulls)
        self.pull = self.pulls.mean(0)
        values, axes = torch.linalg.eigh(self._hessian)
        values = values.clamp(min=_FLATTEST * self.stiffness)
        self._hessian, self.inverse = axes * values @ axes.T, axes / values @ axes.T
        if noise.ceiling is not None and problem.model.loss is None:
            self.feedback = -2 * self.pull / problem.norm(self.residuals) ** 2

    def _probed_effects(self) -> Iterator[Tensor]:
        """Of the basis's axes, for each probe."""
        for rows in self.problem.probed():
            effects = torch.stack([unknown.effect(rows, NUDGE) for unknown in self.unknowns], 1)
            yield from self.to_shares.T @ effects

    def _with_curvature(self) -> Tensor:
        """The basis times the Hessian of the loss. Across the noise, even |x| has one."""
        if self.problem.model.loss is None or not len(self.basis):
            return self.basis
        r, slope = self.residuals, self.problem.slope
        typical = float(r[r != 0].abs().median()) if r.any() else 1e-3
        step = 0.5 * typical * math.sqrt(sum(self.problem.counts))
        differences = [slope(r + step * v) - slope(r - step * v) for v in self.basis]
        return torch.stack(differences) / (2 * step)

    def unexplained(self, residuals: Tensor) -> Tensor:
        """What a fit of the unknowns would leave of them."""
        return residuals - self.problem.dot(self.basis, residuals) @ self.basis

    def best_step(self) -> Tensor:
        return -self.inverse @ (self.problem.dot(self.basis, self.slope) + self.pull)

    def plain_step(self) -> Tensor:
        """The best step for a loss that does not allow for noise."""
        return -self._plain_inverse @ self.problem.dot(self.basis, self.slope)

    def lone_steps(self) -> Tensor:
        """Each unknown's best share, with the others fixed."""
        along = self.problem.dot(self.effects, self.basis.T)
        curvature = ((along @ self._hessian) * along).sum(1)
        return -(self.problem.dot(self.effects, self.slope) + along @ self.pull) / curvature

    def spread_of_scores(self) -> Tensor:
        """For independent residuals of any sizes: the filling of a sandwich, with leverage."""
        leverage = ((self._plain_inverse @ self.basis) * self._curved).sum(0).clamp(0, 0.99)
        scores = self.basis * (self.slope / (1 - leverage))
        return self.problem.dot(scores, scores.T)

    def spread_of_even_noise(self, variances: Tensor) -> Tensor:
        """The same, for residuals with one variance in each channel."""
        spread = torch.zeros_like(self.residuals)
        for frames in self.problem.as_frames(spread):
            frames += by_channel(variances, frames)
        return self.problem.dot(self.basis * spread, self.basis.T)

    def covariance(self, spread: Tensor | None = None) -> Tensor:
        spread = self.spread_of_scores() if spread is None else spread
        return self.inverse @ spread @ self.inverse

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
