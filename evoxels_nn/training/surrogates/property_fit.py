"""Trains a network to stand in for a property's solver."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from evoxels_nn.fields.tables import write_csv
from evoxels_nn.grid.arithmetic import safe_divide, safe_sqrt
from evoxels_nn.inputs import check_range
from evoxels_nn.networks import LearnedProperty, PropertyNet
from evoxels_nn.networks.pooling import block_means
from evoxels_nn.training import pictures
from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.callbacks import draws_pictures, publish, results_folder
from evoxels_nn.training.surrogates.structures import StructureData
from evoxels_nn.training.task import Task, adam_with_cosine_decay

_BLOCK = 4  # voxels over which gradients are averaged; finer ones show the grid's staircase
_QUADRATIC_BELOW = 0.05  # in the logarithm of the property


class PropertyFit(Task):
    """Fits `network` to ln `layer`(φ) and to its gradient by φ, on a `StructureData`.

    The result is `surrogate`, an `enn.networks.LearnedProperty`. Calling the fit calls that.

    Args:
        layer: a property with one positive value, such as `Permeability`, `Tortuosity` or an
            `ElasticConstant`.
        network: any module from `(batch, 1, *space)` to one number per sample. By default it is a
            `PropertyNet` in 3D along the layer's axis.
        gradient_weight: the weight of the gradient's relative error. The solver gives that label
            for free, but a training step with it takes nearly three times as long.
        learning_rate: Adam's, at the start of a cosine decay.

    >>> fit = enn.training.PropertyFit(enn.Permeability(axis=1))
    >>> fit.surrogate.network.axis
    1
    """

    def __init__(
        self,
        layer: nn.Module,
        network: nn.Module | None = None,
        gradient_weight: float = 0.3,
        learning_rate: float = 3e-3,
    ) -> None:
        super().__init__()
        check_range("gradient_weight", gradient_weight, "non-negative")
        if not isinstance(layer, nn.Module) or isinstance(layer, PropertyNet):
            raise TypeError("The first argument is the property to learn, such as Permeability().")
        if network is None:
            is_bulk = getattr(layer, "kind", None) in ("bulk", "shear")
            network = PropertyNet(None if is_bulk else getattr(layer, "axis", None))
        self.surrogate = LearnedProperty(network, layer)
        self.gradient_weight, self.learning_rate = gradient_weight, learning_rate
        self._scored: list[Tensor] = []

    def _arguments(self) -> dict[str, Any]:
        return {"layer": self.surrogate.layer, "network": self.surrogate.network}

    def forward(self, structure: Tensor) -> Tensor:
        return self.surrogate(structure)

    def _set_up(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, StructureData):
            raise TypeError("A PropertyFit takes an enn.training.StructureData. Pass one.")
        if not self.surrogate.shape.any():
            labelled, chosen = data.labelled, data.train.numbers
            is_centred = len(labelled.symmetries.mirrors) == len(data.shape)
            examples = labelled.structures[chosen], labelled.values[chosen]
            self.surrogate.calibrate(*examples, is_centred)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        structures = batch["structure"].requires_grad_(self.gradient_weight > 0)
        guess = self.surrogate.logarithm(structures)
        loss = functional.smooth_l1_loss(guess, batch["value"].log(), beta=_QUADRATIC_BELOW)
        if self.gradient_weight:
            (slope,) = torch.autograd.grad(guess.sum(), structures, create_graph=True)
            loss = loss + self.gradient_weight * _gradient_errors(slope, batch["gradient"]).mean()
        self.refuse_non_finite(loss, "the network blew up. Lower the learning rate.")
        self.log("train/loss", loss, prog_bar=True, batch_size=len(guess))
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        guess = self.surrogate.estimate(batch["structure"])
        self._scored.append(torch.stack([guess, batch["value"], batch["index"].to(guess)], 1))

    test_step = predict_step = validation_step  # type: ignore[assignment]

    def _all_scored(self) -> Tensor:
        scored, self._scored = torch.cat(self._scored), []
        return self.all_gather(scored).view(-1, 3).cpu()  # type: ignore[union-attr]

    def on_validation_epoch_end(self) -> None:
        guess, truth, _ = self._all_scored().T
        errors, stage = (guess / truth - 1).abs(), "test" if self.trainer.testing else "val"
        figures = {"median_error": errors.median(), "error_at_90": errors.quantile(0.9)}
        self.log_dict({f"{stage}/{n}": x.item() for n, x in figures.items()}, prog_bar=True)
        if draws_pictures(self.trainer):
            name, layer = "test" if self.trainer.testing else "validation", self.surrogate.layer
            title = f"{name.capitalize()} data"
            figure = pictures.parity(guess.numpy(), truth.numpy(), type(layer).__name__, title)
            publish(self.trainer, name, figure)

    on_test_epoch_end = on_validation_epoch_end

    def on_predict_epoch_end(self) -> None:
        scored = self._all_scored().tolist()
        rows = [{"structure": int(k), "network": a, "solver": b} for a, b, k in scored]
        if self.trainer.is_global_zero:
            write_csv(results_folder(self.trainer) / "predictions.csv", rows)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        limit = 1.0 if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def configure_optimizers(self) -> Any:
        return adam_with_cosine_decay(self, self.learning_rate, betas=(0.9, 0.99))


def _gradient_errors(slope: Tensor, label: Tensor) -> Tensor:
    """Relative, for each sample. The label is the gradient times the number of voxels."""
    scaled = slope.float() * math.prod(slope.shape[2:])
    ours, theirs = (block_means(x, _BLOCK).flatten(1) for x in (scaled, label.float()))
    return safe_sqrt(safe_divide((ours - theirs).square().sum(1), theirs.square().sum(1)))
