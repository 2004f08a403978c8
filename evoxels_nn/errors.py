"""The exceptions and warnings that callers may want to catch by name."""

import sys
import traceback
import warnings
from collections.abc import Iterable
from typing import TypeVar

import torch

_MACHINERY = ("evoxels_nn", "torch", "lightning", "contextlib")
_Error = TypeVar("_Error", bound=Exception)


class NonFiniteError(FloatingPointError, RuntimeError):
    """A state or a loss holds NaN or infinity."""


class ConvergenceError(RuntimeError):
    """An iterative or adaptive solver stopped short of its tolerance."""


class AccuracyWarning(RuntimeWarning):
    """A result may be wrong, for the cause that the message names."""


class AssumptionWarning(UserWarning):
    """A file or an image left something open. The message says what was assumed."""


class StepSizeWarning(AccuracyWarning):
    """The time step was evidently too large for the input."""


class SampleWarning(AccuracyWarning):
    """Some samples of a batch have failed, and their results are NaN."""


def blamed(error: _Error, samples: Iterable[int]) -> _Error:
    """Note on an error which samples of the batch have caused it."""
    vars(error)["samples"] = list(samples)
    return error


def warn(message: str, category: type[Warning]) -> None:
    """The warning names the user's own line, however deep the call that found the cause."""
    level = 2 if torch.compiler.is_compiling() else _users_level()
    warnings.warn(message, category, stacklevel=level)


def warn_of_inaccuracy(message: str) -> None:
    warn(message, AccuracyWarning)


def warn_of_assumption(message: str) -> None:
    warn(message, AssumptionWarning)


def _users_level() -> int:
    callers = traceback.walk_stack(sys._getframe(1))
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in callers]
    return next((level for level, name in enumerate(packages, 1) if name not in _MACHINERY), 2)
