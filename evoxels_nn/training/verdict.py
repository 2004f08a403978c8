"""Whether the data determined what a fit reports."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from evoxels_nn.errors import AccuracyWarning, ConvergenceError, NonFiniteError
from evoxels_nn.networks import PerPhase

_MOST_UNKNOWNS = 24  # each costs two predictions
_NUDGE = 0.02  # of a value
_LOOSE = 0.25  # a standard error, as a share of the value
_OWN_EFFECT = 3e-3  # the share of its effect that no other unknown can mimic; less is rounding


class Unknown(NamedTuple):
    """Entries of a parameter that move together. Those without a `name` are not reported."""

    name: str
    entries: Tensor  # a view
    is_logarithm: bool = False
    start: float = 0.0

    @property
    def value(self) -> float:
        return float((self.entries.exp() if self.is_logarithm else self.entries).mean())

    @property
    def size(self) -> float:
        """The change of the entries that counts as 100%."""
        return 1.0 if self.is_logarithm else max(abs(self.value), 1e-2 * abs(self.start)) or 1e-2


def unknowns_of(fit: Any, logarithms: set[str], starts: dict[str, float]) -> list[Unknown]:
    """The coefficients that a fit reports, then the parameters of laws, which it does not."""
    found = []
    for name, raw in (*fit.step.pde.named_parameters(recurse=False), *fit.unknowns.items()):
        found += _unknowns_in(raw, name, name in logarithms, starts.get(name, 0.0))
    for name, module in fit.predictors.items():
        if isinstance(module, PerPhase):
            found += _unknowns_in(
                module.logarithms, name, True, float(module.values.detach().max())
            )
    for law in fit.step.pde.children():
        found += [part for raw in law.parameters() for part in _unknowns_in(raw)]
    return found


def _unknowns_in(
    parameter: Tensor, name: str = "", is_logarithm: bool = False, start: float = 100.0
) -> list[Unknown]:
    """One per entry of a short vector. A field or a matrix moves as a whole.

    The default `start` makes a law's weights near zero move as if they were of size 1.
    """
    if not parameter.requires_grad:
        return []
    if parameter.ndim != 1 or not 1 < len(parameter) <= _MOST_UNKNOWNS:
        return [Unknown(name, parameter.detach(), is_logarithm, start)]
    entries = enumerate(parameter.detach())
    return [Unknown(name and f"{name}[{i}]", entry, is_logarithm, start) for i, entry in entries]


@torch.no_grad()
def warnings_of(predict: Callable[[], Tensor]) -> list[str]:
    """The first thing that a checked prediction has to say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            predict()
        except NonFiniteError as error:
            return [str(error)]
    return [str(w.message) for w in caught if issubclass(w.category, AccuracyWarning)][:1]


@torch.no_grad()
def complaints(unknowns: list[Unknown], predict: Callable[[], Tensor], data: Tensor) -> list[str]:
    """A sentence for each unknown that is zero, undetermined or far from its best value."""
    if not any(unknown.name for unknown in unknowns):
        return []
    try:
        return _from_linearisation(unknowns[:_MOST_UNKNOWNS], predict, data)
    except (ValueError, NonFiniteError, ConvergenceError) as error:
        return [f"It ended at the edge of what the stepper takes: {error}"]


def _from_linearisation(
    unknowns: list[Unknown], predict: Callable[[], Tensor], data: Tensor
) -> list[str]:
    prediction = predict()
    residual, count = (data - prediction).double(), len(unknowns)
    effects = torch.stack([_effect(unknown, predict) for unknown in unknowns]).double()
    rounding = torch.finfo(prediction.dtype).eps * prediction.norm() / _NUDGE
    sizes = effects.norm(dim=1).nan_to_num(0.0, 0.0)
    acts = sizes > rounding
    directions = torch.where(acts[:, None], effects / sizes[:, None], 0.0)
    unit = torch.eye(count, dtype=torch.float64, device=data.device)
    inverse = torch.linalg.inv(directions @ directions.T + 1e-9 * unit)
    scatter = residual.norm() / math.sqrt(max(len(residual) - count, 1))
    errors = (scatter * inverse.diagonal().sqrt() / sizes).tolist()
    alone = (directions @ residual / sizes).tolist()  # each one's best step, with the others fixed
    found, tied = [], []
    for index, unknown in enumerate(unknowns):
        if not unknown.name:
            continue
        name, value = unknown.name, unknown.value
        is_loose = not acts[index] or errors[index] > _LOOSE
        has_fallen = abs(value) < 1e-2 * abs(unknown.start)
        left = 1 + alone[index] * unknown.size / (1 if unknown.is_logarithm else value or 1e-30)
        if (has_fallen and is_loose) or (acts[index] and left < 0.1 and (has_fallen or is_loose)):
            found.append(
                f"{name} ended at {value:.3g}, which the data do not tell from zero. Check that "
                "the equation can explain them."
            )
        elif not acts[index]:
            found.append(f"{name} is undetermined: it has no effect on the data. Do not learn it.")
        elif inverse[index, index] ** -0.5 < _OWN_EFFECT:
            tied.append(name)
        elif is_loose:
            found.append(
                f"{name} is undetermined: its standard error is {errors[index]:.0%}. Give more "
                "frames, or frames further apart."
            )
        elif abs(alone[index]) > max(0.1, 4 * errors[index]):
            found.append(f"{name} has not converged. Train for more epochs.")
    if tied:
        names = " and ".join(tied if len(tied) > 1 else [*tied, "the other unknowns"])
        found.append(f"{names} are undetermined: only a combination acts. Learn one fewer.")
    return found


def _effect(unknown: Unknown, predict: Callable[[], Tensor]) -> Tensor:
    """The change of the prediction per relative change of the unknown."""
    kept, step = unknown.entries.clone(), _NUDGE * unknown.size
    stays_positive = not unknown.is_logarithm and 0 <= unknown.value < step
    try:
        unknown.entries.copy_(kept + step)
        above = predict()
        unknown.entries.copy_(kept if stays_positive else kept - step)
        return (above - predict()) / (_NUDGE if stays_positive else 2 * _NUDGE)
    finally:
        unknown.entries.copy_(kept)
