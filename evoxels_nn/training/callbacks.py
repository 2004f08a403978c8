"""Pictures and files that a training leaves in its logger's folder."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from PIL import Image
from torch import Tensor

from evoxels_nn.fields import VoxelFields
from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.laws import Law


def results_folder(trainer: Trainer) -> Path:
    """One per run. For a logger without a folder of its own, it is that of the checkpoints."""
    logger = trainer.logger
    if logger is None or logger.log_dir:
        return Path(logger.log_dir if logger and logger.log_dir else trainer.default_root_dir)
    getattr(logger, "experiment", None)  # Weights & Biases names a run only once it has begun
    version = logger.version if isinstance(logger.version, str) else f"version_{logger.version}"
    return Path(logger.save_dir or trainer.default_root_dir, str(logger.name), version)


def _publish(trainer: Trainer, name: str, picture: Image.Image) -> None:
    """Send a picture to loggers that take them, such as Weights & Biases, and save it."""
    for logger in trainer.loggers:
        if hasattr(logger, "log_image"):
            logger.log_image(name, [picture])
    with atomic_path(results_folder(trainer) / f"{name}.png") as scratch:
        picture.save(scratch)


class ImageGrid(Callback):
    """Logs rows of prediction, truth and error for the last frame of up to `count` windows.

    Of a volume it shows the middle slice. Both fits add this callback unless it is given.
    """

    def __init__(self, count: int = 6) -> None:
        self.count = count

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int, *_: Any
    ) -> None:
        if index == 0 and trainer.logger and trainer.is_global_zero and not trainer.sanity_checking:
            self._draw(trainer, "test" if trainer.testing else "validation", outputs, batch)

    on_test_batch_end = on_validation_batch_end  # type: ignore[assignment]

    def _draw(self, trainer: Trainer, name: str, prediction: Tensor, batch: Any) -> None:
        from torchvision.transforms.functional import to_pil_image
        from torchvision.utils import make_grid

        guess, truth = (x[: self.count, -1, 0].float().cpu() for x in (prediction, batch["frames"]))
        low, span = truth.min(), (truth.max() - truth.min()).clamp(min=1e-30)
        tiles = torch.cat([guess - low, truth - low, (guess - truth).abs()]) / span
        if tiles.ndim == 4:
            tiles = tiles[:, tiles.shape[1] // 2]
        elif tiles.ndim == 2:
            tiles = tiles[:, None].expand(-1, 8, -1)
        grid = make_grid(tiles[:, None].nan_to_num().clamp(0, 1), len(truth), pad_value=1)
        _publish(trainer, name, to_pil_image(grid))


class LawPlot(Callback):
    """After a fit, plots each `Law` of the equation over the range of the data, as laws.png."""

    def __init__(self) -> None:
        self.low, self.high = np.inf, -np.inf

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        seen = batch["frames"][batch["mask"]]
        if len(seen):
            self.low, self.high = (
                min(self.low, seen.min().item()),
                max(self.high, seen.max().item()),
            )

    @torch.no_grad()
    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        from evoxels_nn.fields import plots

        laws = {n: law for n, law in module.step.pde.named_children() if isinstance(law, Law)}
        if not (trainer.logger and trainer.is_global_zero and self.low <= self.high):
            return
        u, curves = torch.linspace(self.low, self.high, 200, device=module.device), {}
        for name, law in laws.items():
            with suppress(RuntimeError, IndexError):  # a law that sees neighbours has no curve
                if name == "free_energy":  # only its slope acts
                    curves["slope of free_energy"] = law.derivative(u)
                else:
                    curves[name] = law(u)
        if not curves:
            return
        figure = plots.new_figure(4.2 * len(curves), 3.4)
        axes = figure.subplots(1, len(curves), squeeze=False)[0]
        for ax, (label, curve) in zip(axes, curves.items(), strict=True):
            ax.plot(u.cpu(), curve.cpu())
            ax.set(xlabel="u", ylabel=label)
        _publish(trainer, "laws", plots.to_image(figure))


class PredictionWriter(Callback):
    """Saves each predicted window as a time series, `predictions/NUMBER.h5`, under `folder`.

    By default that is the logger's folder.
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = folder

    def on_predict_start(self, trainer: Trainer, module: Any) -> None:
        # Only the first process knows a run's name.
        self._folder = Path(self.folder or trainer.strategy.broadcast(results_folder(trainer)))

    def on_predict_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int, *_: Any
    ) -> None:
        spacing = getattr(module.equation(), "spacing", 1.0)
        for frames, times, number in zip(outputs, batch["times"], batch["index"], strict=True):
            fields = VoxelFields(
                {"u": frames[None]}, spacing, shape=frames.shape[2:], times=times[1:].tolist()
            )
            fields.save(self._folder / "predictions" / f"{number:05d}.h5")
