"""A quiet Lightning Trainer for jobs that are not trainings to their user."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm.auto import tqdm

from evoxels_nn.fields.atomic import atomic_path
from evoxels_nn.fields.locks import locked
from evoxels_nn.inputs import refuse_mps

CHECKPOINT = "checkpoint.ckpt"


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips about hardware and data loading, which do not apply here."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)


def accelerator_options(device: str) -> dict[str, Any]:
    place = torch.device(device)
    refuse_mps(place.type, 'pass device="cpu"')
    return {"accelerator": place.type, "devices": 1 if place.index is None else [place.index]}


def on_its_own() -> LightningEnvironment:
    """The plug-in for one device. Without it, a run inside a SLURM job is taken for one rank."""
    environment = LightningEnvironment()
    if not torch.distributed.is_initialized():
        environment.set_global_rank(0)  # or it would write no files
    return environment


class _OneBar(Callback):
    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = tqdm(total=trainer.estimated_stepping_batches, initial=trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()


class _EveryEpoch(Callback):
    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        with atomic_path(self.path) as scratch:
            trainer.save_checkpoint(scratch, weights_only=False)


def plain_trainer(epochs: int, device: str, progress: bool, *callbacks: Callback) -> Trainer:
    """With one progress bar for the whole run, and no files of its own."""
    return Trainer(
        max_epochs=epochs,
        callbacks=[*callbacks, *([_OneBar()] if progress else [])],
        plugins=[on_its_own()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        **accelerator_options(device),
    )


def run_resumable(
    design: Any, epochs: int, folder: str | Path | None, resume: bool, device: str, progress: bool
) -> None:
    path = None if folder is None else Path(folder).expanduser() / CHECKPOINT
    with nullcontext() if path is None else locked(path.parent), quiet_lightning():
        start = path if path is not None and path.exists() else None
        if start is not None and not resume:
            raise FileExistsError(
                f"{start} is from an earlier run. Resume it, or use another folder."
            )
        trainer = plain_trainer(epochs, device, progress, *([_EveryEpoch(path)] if path else []))
        trainer.fit(design, ckpt_path=start, weights_only=True)
