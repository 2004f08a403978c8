"""The scatter of a fit whose predictions start from noisy states.

The result moves with the score g, the gradient of the loss by the unknowns. With noise of size σ in
the data y, its variance is σ²‖∂g/∂y‖² to first order. Each frame counts once in this, though its
noise acts in its own residual and again in the predictions that start from it.

The score also holds products of two noises. ∂g/∂y at the noisy data counts those twice, so half of
what as much noise again would change is taken off.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.linearisation import NUDGE, Linearisation
from evoxels_nn.training.fitting.noise import PROBE, by_channel, places_of
from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.unknowns import moved

DRAWS = 32
_OTHER_PROBES = 4


class DataNoise:
    """Noise of these sizes per channel in the `frames`, and in an experiment's `start`."""

    def __init__(self, problem: InverseProblem, frames: Tensor, start: Tensor | None) -> None:
        self._problem = problem
        self.sizes = {"frames": frames} | ({} if start is None else {"probe": start})

    def drawn(self, seed: int) -> list[Batch]:
        """The problem's batches with `PROBE` times as much noise again."""
        layout = self._problem.model.layout
        rank = layout.partition.place if layout else 0
        disturbed = []
        for number, batch in enumerate(self._problem.observations):
            changed = {}
            for name, sizes in self.sizes.items():
                values, places = self.values(batch, name), self.places(batch, number, name)
                seeds = [hash((*place, rank, seed)) for place in places]
                units = torch.stack([_normal(values.shape[2:], each) for each in seeds])
                noise = PROBE * units.to(values).view_as(values) * by_channel(sizes, values)
                changed[name] = values + (noise * batch["mask"] if name == "frames" else noise)
            disturbed.append(batch | changed)
        return disturbed

    def echo(self, linear: Linearisation, seed: int) -> Tensor:
        """The residuals that one draw of this noise causes."""
        disturbed = replace(self._problem, observations=self.drawn(seed))
        return (disturbed.residuals() - linear.residuals) / PROBE

    def values(self, batch: Batch, name: str) -> Tensor:
        if name in batch:
            return batch[name]
        start = self._problem.model.experiment.start  # type: ignore[union-attr]
        return start.new_zeros(len(batch["times"]), 1, *start.shape[1:])

    def places(self, batch: Batch, number: int, name: str) -> list[tuple[int, ...]]:
        """Windows share frames, and trajectories may share a start. Those have one place."""
        owners = places_of(batch, number)
        if name == "frames":
            count = batch["frames"].shape[1]
            return [(owner, first + k) for owner, first in owners for k in range(count)]
        is_shared = len(self._problem.model.experiment.start) == 1  # type: ignore[union-attr]
        return [(0 if is_shared else owner,) for owner, _ in owners]


def _normal(shape: torch.Size, seed: int) -> Tensor:
    random = torch.Generator().manual_seed(seed % 2**32)
    return torch.randn(shape, generator=random, device="cpu")


def score_covariance(linear: Linearisation, noise: DataNoise) -> Tensor:
    """In the linearisation's basis."""
    problem = linear.problem
    here = _sensitivities(linear, noise, list(problem.observations))
    there = _sensitivities(linear, noise, noise.drawn(0))
    grams = linear.basis.new_zeros(3, len(linear.basis), len(linear.basis))
    for (name, place), rows in here.items():
        change = (there[name, place] - rows).double() / PROBE
        grams[0 if name == "frames" else 1] += rows.double() @ rows.double().T
        grams[2] += change @ change.T
    of_frames, of_start, twice = problem.model.over_slabs(grams)
    root, inverse_root = _power(of_frames + of_start, 0.5), _power(of_frames + of_start, -0.5)
    shares, axes = torch.linalg.eigh(inverse_root @ twice @ inverse_root)
    once = root @ (axes * (1 - shares.clamp(0, 1) / 2).sqrt()) @ axes.T @ inverse_root
    of_frames = _power(of_frames, 0.5) @ _unevenness(linear) @ _power(of_frames, 0.5)
    return once @ (of_frames + linear.stiffness**2 * of_start) @ once.T


def drawn_covariance(linear: Linearisation, noise: DataNoise) -> Tensor:
    """The same from `DRAWS` draws of the noise, which is rougher and needs no gradients."""
    scores = [linear.problem.dot(linear.basis, noise.echo(linear, seed)) for seed in range(DRAWS)]
    rows = linear.stiffness * torch.stack(scores)
    return rows.T @ rows / DRAWS


