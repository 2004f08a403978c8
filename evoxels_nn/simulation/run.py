"""One run, frame by frame, which can go on from the last frame that was saved."""

import time
import warnings
from pathlib import Path

import numpy as np
import torch
from tqdm.auto import tqdm

from evoxels_nn.backend.compile.compilation import planned
from evoxels_nn.distributed.split_call import unwrapped
from evoxels_nn.fields import plots
from evoxels_nn.fields.held import HeldFields
from evoxels_nn.fields.split import slab_of
from evoxels_nn.fields.stream import FrameStream
from evoxels_nn.fields.tables import write_csv
from evoxels_nn.inputs import stream_seed
from evoxels_nn.simulation import history, problem
from evoxels_nn.simulation.pictures import Forms, RunPictures
from evoxels_nn.simulation.settings import Settings
from evoxels_nn.steppers import Rollout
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
            bound.diagnose([impossible_run], slab, settings.steps)

    def try_step(self) -> None:
        """It fails if the memory is too small."""
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            self._step(self._start, dt=self._dt / 2**self._settings.startup)

    def open(self, path: Path, resumes: bool) -> None:
        """Make room in the file for all frames."""
        steps, every = self._settings.steps, self._settings.every
        partition = self._fields.partition
        self._first = slab_of(self._start)[0].cpu().numpy()
        del self._start
        earlier = FrameStream(path, FIELD, partition) if resumes else None
        marks = [0]  # the number of each frame's step
        if earlier is not None:
            if not partition.agree(self._begins(earlier)):
                raise ValueError(
                    "The image has changed since this run began. Choose another `out`."
                )
            marks = [round(t / self._dt) for t in earlier.times[: max(earlier.finished, 1)]]
        if marks[-1] > steps:
            raise ValueError(f"The run is already at step {marks[-1]}. Raise `steps` to go on.")
        while marks[-1] < steps:
            marks.append(min((marks[-1] // every + 1) * every, steps))
        self._marks = marks
        self._times = np.array(marks) * self._dt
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
                plots.save(history.figure(self._times, rows), path)
        return rows

    def _frame(self, index: int) -> torch.Tensor:
        return torch.from_numpy(self._stream.frame(index))[None].to(self._settings.device)

    def _advance(self, pictures: RunPictures, progress: bool) -> None:
        settings, stream = self._settings, self._stream
        u = self._frame(stream.finished - 1)
        done = self._marks[stream.finished - 1]
        shown = time.perf_counter()
        with tqdm(total=settings.steps, initial=done, unit="step", disable=not progress) as bar:
            for mark in self._marks[stream.finished :]:
                layer = Rollout(self._step, mark - done, startup=0 if done else settings.startup)
                if settings.coefficients.get("temperature"):  # so that a resumed run repeats it
                    torch.manual_seed(stream_seed(settings.seed or 0, done))
                with planned(settings.steps / (layer.steps + layer.startup)):
                    u = slab_of(layer(self._fields.spread(u), done * self._dt))
                stream.append(u[0].cpu().numpy())
                bar.update(mark - done)
                done = mark
                is_due = time.perf_counter() - shown > _SECONDS_BETWEEN_PICTURES
                if self._fields.partition.agree(is_due):
                    pictures.follow(u[0].cpu().numpy(), done * self._dt)
                    shown = time.perf_counter()
