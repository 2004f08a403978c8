"""The common part of fitting coefficients and training surrogates: predict frames, and compare."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor, nn

from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.equations import Equation
from evoxels_nn.errors import NonFiniteError
from evoxels_nn.training import skipping
from evoxels_nn.training.batches import gaps, splitting
from evoxels_nn.training.batches.data import TrajectoryData
from evoxels_nn.training.batches.spec import DataSpec
from evoxels_nn.training.batches.windows import Batch, Windows
from evoxels_nn.training.callbacks import ImageGrid
from evoxels_nn.training.metrics import horizon_metrics, nrmse
from evoxels_nn.training.symmetries import Symmetries
from evoxels_nn.training.task import Task

Advance = Callable[[Tensor, Tensor, Tensor, dict[str, Any], bool], Tensor]
_BLOWN_UP = "the prediction blew up. Lower dt or the learning rate."
_OVER_RANKS: dict[str, Any] = {"sync_dist": True, "batch_size": 1}


def predict_frames(
    advance: Advance, batch: Batch, coefficients: dict[str, Any], start: Tensor | None
) -> Tensor:
    """The later frames of each window, by `advance(u, t, interval, coefficients, is_first)`."""
    u = gaps.filled_frame(batch) if start is None else start
    restarts = batch.get("restarts")
    frames = []
    for frame, (begin, end) in enumerate(pairwise(batch["times"].unbind(1)), 1):
        is_first = frame == 1 or (restarts is not None and bool(restarts[:, frame - 1].any()))
        u = advance(u, begin, end - begin, coefficients, is_first)
        frames.append(u)
        if restarts is not None:  # from what was observed, and else from the prediction
            is_known = batch["mask"][:, frame] & restarts[:, frame].view(-1, *[1] * (u.ndim - 1))
            u = torch.where(is_known, batch["frames"][:, frame], u)
    return torch.stack(frames, 1)


def users_loss(loss: Callable[..., Tensor], errors: Tensor, data: Tensor, seen: Tensor) -> Tensor:
    """It gets frames `(batch·time, …)`, which hold one constant where nothing was observed."""
    data = torch.where(seen, data, torch.where(seen, data, 0.0).sum() / seen.sum().clamp(min=1))
    data = data.to(errors)
    value = loss((data + errors).flatten(0, 1), data.flatten(0, 1))
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise TypeError("loss must return one number as a tensor. Take its mean.")
    return value.reshape(())


class Forecast(Task):
    """`module(batch)` predicts a window's later frames, `(batch, window − 1, channels, *space)`."""

    step: nn.Module
    layout: Layout | None = None  # of split frames, of which a batch holds this rank's slabs
    loss: Callable[..., Tensor] | None
    on_failure = "raise"
    _windows = (0, 0)  # that were skipped and that were tried in this epoch

    @property
    def predicted(self) -> slice:
        """The frames of a batch that `forward` predicts."""
        return slice(1, None)

    def needs(self) -> DataSpec:
        pde = self.equation()
        is_fixed = pde is not None and type(pde).as_state is Equation.as_state
        channels = pde.channels if pde and is_fixed else None
        return DataSpec(type(pde or self.step).__name__, channels, whole_frames=True)

    def forward(self, batch: Batch, start: Tensor | None = None) -> Tensor:
        return predict_frames(self.advance, batch, self.coefficients_for(batch), start)

    def advance(
        self, u: Tensor, t: Tensor, interval: Tensor, given: dict[str, Any], first: bool
    ) -> Tensor:
        raise NotImplementedError

    def coefficients_for(self, batch: Batch) -> dict[str, Any]:
        raise NotImplementedError

    def equation(self) -> Equation | None:
        return next((m for m in self.modules() if isinstance(m, Equation)), None)

    def own_data(self) -> TrajectoryData | None:
        data = getattr(self._trainer, "datamodule", None)
        return data if isinstance(data, TrajectoryData) else None

    def over_slabs(self, part: Tensor) -> Tensor:
        return splitting.over_slabs(part, self.layout)

    def keep_symmetries_of(
        self, pde: Equation, windows: Windows, varied: dict[str, Any], predicted: Sequence[str] = ()
    ) -> None:
        """Leave `augment` only those symmetries that `pde` is found to have."""
        kept: dict[str, Symmetries] = {}
        for trajectory in windows.trajectories:
            if (box := trajectory.symmetries) is None:
                continue
            if box.to_json() not in kept:
                frame = trajectory.read(slice(0, 1))[0].nan_to_num(0.0, 0.0, 0.0)
                known = trajectory.parameters.items()
                given = {n: v[None] for n, v in known if n in pde.coefficient_names} | varied
                shape = frame[None, :1].shape
                field = 0.5 + torch.rand(shape, generator=torch.Generator(), device="cpu")
                from_image = field, dict.fromkeys(predicted, torch.clone)
                kept[box.to_json()] = box.kept_by(
                    pde, frame, [*trajectory.times], given, from_image
                )
            trajectory.symmetries = kept[box.to_json()]

    def squared_errors(self, prediction: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The squared errors, zero where nothing was observed, and where something was."""
        seen = batch["mask"][:, self.predicted]
        errors = torch.where(seen, prediction - batch["frames"][:, self.predicted], 0.0)
        return errors.square(), seen

    def misfit(self, prediction: Tensor, batch: Batch) -> Tensor:
        """The mean squared error over the observed values, or the user's loss."""
        if (loss := getattr(self, "loss", None)) is not None:
            data, seen = batch["frames"][:, self.predicted], batch["mask"][:, self.predicted]
            return users_loss(loss, torch.where(seen, prediction - data, 0.0), data, seen)
        squares, seen = self.squared_errors(prediction, batch)
        return self.over_slabs(squares.sum()) / self.over_slabs(seen.sum()).clamp(min=1)

    def check_loss(self, loss: Tensor, batch: Batch) -> None:
        if loss.isfinite().all():
            return
        if not batch["frames"].isfinite().all():
            self.refuse_non_finite(loss, "the data hold infinite values. Mark them as NaN.")
        self.refuse_non_finite(loss, _BLOWN_UP)

    def skipping_failures(
        self, compute: Callable[[Batch], Tensor], batch: Batch, stage: str
    ) -> tuple[Tensor, Batch]:
        """`compute(batch)`, which has a row per window, and the batch without those that failed."""
        if self.on_failure == "raise":
            return compute(batch), batch
        with skipping.expecting_failures():
            values = compute(batch | {"on_failure": "nan"})
        values, batch, failed = skipping.without_failures(values, batch)
        if stage == "train":
            self._windows = self._windows[0] + int(failed.sum()), self._windows[1] + len(failed)
        else:
            self.log("val/skipped", failed.sum().float(), reduce_fx="sum", **_OVER_RANKS)
        return values, batch

    def on_train_epoch_start(self) -> None:
        self._windows = (0, 0)

    def on_train_epoch_end(self) -> None:
        if self.on_failure == "raise":
            return
        counts = torch.tensor(self._windows, device=self.device)
        skipped, tried = self.trainer.strategy.reduce(counts, reduce_op="sum").tolist()
        self._windows = skipped, tried
        self.log("train/skipped", float(skipped), **_OVER_RANKS)
        if skipped == tried > 0:
            raise NonFiniteError(f"Every window of an epoch was skipped: {_BLOWN_UP}")

    def on_train_end(self) -> None:
        if self._windows[0]:
            self.warn(
                f"{self._windows[0]} of {self._windows[1]} windows still blew up in the last "
                "epoch. They were skipped, so the result may not hold for them."
            )

    def validation_step(self, batch: Batch, index: int) -> Tensor:
        prediction, batch = self.skipping_failures(self, batch, "val")
        loss = self.misfit(prediction, batch)
        self.check_loss(loss, batch)
        if self.on_failure == "skip" and not batch["mask"][:, self.predicted].any():
            loss = torch.full_like(loss, torch.inf)  # 0 would make this the best checkpoint
        self.log("val/loss", loss, prog_bar=True, batch_size=len(prediction), sync_dist=True)
        return prediction

    def on_test_batch_start(self, batch: Batch, index: int, *_: Any) -> None:  # type: ignore[override]
        if index == 0 and self.predicted.start and not batch["mask"][:, 0].all():
            self.warn(gaps.GUESSED_START)

    on_predict_batch_start = on_test_batch_start  # type: ignore[assignment]

    def scored(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        """The prediction, and its metrics `(batch, time)`."""
        start, pde = gaps.filled_frame(batch), self.equation()
        prediction = self(batch, start)
        if self.layout is not None:
            truth, seen = batch["frames"][:, 1:], batch["mask"][:, 1:].to(prediction)
            guesses = {"nrmse": prediction, "persistence_nrmse": start[:, None].expand_as(truth)}
            return prediction, {
                n: nrmse(x, truth, seen, self.over_slabs) for n, x in guesses.items()
            }
        given = {**batch["parameters"], **self.coefficients_for(batch)}
        given = {n: v for n, v in given.items() if pde is not None and n in pde.coefficient_names}
        truth, seen = batch["frames"][:, 1:], batch["mask"][:, 1:]
        return prediction, horizon_metrics(prediction, truth, start, pde, seen, **given)

    def test_step(self, batch: Batch, index: int) -> Tensor:
        prediction, curves = self.scored(batch)
        options: dict[str, Any] = {"batch_size": len(prediction), "sync_dist": True}
        for name, curve in curves.items():
            self.log(f"test/{name}", curve[:, -1].mean(), **options)
            frames = enumerate(curve.mean(0), 1) if self.predicted.start else ()
            self.log_dict({f"{name}/{k}": value for k, value in frames}, **options)
        return prediction

    def predict_step(self, batch: Batch, index: int) -> Tensor:
        return self(batch)

    def configure_callbacks(self) -> list[Callback]:
        return self.unless_given(ImageGrid())
