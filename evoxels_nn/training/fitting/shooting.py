"""The model behind `CoefficientFit`: from its unknowns to the residuals of a batch.

A batch may say how it is to be run: "refinement" divides the step, and "check" and "on_failure"
are `Rollout`'s. A "probe" `(batch, starts, channels, *space)` is added to the states from which
predictions start, and not to the frames with which they are compared.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.fields.split import slab_of
from evoxels_nn.steppers import Rollout, Stepper
from evoxels_nn.steppers.checkpointing import CHECKPOINT_ABOVE_BYTES
from evoxels_nn.training.batches import gaps, splitting
from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting.experiment import Experiment
from evoxels_nn.training.forecast import predict_frames, users_loss


@dataclass
class Shooting:
    """Runs `step` from the first frame of each window, or once from an `experiment`'s start."""

    predict: Callable[[Batch, Tensor | None], Tensor]  # `run`, through the fit's own `forward`
    step: Stepper
    unknowns: nn.ParameterDict
    positive: set[str]
    predictors: nn.ModuleDict
    experiment: Experiment | None
    loss: Callable[..., Tensor] | None
    shifts: Tensor | None  # of each window's start from its observation
    shift_scale: float
    continuity: float  # if it is 0, the shifts are those of hidden voxels alone
    startup: int
    layout: Layout | None
    can_measure_noise: bool  # in the frames, which takes least squares and a repeatable step

    def coefficients_for(self, batch: Batch) -> dict[str, Any]:
        known = batch["parameters"].items()
        given = {n: v for n, v in known if not is_learned_in_place(self.step, n)}
        for name, value in values_of(self.unknowns, self.positive).items():
            is_per_channel = isinstance(getattr(owner_of(self.step, name), name), list | tuple)
            axes = [1, -1] + [1] * (self._one_state(batch).ndim - 2)
            given[name] = value.view(axes) if is_per_channel else value
        if self.predictors and "image" not in batch:
            raise ValueError("predictors need an image. Give TrajectoryData one with image=.")
        return given | {name: module(batch["image"]) for name, module in self.predictors.items()}

    def _one_state(self, batch: Batch) -> Tensor:
        return self.experiment.start[:1] if self.experiment else batch["frames"][:1, 0]

    @property
    def has_free_starts(self) -> bool:
        return self.shifts is not None and self.continuity > 0

    @property
    def starts_from_frames(self) -> bool:
        return not (self.experiment or self.has_free_starts)

    @property
    def compared(self) -> slice:
        """The frames of a batch that the residuals cover."""
        return slice(1 if self.starts_from_frames else 0, None)

    def over_slabs(self, part: Tensor) -> Tensor:
        return splitting.over_slabs(part, self.layout)

    def run(self, batch: Batch, start: Tensor | None) -> Tensor:
        advance = partial(self._advance, batch)
        given = self.coefficients_for(batch)
        if self.experiment is None:
            return predict_frames(advance, batch, given, start)
        return self.experiment(self.step.pde, advance, batch, given)

    def _advance(
        self,
        batch: Batch,
        u: Tensor,
        t: Tensor,
        interval: Tensor,
        given: dict[str, Any],
        first: bool,
    ) -> Tensor:
        steps = math.ceil(float(interval.max()) / float(self.step.dt) * (1 - 1e-6))
        refinement = batch.get("refinement", 1)
        steps *= refinement
        step = self.step._tightened(refinement)
        startup = self.startup if first else 0
        checkpoint: Any = self._is_long(batch) or "auto"
        layer = Rollout(
            step,
            steps,
            None,
            startup,
            checkpoint,
            batch.get("check", False),
            on_failure=batch.get("on_failure", "raise"),
        )
        u = u if self.layout is None else self.layout.assemble(u)
        return slab_of(layer(u, t, **{**given, "dt": interval / steps}))

    def _is_long(self, batch: Batch) -> bool:
        """Each interval of one run may be small, and all together large."""
        if not torch.is_grad_enabled() or (self.experiment is None and "restarts" not in batch):
            return False
        steps = float((batch["times"][:, -1] - batch["times"][:, 0]).max()) / float(self.step.dt)
        return steps * len(batch["times"]) * self._one_state(batch).nbytes > CHECKPOINT_ABOVE_BYTES

    @torch.no_grad()
    def visited(self, batches: Iterable[Batch]) -> tuple[float, float]:
        """The least and the largest value of the state."""
        seen = []
        for batch in batches:
            states: Iterable[Tensor] = [batch["frames"][batch["mask"]]]
            if self.experiment:
                given = self.coefficients_for(batch)
                states = self.experiment.states(partial(self._advance, batch), batch, given)
            seen += [float(x) for u in states if u.numel() for x in u.aminmax()]
        if self.layout is not None:
            seen = [x for part in self.layout.partition.listed(seen) for x in part]
        return min(seen, default=0.0), max(seen, default=1.0)

    def _start(self, batch: Batch) -> Tensor:
        """The first frame of a training batch, with what was learned of its hidden voxels."""
        start = gaps.filled_frame(batch)
        if self.shifts is None:
            return start
        shifts = self.shift_scale * self.shifts[batch["index"]]
        if self.continuity:
            return start + shifts
        shifts = shifts.flatten(1).gather(1, batch["places"].flatten(1)).view_as(start)
        return torch.where(batch["mask"][:, 0], start, start + shifts)

    def _probed_prediction(self, batch: Batch, start: Tensor | None) -> Tensor:
        if start is None or "probe" not in batch:  # an experiment adds it by itself
            return self.predict(batch, start)
        probe = batch["probe"] * batch["mask"][:, : batch["probe"].shape[1]]
        if "restarts" in batch:
            batch = batch | {"frames": batch["frames"] + probe}
        return self.predict(batch, start + probe[:, 0])

    def residuals(self, batch: Batch) -> Tensor:
        """Prediction − data as a vector, and then the weighted gaps between windows."""
        start = None if self.experiment else self._start(batch)
        frames = self._probed_prediction(batch, start)
        seen = batch["mask"][:, self.compared]
        between = []
        if start is not None and self.shifts is not None and self.continuity:
            frames = torch.cat([start[:, None], frames], 1)
            following = gaps.filled_frame(batch, -1) + self.shift_scale * self.shifts[batch["next"]]
            weight = (self.continuity * seen.sum() / start.numel()).sqrt()
            between = [weight * (frames[:, -1] - following)[batch["next"] >= 0].flatten()]
        errors = torch.where(seen, frames - batch["frames"][:, self.compared], 0.0)
        return torch.cat([errors.flatten(), *between])

    def length_of_residuals(self, batch: Batch) -> int:
        followed = int((batch["next"] >= 0).sum()) if self.has_free_starts else 0
        frames = batch["frames"]
        return frames[:, self.compared].numel() + followed * frames[0, 0].numel()

    def loss_of(self, residuals: Tensor, batch: Batch) -> Tensor:
        data, seen = batch["frames"][:, self.compared], batch["mask"][:, self.compared]
        count = self.over_slabs(seen.sum()).clamp(min=1)
        if self.loss is None:
            return self.over_slabs(residuals.square().sum()) / count
        errors, between = residuals.tensor_split([data.numel()])
        own = users_loss(self.loss, errors.view_as(data), data, seen)
        return own + between.square().sum() / count


def values_of(unknowns: nn.ParameterDict, positive: set[str]) -> dict[str, Tensor]:
    return {name: raw.exp() if name in positive else raw for name, raw in unknowns.items()}


def owner_of(step: Stepper, name: str) -> nn.Module:
    return step if name in step.own_coefficients() else step.pde


def is_learned_in_place(step: Stepper, name: str) -> bool:
    return isinstance(getattr(owner_of(step, name), name, None), nn.Parameter | nn.Module)


def parameters_in_place(step: Stepper) -> dict[str, Tensor]:
    """The coefficients that were given as parameters."""
    own = {n: p for n, p in step.named_parameters(recurse=False) if n in step.own_coefficients()}
    return {**dict(step.pde.named_parameters(recurse=False)), **own}
