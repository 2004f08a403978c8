"""Where the residuals of measured curves are no noise."""

from collections.abc import Iterator
from itertools import groupby

import torch
from torch import Tensor

from evoxels_nn.training.fitting.diagnostics.frames import FEWEST_VALUES, Place, named
from evoxels_nn.training.fitting.noise import places_of
from evoxels_nn.training.fitting.problem import InverseProblem

_FEWEST_POINTS = 12
_FAR = 10  # typical differences between neighbours, which is about 8 standard deviations


def _curves(problem: InverseProblem) -> Iterator[tuple[list[Place], Tensor, Tensor]]:
    """The places, the data and the residuals of what was observed in each channel."""
    if not problem.model.experiment:
        return
    if problem.observations[0]["frames"][0, 0].numel() >= FEWEST_VALUES:
        return
    by_batch = zip(problem.observations, problem.as_frames(problem.residuals()), strict=True)
    for number, (batch, errors) in enumerate(by_batch):
        for k, (trajectory, _) in enumerate(places_of(batch, number)):
            columns = [x[k].flatten(1).T.cpu() for x in (batch["mask"], batch["frames"], errors)]
            times = batch["times"][k].tolist()
            for seen, data, residuals in zip(*columns, strict=True):
                places = [Place(trajectory, n, times[n]) for n in seen.nonzero()[:, 0].tolist()]
                if len(places) >= _FEWEST_POINTS:
                    yield places, data[seen], residuals[seen]


def _has_several(problem: InverseProblem) -> bool:
    return sum(len(batch["times"]) for batch in problem.observations) > 1


def outliers(problem: InverseProblem) -> list[str]:
    """A sentence on single values that lie far from both of their neighbours."""
    found = set()
    for places, data, residuals in _curves(problem) if problem.model.loss is None else ():
        steps = residuals.diff()
        least = max(_FAR * float(steps.abs().median()), 0.02 * float(data.max() - data.min()))
        is_spike = (steps[:-1] * steps[1:] < 0) & (
            steps[:-1].abs().minimum(steps[1:].abs()) > least
        )
        found |= {places[n + 1] for n in is_spike.nonzero()[:, 0].tolist()}
    if not found:
        return []
    return [
        f"{named(sorted(found), _has_several(problem))} jumped far from the curve and back. Mark "
        "outliers as NaN, or pass a robust loss such as torch.nn.HuberLoss."
    ]


def worst(problem: InverseProblem) -> str:
    """A sentence on the stretch of one sign that holds most of the misfit."""
    stretches = []
    for places, _, residuals in _curves(problem):
        shares = (residuals * residuals.abs() / torch.square(residuals).sum()).tolist()
        for _, run in groupby(zip(shares, places, strict=True), lambda point: point[0] > 0):
            parts, where = zip(*run, strict=True)
            stretches.append((abs(sum(parts)), sum(parts) > 0, where))
    if not stretches:
        return ""
    _, is_below, where = max(stretches)
    side = "below" if is_below else "above"
    return f"{named(where, _has_several(problem))} lay {side} the prediction throughout."
