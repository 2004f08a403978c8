"""Lightning's callbacks that average weights. They copy a model before its `setup` has run."""

from functools import partial
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, StochasticWeightAveraging, WeightAveraging
from torch import Tensor
from torch.optim.swa_utils import AveragedModel, get_swa_avg_fn


def callbacks_of(trainer: Trainer) -> list[Callback]:
    kinds = StochasticWeightAveraging | WeightAveraging
    return [callback for callback in trainer.callbacks if isinstance(callback, kinds)]  # type: ignore[attr-defined]


def copy_again(model: LightningModule) -> None:
    """Once the model has what it takes from the data, such as its normalisation."""
    for callback in callbacks_of(model.trainer):
        callback.setup(model.trainer, model, "fit")
        for average in vars(callback).values():
            if isinstance(average, AveragedModel) and average.multi_avg_fn is None:
                average.avg_fn = partial(_of_floats, average.avg_fn or get_swa_avg_fn())


def _of_floats(mix: Any, average: Tensor, latest: Tensor, count: Any) -> Tensor:
    """Masks, labels and shapes have no mean, and rounding would lower them."""
    is_float = latest.is_floating_point() or latest.is_complex()
    return mix(average, latest, count) if is_float else latest
