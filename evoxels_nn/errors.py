"""The exceptions and warnings that callers may want to catch by name."""


class NonFiniteError(FloatingPointError, RuntimeError):
    """A state or a loss holds NaN or infinity."""


class ConvergenceError(RuntimeError):
    """An iterative or adaptive solver stopped short of its tolerance."""


class StepSizeWarning(RuntimeWarning):
    """The time step was evidently too large for the input."""
