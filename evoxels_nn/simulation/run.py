"""One run, frame by frame, which can go on from the last frame that was saved."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from tqdm.auto import tqdm

from evoxels_nn.distributed.split_call import unwrapped
from evoxels_nn.fields import plots
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.fields.split import slab_of
from evoxels_nn.fields.stream import FrameStream
from evoxels_nn.fields.tables import write_csv
from evoxels_nn.simulation import history, problem
from evoxels_nn.simulation.drivers import ControlledSteps, FixedSteps, ShowTime
from evoxels_nn.simulation.pictures import Forms, RunPictures
from evoxels_nn.simulation.settings import Settings
from evoxels_nn.simulation.timetable import frame_times
from evoxels_nn.steppers.checks.diagnostics import impossible_run

FIELD = "u"
_SECONDS_BETWEEN_PICTURES = 5


class Simulation:
    """Bad settings raise here, while no file is touched."""

    def __init__(self, fields: HeldFields, settings: Settings) -> None:
        self._fields = fields
        self._settings = settings
        self._step, self._start = problem.set_up(fields, settings)
        self._dt = float(self._step.dt)
        self._history = history.History(self._step.pde, fields, settings)
        with unwrapped(self._step, self._start) as (slab, partition):
            bound = self._step.bind_on(partition, slab, 0.0, {}, 0)
            bound.diagnose([impossible_run], slab, settings.steps or self._steps_until())

    def _steps_until(self) -> int:
        return math.ceil((self._settings.until or 0) / self._dt)

    def try_step(self) -> None:
        """It fails if the memory is too small."""
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            self._step(self._start, dt=self._dt / 2**self._settings.startup)

    def open(self, path: Path, resumes: bool) -> None:
        """Make room in the file for all frames."""
        partition = self._fields.partition
        self._first = slab_of(self._start)[0].cpu().numpy()
        del self._start
        earlier = FrameStream(path, FIELD, partition) if resumes else None
        finished = [0.0]
        if earlier is not None:
            if not partition.agree(self._begins(earlier)):
                raise ValueError(
                    "The image has changed since this run began. Choose another `out`."
                )
            finished = earlier.times[: max(earlier.finished, 1)].tolist()
        self._times = frame_times(self._settings, finished)
        if earlier is not None and np.array_equal(earlier.times, self._times):
            self._stream = earlier
        else:
            layout = self._fields, len(self._first), self._times
            self._stream = FrameStream.create(path, FIELD, *layout, earlier, partition)

    def _begins(self, stream: FrameStream) -> bool:
        if stream.frame_shape != (len(self._first), *self._fields.shape):
            return False
        return not stream.finished or np.array_equal(stream.frame(0), self._first)

    @torch.no_grad()
    def run(self, forms: Forms, progress: bool) -> list[history.Row]:
        """Take the steps that are left, save the results, and give the history."""
        if not self._stream.finished:
            self._stream.append(self._first)
        del self._first
        pictures = RunPictures(self._step.pde, self._fields, self._settings, forms)
        self._advance(pictures, progress)
        pictures.finish(self._stream, self._times)
        rows = [self._history.measure(self._frame(index)) for index in range(len(self._times))]
        if not self._fields.partition.place:
            timed = zip(self._times.tolist(), rows, strict=True)
            write_csv(forms("history.csv")[0], [{"time": t} | row for t, row in timed])
            for path in forms("history.png"):
                plots.save(history.figure(self._times, rows, self._settings), path)
        return rows

    def _frame(self, index: int) -> torch.Tensor:
        return torch.from_numpy(self._stream.frame(index))[None].to(self._settings.device)

    def _advance(self, pictures: RunPictures, progress: bool) -> None:
        stream, times = self._stream, self._times
        driver: ControlledSteps | FixedSteps = FixedSteps(self._step, self._fields, self._settings)
        if self._settings.stepper == "bdf2":
            driver = ControlledSteps(self._step, self._fields, stream.path.parent)
        u = self._frame(stream.finished - 1)
        shown = time.perf_counter()
        with self._progress(times[stream.finished - 1], progress) as show:
            for frame in range(stream.finished, len(times)):
                u = driver.advance(u, times, frame, show)
                stream.append(u[0].cpu().numpy())
                driver.note_saved(frame)
                show(times[frame])
                is_due = time.perf_counter() - shown > _SECONDS_BETWEEN_PICTURES
                if self._fields.partition.agree(is_due):
                    pictures.follow(u[0].cpu().numpy(), times[frame])
                    shown = time.perf_counter()

    @contextmanager
    def _progress(self, start: float, is_shown: bool) -> Iterator[ShowTime]:
        """Gives a function of the time that is reached. A run of `steps` counts those."""
        if self._settings.until is None:
            bar = tqdm(
                total=self._settings.steps,
                initial=round(start / self._dt),
                unit="step",
                disable=not is_shown,
            )
            with bar:
                yield lambda t: bar.update(round(t / self._dt) - bar.n)
            return
        form = "{l_bar}{bar}| t = {n:.4g} of {total:g} [{elapsed}<{remaining}]"
        until = self._settings.until
        with tqdm(total=until, initial=start, bar_format=form, disable=not is_shown) as bar:
            yield lambda t: bar.update(min(t, until * (1 - 1e-12)) - bar.n)
