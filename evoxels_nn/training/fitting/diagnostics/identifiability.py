"""Whether the data determined what a fit reports."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from evoxels_nn.errors import AccuracyWarning, ConvergenceError, NonFiniteError
from evoxels_nn.training.fitting.linearisation import Linearisation
from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.unknowns import MOST

FAILURES = (ValueError, NonFiniteError, ConvergenceError)  # of coefficients that no stepper takes
_LOOSE = 0.25  # a standard error, as a share of the value


@torch.no_grad()
def warnings_of(predict: Callable[[], Any]) -> list[str]:
    """The first thing that a checked prediction has to say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            predict()
        except NonFiniteError as error:
            return [str(error)]
    return [str(w.message) for w in caught if issubclass(w.category, AccuracyWarning)][:1]


def complaints(problem: InverseProblem) -> list[str]:
    """A sentence for each unknown that is zero, undetermined or far from its best value."""
    unknowns = problem.unknowns.wholes + problem.unknowns.few
    if not any(unknown.name for unknown in unknowns):
        return []
    try:
        return _complaints(Linearisation(problem, unknowns[:MOST]))
    except FAILURES as error:
        return [f"It ended at the edge of what the stepper takes: {error}"]


def _complaints(linear: Linearisation) -> list[str]:
    errors, steps = linear.errors(linear.covariance()).tolist(), linear.lone_steps().tolist()
    found = []
    for k, unknown in enumerate(linear.unknowns):
        name, value, acts = unknown.name, unknown.value, bool(linear.acts[k])
        if not name or linear.is_tied[k]:
            continue
        is_loose, has_fallen = errors[k] > _LOOSE, abs(value) < 1e-2 * abs(unknown.start)
        left = 1 + steps[k] * unknown.size / (value or 1e-30)
        is_of_a_law = "." in name  # and may well be zero, as a well's position
        if (has_fallen and is_loose) or (acts and left < 0.1 and (has_fallen or is_loose)):
            found += [
                f"{name} ended at {value:.3g}, which the data do not tell from zero. Check that "
                "the equation can explain them."
            ] * (not is_of_a_law)
        elif not acts:
            found.append(f"{name} is undetermined: it has no effect on the data. Do not learn it.")
        elif is_loose:
            found.append(
                f"{name} is undetermined: its standard error is {errors[k]:.0%}. Give more "
                "frames, or frames further apart."
            )
        elif abs(steps[k]) > max(0.1, 4 * errors[k]):
            found.append(f"{name} has not converged. Train for more epochs.")
    return found + linear.ties()
