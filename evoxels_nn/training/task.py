"""What all Lightning modules here share."""

from contextlib import AbstractContextManager
from typing import Any, ClassVar

import torch
from lightning import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from evoxels_nn.backend.compilation import planned
from evoxels_nn.errors import NonFiniteError
from evoxels_nn.fields.formats.stored import check_version
from evoxels_nn.training import settings
from evoxels_nn.training.settings import plain_name

CHECKPOINT_VERSION = 2  # version 1 has no settings


class Task(LightningModule):
    """Stops before a non-finite loss or gradient reaches the weights or a checkpoint."""

    _own_settings: ClassVar[tuple[str, ...]] = ()  # attributes that a checkpoint records

    def refuse_non_finite(self, loss: Tensor, cause: str) -> None:
        if not loss.isfinite().all():
            raise NonFiniteError(
                f"The loss is not finite at step {self.global_step}: {cause} "
                "Training has stopped, and the last checkpoint is from before this."
            )

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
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
        state = checkpoint["state_dict"]
        checkpoint["state_dict"] = {plain_name(name): value for name, value in state.items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint.get("evoxels_nn_version", 1), CHECKPOINT_VERSION)
        stored = checkpoint.get("evoxels_nn_settings", {})
        settings.restore(self, stored, self._adjustable(stored))
        here, state = (
            {plain_name(name): name for name in self.state_dict()},
            checkpoint["state_dict"],
        )
        checkpoint["state_dict"] = {here.get(plain_name(n), n): value for n, value in state.items()}


def adam_with_cosine_decay(task: Task, learning_rate: float, **options: Any) -> Any:
    optimizer = torch.optim.Adam(trainable(task), learning_rate, **options)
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
