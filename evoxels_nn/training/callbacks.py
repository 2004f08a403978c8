"""Pictures and files that a training leaves in its logger's folder."""

import time
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from matplotlib.figure import Figure
from torch import Tensor

from evoxels_nn.aliases import former_name
from evoxels_nn.fields import VoxelFields, plots
from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.tables import write_csv
from evoxels_nn.training import pictures

_SECONDS_BETWEEN_PICTURES = 10
_MOST_NAMED = 8  # channels


def results_folder(trainer: Trainer) -> Path:
    """One per run. For a logger without a folder of its own, it is that of the checkpoints."""
    logger = trainer.logger
    if logger is None or logger.log_dir:
        return Path(logger.log_dir if logger and logger.log_dir else trainer.default_root_dir)
    getattr(logger, "experiment", None)  # Weights & Biases names a run only once it has begun
    version = logger.version if isinstance(logger.version, str) else f"version_{logger.version}"
    return Path(logger.save_dir or trainer.default_root_dir, str(logger.name), version)


def publish(trainer: Trainer, name: str, figure: Figure) -> None:
    """Send a picture to loggers that take them, such as Weights & Biases, and save it."""
    picture = plots.to_image(figure)
    for logger in trainer.loggers:
        if hasattr(logger, "log_image"):
            logger.log_image(name, [picture])
    with atomic_path(results_folder(trainer) / f"{name}.png") as scratch:
        picture.save(scratch)


def draws_pictures(trainer: Trainer) -> bool:
    return bool(trainer.logger) and trainer.is_global_zero and not trainer.sanity_checking


def draws_frames(trainer: Trainer, module: Any) -> bool:
    """One rank alone can neither predict split frames nor show them."""
    return draws_pictures(trainer) and getattr(module, "layout", None) is None


class ImageGrid(Callback):
    """Logs prediction, data and error of up to `count` windows, as validation.png and test.png.

    It shows the last frame, of a volume its middle slice, and of a curve all times. A fit with no
    validation data gets training.png. Both fits add this callback unless it is given.

    >>> callbacks = [enn.training.ImageGrid(count=2)]  # for a Trainer
    """

    def __init__(self, count: int = 6) -> None:
        self.count, self._due = count, 0.0
        self._waiting: tuple[Any, ...] | None = None  # drawing can take longer than an epoch
        self._trained_on: Any = None

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if index == 0 and draws_frames(trainer, module) and not sum(trainer.num_val_batches):
            self._trained_on = batch

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int, *_: Any
    ) -> None:
        if index == 0 and draws_frames(trainer, module):
            self._waiting = "test" if trainer.testing else "validation", outputs, batch
            if trainer.state.fn != "fit" or time.monotonic() > self._due:
                self._draw(trainer, module, *self._waiting)

    on_test_batch_end = on_validation_batch_end  # type: ignore[assignment]

    @torch.no_grad()
    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        batch, self._trained_on = self._trained_on, None
        if self._waiting:
            self._draw(trainer, module, *self._waiting)
        elif batch is not None and not sum(trainer.num_val_batches):
            self._draw(trainer, module, "training", module(batch), batch)

    def _draw(self, trainer: Trainer, module: Any, name: str, guess: Tensor, batch: Any) -> None:
        frames = getattr(module, "predicted", slice(1, None))
        truth = torch.where(batch["mask"], batch["frames"], torch.nan)[:, frames]
        arrays = [
            x[: self.count].double().cpu().numpy()
            for x in (guess, truth, batch["times"][:, frames])
        ]
        if arrays[0].shape[2] > _MOST_NAMED and not frames.start:  # measurements without channels
            arrays[:2] = [x[:, :, None] for x in arrays[:2]]
        names = getattr(trainer.datamodule, "channel_names", ())  # type: ignore[attr-defined]
        title = f"{name.capitalize()} data" + f", step {trainer.global_step}" * (name != "test")
        publish(trainer, name, pictures.comparison(arrays[0], arrays[1], arrays[2], names, title))
        self._waiting, self._due = None, time.monotonic() + _SECONDS_BETWEEN_PICTURES


class PredictionWriter(Callback):
    """Saves each predicted window as a time series, `predictions/NUMBER.h5`, under `folder`.

    By default that is the logger's folder. A curve becomes `NUMBER.csv`.

    >>> callbacks = [enn.training.PredictionWriter("results")]  # for Trainer.predict
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = folder

    def on_predict_start(self, trainer: Trainer, module: Any) -> None:
        # Only the first process knows a run's name.
        self._folder = Path(self.folder or trainer.strategy.broadcast(results_folder(trainer)))

    def on_predict_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int, *_: Any
    ) -> None:
        spacing = getattr(module.equation(), "spacing", 1.0) if module.predicted.start else 1.0
        all_times = batch["times"][:, module.predicted].tolist()
        for frames, times, number in zip(outputs, all_times, batch["index"], strict=True):
            times = sorted(set(times))  # a short series repeats its last
            frames, path = frames[: len(times)], self._folder / "predictions" / f"{number:05d}"
            if frames.ndim > 2:
                fields = VoxelFields(
                    {"u": frames[None]}, spacing, shape=frames.shape[2:], times=times
                )
                fields.save(path.with_suffix(".h5"))
                continue
            names = getattr(trainer.datamodule, "channel_names", ()) or range(frames.shape[1])  # type: ignore[attr-defined]
            rows = [dict(zip(map(str, names), row, strict=True)) for row in frames.tolist()]
            timed = [{"time": t} | row for t, row in zip(times, rows, strict=True)]
            write_csv(path.with_suffix(".csv"), timed)


__getattr__ = former_name
