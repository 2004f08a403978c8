"""The exceptions and warnings that callers may want to catch by name."""

import warnings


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


def warn_of_inaccuracy(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def warn_of_assumption(message: str) -> None:
    warnings.warn(message, AssumptionWarning, stacklevel=3)
