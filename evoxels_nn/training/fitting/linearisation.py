"""A fit's residuals near its result, as a linear function of its few unknowns."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.unknowns import Unknown

NUDGE = 0.02  # of a value
_OWN_EFFECT = 3e-3  # the share of its effect that no other unknown can mimic; less is rounding


class Misfit:
    """The residuals of some batches as one vector, which is 0 where nothing was observed."""

    def __init__(self, fit: Any, batches: Sequence[Batch]) -> None:
        self.fit, self.batches = fit, list(batches)
        self.own_counts = [batch["mask"][:, fit.compared].sum() for batch in batches]
        self.counts = [int(fit.over_slabs(count)) for count in self.own_counts]

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """`a @ b` over the residuals, which of split frames lie on several ranks."""
        return self.fit.over_slabs(a @ b)

    def norm(self, x: Tensor) -> Tensor:
        return self.fit.over_slabs(x.square().sum(-1)).sqrt()

    def of(self, batch: Batch) -> Tensor:
        """Thermal noise is drawn alike each time, or differences would hold nothing else."""
        device = self.fit.device
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            return self.fit.residuals(batch)

    @torch.no_grad()
    def __call__(self) -> Tensor:
        parts = [self.of(batch) for batch in self.batches]
        self._lengths = [len(part) for part in parts]
        return torch.cat(parts).double()

    def split(self, vector: Tensor) -> list[tuple[Batch, Tensor]]:
        return list(zip(self.batches, vector.split(self._lengths, -1), strict=True))

    @torch.enable_grad()
    def slope(self, residuals: Tensor) -> Tensor:
        """Of half the summed loss, which for squares is the residual itself."""
        if self.fit.loss is None:
            return residuals
        slopes: list[Tensor] = []
        for (batch, part), count in zip(self.split(residuals), self.counts, strict=True):
            part = part.to(batch["frames"]).requires_grad_()
            slopes += torch.autograd.grad(self.fit.loss_of(part, batch) * count / 2, part)
        return torch.cat(slopes).double()

    def rounding(self) -> float:
        """The norm of the error with which the observed values are stored."""
        frames = [batch["frames"][:, self.fit.compared] for batch in self.batches]
        errors = [torch.finfo(x.dtype).eps * x.norm().double() for x in frames]
        return float(self.norm(torch.stack(errors)))


class Linearisation:
    """Changing the unknowns by `to_shares @ a` changes the residuals by `a @ basis`.

    The rows of `basis` are orthonormal, so that ill-determined unknowns lose no digits.
    """

    def __init__(
        self, misfit: Misfit, unknowns: list[Unknown], effects: Tensor | None = None
    ) -> None:
        self.misfit, self.unknowns, self.residuals = misfit, unknowns, misfit()
        self.effects = effects_of(misfit, unknowns) if effects is None else effects
        self.sizes = misfit.norm(self.effects).nan_to_num(0.0, 0.0)
        self.acts = self.sizes > misfit.rounding() / NUDGE
        directions = self.effects[self.acts] / self.sizes[self.acts, None]
        squares, axes = torch.linalg.eigh(misfit.dot(directions, directions.T))
        lengths = squares.clamp(min=1e-10).sqrt()
        self.basis = (axes / lengths).T @ directions
        self._spread = self.effects.new_zeros(len(unknowns), len(lengths))
        self._spread[self.acts] = axes / lengths
        self.to_shares = self._spread / self.sizes.clamp(min=1e-300)[:, None]
        self._faint = lengths < 2 * _OWN_EFFECT
        self.is_tied = self._spread.norm(dim=1) > 1 / _OWN_EFFECT
        self.slope, self._curved = misfit.slope(self.residuals), self._with_curvature()
        hessian = misfit.dot(self._curved, self.basis.T)
        self.inverse = torch.linalg.pinv((hessian + hessian.T) / 2, hermitian=True)

    def _with_curvature(self) -> Tensor:
        """The basis times the Hessian of the loss. Across the noise, even |x| has one."""
        if self.misfit.fit.loss is None or not len(self.basis):
            return self.basis
        r, slope = self.residuals, self.misfit.slope
        typical = float(r[r != 0].abs().median()) if r.any() else 1e-3
        step = 0.5 * typical * math.sqrt(sum(self.misfit.counts))
        return torch.stack([slope(r + step * v) - slope(r - step * v) for v in self.basis]) / (
            2 * step
        )

    def best_step(self) -> Tensor:
        return -self.inverse @ self.misfit.dot(self.basis, self.slope)

    def lone_steps(self) -> Tensor:
        """Each unknown's best share, with the others fixed."""
        dot = self.misfit.dot
        along = dot(self.effects, self.basis.T)
        curvature = ((along @ dot(self._curved, self.basis.T)) * along).sum(1)
        return -dot(self.effects, self.slope) / curvature

    def covariance(self) -> Tensor:
        """For independent residuals of any sizes: the sandwich estimate, with leverage."""
        leverage = ((self.inverse @ self.basis) * self._curved).sum(0).clamp(0, 0.99)
        scores = self.inverse @ (self.basis * (self.slope / (1 - leverage)))
        return self.misfit.dot(scores, scores.T)

    def errors(self, covariance: Tensor) -> Tensor:
        """Standard errors as shares; infinite for what the data do not determine."""
        variances = ((self.to_shares @ covariance) * self.to_shares).sum(1)
        is_short = sum(self.misfit.counts) <= len(self.basis)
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
        overlaps = self.misfit.dot(effects, effects[0])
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


def effects_of(misfit: Misfit, unknowns: list[Unknown]) -> Tensor:
    return torch.stack([unknown.effect(misfit, NUDGE) for unknown in unknowns])