def probe_covariance(linear: Linearisation) -> Tensor:
    """What the score owes to the choice of probes, and to the data at which they were taken.

    The first shows in other probes. The second is taken to be as large. Both vanish for a linear
    step with one coefficient everywhere.
    """
    pulls = linear.pulls
    if len(pulls) == 1:
        others = [_pull_of_other_probes(linear, seed) for seed in range(1, 1 + _OTHER_PROBES)]
        pulls = torch.stack([*pulls, *others])
    return 2 * torch.atleast_2d(pulls.T.cov()) / len(linear.pulls)


@torch.enable_grad()
def _pull_of_other_probes(linear: Linearisation, seed: int) -> Tensor:
    problem, model = linear.problem, linear.problem.model
    assert problem.noise is not None
    noise, learned = replace(problem.noise, seed=seed), list(problem.unknowns.learned.values())
    directions = [_flat(unknown.direction(learned)) for unknown in linear.unknowns]
    weights, gradient = linear.weights.clone(), 0
    weights[0] -= 1
    for batch, count in zip(problem.observations, problem.counts, strict=True):
        for each, weight in zip([batch, *noise.probed(model, batch)], weights, strict=True):
            loss = model.loss_of(problem.residuals_of(each), batch) * count / 2
            parts = torch.autograd.grad(loss, learned, materialize_grads=True)
            gradient = gradient + weight * _flat(parts)
    return linear.to_shares.T @ (torch.stack(directions) @ gradient)


def _flat(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts]).double()


def _unevenness(linear: Linearisation) -> Tensor:
    """The spread of the scores, over that for squares of one size in each channel."""
    problem, total = linear.problem, linear.problem.model.over_slabs
    squares = total(problem.channel_squares(linear.residuals)) / total(problem.channel_counts)
    inverse_root = _power(linear.spread_of_even_noise(squares.nan_to_num()), -0.5)
    return inverse_root @ linear.spread_of_scores() @ inverse_root


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(min=1e-12 * float(values.max()) + 1e-300) ** exponent @ axes.T


def _sensitivities(
    linear: Linearisation, noise: DataNoise, batches: list[Batch]
) -> dict[Any, Tensor]:
    """σ ∂g/∂y as `(basis, values)`, for each frame and each start."""
    found: dict[Any, Tensor] = {}
    unmimicked = linear.problem.split(linear.basis - linear.to_shares.T @ linear.lone_effects)
    for number, (batch, (_, offsets)) in enumerate(zip(batches, unmimicked, strict=True)):
        rows = [_along(linear, noise, batch, axis, offset) for axis, offset in enumerate(offsets)]
        for name, sizes in noise.sizes.items():
            scaled = [row[name] * by_channel(sizes, row[name]) for row in rows]
            by_frame = torch.stack(scaled, 2).flatten(0, 1).flatten(2)
            for place, part in zip(noise.places(batch, number, name), by_frame, strict=True):
                found[name, place] = found.get((name, place), 0) + part
    return found


def _along(
    linear: Linearisation, noise: DataNoise, batch: Batch, axis: int, offset: Tensor
) -> dict[str, Tensor]:
    """∂g/∂y for one axis of the basis, by differences of the squares' gradient by the data.

    `offset` is what the other unknowns take from that axis's effect on the residuals.
    """
    shares = linear.to_shares[:, axis]
    room = min(unknown.room_below() / 2 for unknown in linear.unknowns)
    step = max(min(NUDGE, room), 1e-4) / float(shares.abs().max())
    ends = []
    for signed in (step, -step):
        with moved(linear.unknowns, (signed * shares).tolist()):
            ends.append(_gradients(linear.problem, noise, batch, signed * offset))
    above, below = ends
    # A noise that is measured changes with the data, and so does the allowance for it.
    feedback = float(linear.feedback[axis])
    return {
        name: (above[name] - below[name]) / (2 * step) - feedback * (above[name] + below[name]) / 2
        for name in above
    }


@torch.enable_grad()
def _gradients(
    problem: InverseProblem, noise: DataNoise, batch: Batch, offset: Tensor
) -> dict[str, Tensor]:
    leaves = {name: noise.values(batch, name).clone().requires_grad_() for name in noise.sizes}
    residuals = problem.residuals_of(batch | leaves)
    slope = residuals.detach() + offset
    gradients = torch.autograd.grad(residuals, list(leaves.values()), slope.to(residuals))
    return dict(zip(leaves, gradients, strict=True))
