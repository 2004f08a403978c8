"""The times at which a `simulate` run saves a frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from evoxels_nn.simulation.settings import Settings

SPACINGS = ("linear", "log")


def frame_times(settings: Settings, finished: Sequence[float]) -> np.ndarray:
    """The `finished` ones, which begin with 0, and then those that the settings add."""
    reached = finished[-1]
    later = _by_steps(settings, reached) if settings.until is None else _by_time(settings, reached)
    return np.array([*finished, *later[later > reached * (1 + 1e-12)]], float)


def _by_steps(settings: Any, reached: float) -> np.ndarray:
    if (done := round(reached / settings.dt)) > settings.steps:
        raise ValueError(f"The run is already at step {done}. Raise `steps` to go on.")
    marks = [*range(settings.every, settings.steps, settings.every), settings.steps]
    return np.array(marks) * settings.dt


def _by_time(settings: Any, reached: float) -> np.ndarray:
    if reached > settings.until:
        raise ValueError(f"The run is already at t={reached:g}. Raise `until` to go on.")
    if settings.first_frame is None:
        return np.linspace(0, settings.until, settings.frames + 1)[1:]
    return np.geomspace(settings.until, settings.first_frame, settings.frames)[::-1]
