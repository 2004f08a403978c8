"""Two ways from one frame to the next. Both give the same result whether or not a run was resumed.

They take and give what this rank holds of a state.
"""

import json
import math
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend.compile.compilation import planned
from evoxels_nn.distributed.split_call import unwrapped
from evoxels_nn.errors import warn
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.fields.split import slab_of
from evoxels_nn.fields.stream import FrameStream
from evoxels_nn.inputs import stream_seed
from evoxels_nn.simulation.settings import Settings
from evoxels_nn.steppers import Rollout
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.steppers.bdf2.bound import BoundBDF2
from evoxels_nn.steppers.bdf2.control import Controller
from evoxels_nn.steppers.bdf2.march import STEPS_PER_CHOICE

HISTORY_FILES = ("resume-0.h5", "resume-1.h5")  # one is written while the other still counts
HISTORY_VERSION = 1
_USUAL_STEPS = 1000  # of BDF2 in a run
ShowTime = Callable[[float], None]


class FixedSteps:
    """Equal steps, of at most the stepper's `dt`."""

    def __init__(self, step: Stepper, fields: HeldFields, settings: Settings) -> None:
        self._step = step
        self._fields = fields
        self._settings = settings

    def advance(self, u: Tensor, times: np.ndarray, frame: int, show: ShowTime) -> Tensor:
        """From `u`, which is the frame before, to this one."""
        settings, dt = self._settings, float(self._step.dt)
        begin, end = times[frame - 1 : frame + 1].tolist()
        steps = math.ceil((end - begin) / dt * (1 - 1e-9))
        shortened = {} if settings.until is None else {"dt": (end - begin) / steps}
        layer = Rollout(self._step, steps, startup=0 if begin else settings.startup)
        if settings.coefficients.get("temperature"):  # so that a resumed run repeats it
            done = round(begin / dt) if settings.until is None else frame - 1
            torch.manual_seed(stream_seed(settings.seed or 0, done))
        with planned(times[-1] / dt / (layer.steps + layer.startup)):
            return slab_of(layer(self._fields.spread(u), begin, **shortened))

    def note_saved(self, frame: int) -> None:
        pass


class ControlledSteps:
    """BDF2. A frame's rate and controller are saved before the frame, in a file beside it."""

    def __init__(self, step: Stepper, fields: HeldFields, folder: Path) -> None:
        self._step = step
        self._fields = fields
        self._folder = folder
        self._history: tuple[Tensor, Controller] | None = None

    def advance(self, u: Tensor, times: np.ndarray, frame: int, show: ShowTime) -> Tensor:
        begin, end = times[frame - 1 : frame + 1].tolist()
        if self._history is None and begin:
            self._history = self._load(frame - 1, begin, u.device)
        with (
            unwrapped(self._step, self._fields.spread(u)) as (slab, partition),
            planned(_USUAL_STEPS / STEPS_PER_CHOICE),
        ):
            bound = self._step.bind_on(partition, slab, begin, {"dt": end - begin}, 1)
            assert isinstance(bound, BoundBDF2)
            march = bound.go_on(slab, self._history, lambda x: show(begin + x * (end - begin)))
        self._history = march.history.rate, march.controller
        self._save(frame, end, *self._history)
        return march.u

    def note_saved(self, frame: int) -> None:
        with self._fields.partition.together():
            if not self._fields.partition.place:
                self._path(frame - 1).unlink(missing_ok=True)

    def _path(self, frame: int) -> Path:
        return self._folder / HISTORY_FILES[frame % 2]

    def _save(self, frame: int, time: float, rate: Tensor, controller: Controller) -> None:
        note = json.dumps({"version": HISTORY_VERSION, "controller": controller.to_lists()})
        layout = self._fields, rate.shape[1], np.array([time]), None, self._fields.partition
        stream = FrameStream.create(self._path(frame), "rate", *layout, notes={"bdf2": note})
        stream.append(rate[0].cpu().numpy())

    def _load(self, frame: int, time: float, on: torch.device) -> tuple[Tensor, Controller] | None:
        path = self._path(frame)
        try:
            stream = FrameStream(path, "rate", self._fields.partition)
            with h5py.File(path, "r") as file:
                note = json.loads(file.attrs["bdf2"])
            is_of_frame = stream.finished == 1 and stream.times[0] == time
        except (OSError, KeyError, ValueError):
            is_of_frame = False
        if not self._fields.partition.agree(is_of_frame):
            warn(
                f"{path} is missing or damaged, so BDF2 starts anew from the last frame. The "
                "result will differ from that of an unbroken run, by about the scheme's own error.",
                UserWarning,
            )
            return None
        if note["version"] > HISTORY_VERSION:
            raise ValueError(f"A later release has written {path}. Upgrade evoxels-nn to resume.")
        rate = torch.from_numpy(stream.frame(0))[None].to(on)
        return rate, Controller.from_lists(note["controller"])
