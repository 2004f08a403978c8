"""The exceptions and warnings that callers may want to catch by name."""

import sys
import traceback
import warnings

import torch

_MACHINERY = ("evoxels_nn", "torch", "lightning", "contextlib")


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
