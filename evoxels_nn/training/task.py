"""What all Lightning modules here share."""

import os
import pickle
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from lightning import LightningModule
from lightning.fabric.utilities.cloud_io import _load as load_anywhere  # URLs too
from lightning.pytorch.callbacks import Callback
from torch import Tensor
from torch.optim import Optimizer

from evoxels_nn.backend.compile.compilation import planned
from evoxels_nn.errors import NonFiniteError, warn_of_inaccuracy
from evoxels_nn.fields.formats.stored import check_version
from evoxels_nn.inputs import evaluating, refuse_mps
from evoxels_nn.training import averaging, blueprints, settings
from evoxels_nn.training.settings import plain_name

CHECKPOINT_VERSION = 4  # 1 has no settings, 2 no blueprint, and that of 3 names modules
_PRECISIONS = ("32-true", "64-true", "16-mixed", "bf16-mixed")


class Task(LightningModule):
    """Stops before a non-finite loss or gradient reaches the weights or a checkpoint."""

    _own_settings: ClassVar[tuple[str, ...]] = ()  # attributes that a checkpoint records
    _spare_arguments: ClassVar[tuple[str, ...]] = ()  # without which it gives the same results

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Build the model that was saved. Nothing in the file is run as code.

        Parts that are not the library's, such as a network or a function of your own, must be
        passed as for the constructor.
        """
        weights_only = weights_only is not False
        if isinstance(checkpoint_path, str | Path):
            checkpoint_path = os.path.expanduser(checkpoint_path)
        stored = read_checkpoint(checkpoint_path, weights_only)
        if hparams_file is None and not stored.get("hyper_parameters"):
            blueprint = stored.get("evoxels_nn_blueprint")
            kwargs |= blueprints.arguments_for(cls, blueprint, kwargs, cls._spare_arguments)
        if map_location is None and not torch.cuda.is_available():
            map_location = "cpu"
        return super().load_from_checkpoint(
            checkpoint_path, map_location, hparams_file, strict, weights_only, **kwargs
        )

    def setup(self, stage: str) -> None:
        if self._trainer is not None:
            self._check_trainer()
        self._set_up(stage)
        if self._trainer is not None and stage == "fit":
            averaging.copy_again(self)

    def _set_up(self, stage: str) -> None:
        """Take what is needed from the data."""

    def _check_trainer(self) -> None:
        refuse_mps(self.trainer.strategy.root_device.type, 'give the Trainer accelerator="cpu"')
        if self.trainer.precision not in _PRECISIONS:
            raise ValueError(
                f'precision="{self.trainer.precision}" would round times, coefficients and frames '
                'to a few digits. Use "32-true", or "bf16-mixed" to speed up networks alone.'
            )

    def on_fit_start(self) -> None:
        # Lightning takes an empty list, its own sign for no validation data, for a mistake.
        warnings.filterwarnings("ignore", "Total length of `list` across ranks is zero")
        theme = getattr(self.trainer.progress_bar_callback, "theme", None)
        if theme is not None and theme.metrics_format == ".3f":  # which shows most losses as 0.000
            self.trainer.progress_bar_callback.theme = replace(theme, metrics_format=".4g")  # type: ignore[union-attr]

    def refuse_non_finite(self, loss: Tensor, cause: str) -> None:
        if not loss.isfinite().all():
            raise NonFiniteError(
                f"The loss is not finite at step {self.global_step}: {cause} "
                "Training has stopped, and the last checkpoint is from before this."
            )

    def scales_gradients(self) -> bool:
        plugin = None if self._trainer is None else self.trainer.precision_plugin
        return getattr(plugin, "scaler", None) is not None

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self.scales_gradients():
            return  # in float16, the scaler provokes and skips such steps on purpose
        named = [(name, p.grad) for name, p in self.named_parameters() if p.grad is not None]
        if named and not torch.stack([g.isfinite().all() for _, g in named]).all():
            name = next(name for name, gradient in named if not gradient.isfinite().all())
            raise NonFiniteError(
                f"The gradient of {name} is not finite at step {self.global_step}. Lower the "
                "learning rate or dt, or shorten the window. The weights were left unchanged."
            )

    def whole_run(self, calls_per_step: float = 1) -> AbstractContextManager[None]:
        """Let solvers decide on compiling from the whole run, and so alike after a resume."""
        steps = self.trainer.estimated_stepping_batches if self._trainer and self.training else 1
        return planned(min(abs(steps), 1e6) * calls_per_step)

    def unless_given(self, *defaults: Callback) -> list[Callback]:
        given = self.trainer.callbacks  # type: ignore[attr-defined]
        return [d for d in defaults if not any(isinstance(g, type(d)) for g in given)]

    def evaluating(self) -> AbstractContextManager[None]:
        return evaluating(self)

    def working_device(self) -> torch.device:
        """Where it computes. Lightning puts a model back on the CPU once a trainer is done."""
        is_put_back = self._trainer is not None and self.device.type == "cpu"
        return self.trainer.strategy.root_device if is_put_back else self.device

    @contextmanager
    def on_working_device(self) -> Iterator[None]:
        home, device = self.device, self.working_device()
        if device == home:
            yield
            return
        try:
            self.to(device)
            yield
        finally:
            self.to(home)

    def on_device(self, batches: Iterable[Any]) -> Iterator[Any]:
        return (self.transfer_batch_to_device(batch, self.device, 0) for batch in batches)

    def warn(self, message: str) -> None:
        if self._trainer is None or self.trainer.is_global_zero:
            warn_of_inaccuracy(message)

    def _settings(self) -> settings.Settings:
        return settings.record(self, self._own_settings)

    def _adjustable(self, stored: settings.Settings) -> list[str]:
        """The paths of modules whose settings may differ from a checkpoint's."""
        return []

    def _is_resuming(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == "fit"

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["evoxels_nn_version"] = CHECKPOINT_VERSION
        checkpoint["evoxels_nn_settings"] = self._settings()
        checkpoint["evoxels_nn_blueprint"] = blueprints.describe(self)
        state = checkpoint["state_dict"]
        checkpoint["state_dict"] = {plain_name(name): value for name, value in state.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint.get("evoxels_nn_version", 1), CHECKPOINT_VERSION)
        stored = checkpoint.get("evoxels_nn_settings", {})
        settings.restore(self, stored, self._adjustable(stored))
        here = {plain_name(name): name for name in self.state_dict()}
        state = checkpoint["state_dict"]
        checkpoint["state_dict"] = {here.get(plain_name(n), n): value for n, value in state.items()}


def read_checkpoint(source: Any, weights_only: bool = True) -> dict[str, Any]:
    """From a path, or from an open file, which is left at its place."""
    try:
        place = source.tell() if hasattr(source, "read") else None
        stored = load_anywhere(source, "cpu", weights_only)
        if place is not None:
            source.seek(place)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError) as error:
        raise ValueError(
            f"{source} is damaged, is no checkpoint, or holds objects that only unpickling would "
            "build. If you trust it, pass weights_only=False."
        ) from error
    if not isinstance(stored, dict) or "state_dict" not in stored:
        raise ValueError(f"{source} is no checkpoint. For bare weights, use load_state_dict.")
    check_version(stored.get("evoxels_nn_version", 1), CHECKPOINT_VERSION)
    return stored


def adam_with_cosine_decay(task: Task, learning_rate: float, **options: Any) -> Any:
    optimizer = torch.optim.Adam(trainable(task), learning_rate, **options)
    return with_cosine_decay(task, optimizer, learning_rate)


def with_cosine_decay(task: Task, optimizer: Optimizer, learning_rate: float) -> Any:
    steps = task.trainer.estimated_stepping_batches
    if not 0 < steps < float("inf"):
        return optimizer
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(steps), learning_rate / 100)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def trainable(task: Task) -> list[torch.nn.Parameter]:
    parameters = [parameter for parameter in task.parameters() if parameter.requires_grad]
    if not parameters:
        raise ValueError(
            f"{type(task).__name__} has nothing to learn. Name coefficients in learn=, or use a "
            "law or a network with parameters."
        )
    return parameters
