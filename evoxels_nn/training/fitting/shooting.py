"""The model behind `CoefficientFit`: from its unknowns to the residuals of a batch."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.fields.split import slab_of
from evoxels_nn.inputs import check_range, is_number
from evoxels_nn.steppers import Rollout
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.training.batches import gaps, splitting
from evoxels_nn.training.batches.data import TrajectoryData
from evoxels_nn.training.batches.spec import DataSpec
from evoxels_nn.training.batches.windows import Batch, Chains
from evoxels_nn.training.fitting.experiment import Experiment
from evoxels_nn.training.forecast import Forecast
from evoxels_nn.training.grids import match_grid
from evoxels_nn.training.metrics import observation_metrics


class Shooting(Forecast):
    """Runs `step` from the first frame of each window, or once from an `experiment`'s start."""

    step: Stepper
    optimizer_name: str
    continuity: float
    startup: int

    def __init__(
        self,
        step: Stepper,
        learn: Sequence[str],
        positive: Sequence[str] | None,
        predictors: dict[str, nn.Module] | None,
        experiment: Experiment | None,
        loss: Callable[..., Tensor] | None,
    ) -> None:
        super().__init__()
        self.step, self.predictors = step, nn.ModuleDict(predictors)
        self.positive = set(step.pde.signs if positive is None else positive)
        fixed = [n for n in learn if not isinstance(getattr(step.pde, n), nn.Parameter | nn.Module)]
        self.unknowns = nn.ParameterDict({name: self._unknown(name) for name in fixed})
        self.experiment, self.loss = experiment, loss
        self.shifts: nn.Parameter | None = None  # of each window's start from its observation
        self._shift_unit = 0.0  # if it is not 0, the shifts are those of hidden voxels in chains
        self._checks_steps, self._is_long, self._refinement = False, False, 1
        self.first_values = {name: float(v.mean()) for name, v in self.learned().items()}
        self.register_load_state_dict_pre_hook(_make_room_for_shifts)
        self.register_load_state_dict_post_hook(write_back)

    def _unknown(self, name: str) -> nn.Parameter:
        given = getattr(self.step.pde, name)
        if not (is_number(given) or isinstance(given, Tensor | list | tuple)):
            raise ValueError(f"{name} is {given!r}. Give it a number or a law to start from.")
        value = torch.as_tensor(given, dtype=torch.get_default_dtype()).detach().clone()
        if name in self.positive:
            # A matrix of pairs has a diagonal that means nothing, and is often zero.
            check_range(f"The start of {name}", value.max(), "positive")
            value = value.clamp(min=torch.finfo(value.dtype).tiny).log()
        return nn.Parameter(value)

    def _values(self) -> dict[str, Tensor]:
        return {n: raw.exp() if n in self.positive else raw for n, raw in self.unknowns.items()}

    def learned(self) -> dict[str, Tensor]:
        """The present value of each coefficient that is fitted directly."""
        values = dict(self.step.pde.named_parameters(recurse=False)) | self._values()
        if self.experiment and self.experiment.shift is not None:
            values["start"] = self.experiment.first_state()
        return {name: value.detach().clone() for name, value in values.items()}

    def coefficients_for(self, batch: Batch) -> dict[str, Any]:
        given = {n: v for n, v in batch["parameters"].items() if not self._is_learned_in_place(n)}
        for name, value in self._values().items():
            per_channel = isinstance(getattr(self.step.pde, name), list | tuple)
            state = self.experiment.start if self.experiment else batch["frames"][:, 0]
            axes = [1, -1] + [1] * (state.ndim - 2)
            given[name] = value.view(axes) if per_channel else value
        if self.predictors and "image" not in batch:
            raise ValueError("predictors need an image. Give TrajectoryData one with image=.")
        return given | {name: module(batch["image"]) for name, module in self.predictors.items()}

    def _is_learned_in_place(self, name: str) -> bool:
        return isinstance(getattr(self.step.pde, name, None), nn.Parameter | nn.Module)

    @property
    def predicted(self) -> slice:
        return slice(0 if self.experiment else 1, None)

    @property
    def compared(self) -> slice:
        """The frames of a batch that the residuals cover."""
        return slice(None) if self._has_free_starts() else self.predicted

    def _has_free_starts(self) -> bool:
        return self.shifts is not None and self.continuity > 0

    def starts_from_frames(self) -> bool:
        return not (self.experiment or self._has_free_starts())

    def count_gaps(self, batches: Iterable[Batch]) -> int:
        joined = (int((b["next"] >= 0).sum()) * b["frames"][0, 0].numel() for b in batches)
        return sum(joined) if self._has_free_starts() else 0

    def needs(self) -> DataSpec:
        space = tuple(self.experiment.start.shape[2:]) if self.experiment else None
        return super().needs()._replace(space=space, whole_frames=False)

    def working_device(self) -> torch.device:
        device = super().working_device()
        if self.layout is None or self.layout.mesh.device_type == device.type:
            return device
        return torch.device(self.layout.mesh.device_type)

    def _adapt_to(self, data: TrajectoryData, stage: str) -> None:
        pde, trajectories = self.step.pde, data.train.trajectories
        self.layout = data.layout
        if data.layout is not None:
            self._check_splittable(data, data.layout)
        space = self.needs().space or trajectories[0].shape
        for grid in {t.grid for t in trajectories if t.shape == space}:
            match_grid(pde, grid, len(space))
        if self.experiment and len(self.experiment.start) not in (1, data.count):
            raise ValueError(
                f"start has {len(self.experiment.start)} states, and the data {data.count} "
                "trajectories. Give one, or one for each."
            )
        if data.validation.has_hidden_starts():
            data.validation = Chains(data.validation)
        if stage != "fit":
            return
        if data.augment:
            varied = {name: getattr(pde, name) for name in self.unknowns}
            self.keep_symmetries_of(pde, data.train, varied, list(self.predictors))
        if data.train.has_hidden_starts():
            self._prepare_for_gaps(data)
        if self.continuity or self._shift_unit:
            frame = data.train[0]["frames"][0]
            if self.shifts is None or self.shifts.shape != (len(data.train), *frame.shape):
                self.shifts = nn.Parameter(frame.new_zeros(len(data.train), *frame.shape))

    def _check_splittable(self, data: TrajectoryData, layout: Layout) -> None:
        used = {"continuity": self.continuity, "loss=": self.loss, "predictors": self.predictors}
        parts = data.train, data.validation, data.test
        is_whole = not any(windows.has_hidden_starts() for windows in parts)
        used["A start with NaN"] = not layout.partition.agree(is_whole)
        for name, value in used.items():
            if value:
                raise splitting.refuse(name)

    def _prepare_for_gaps(self, data: TrajectoryData) -> None:
        if not self.continuity:
            data.train = Chains(data.train)
        if not len(data.train):
            raise ValueError("No trajectory has two frames with observed values. Check the mask.")
        survey = gaps.survey(data.train)
        if survey.hidden and not self.continuity:
            self._shift_unit = survey.change
        if self._shift_unit and self.optimizer_name == "adam":
            self.warn(gaps.SLOW_WITH_ADAM)
        if doubt := survey.doubt():
            self.warn(doubt + " With continuity=0, fewer are unknown." * bool(self.continuity))

    def _start(self, batch: Batch) -> Tensor:
        """The first frame of a training batch, with what was learned of its hidden voxels."""
        start = self.start_of(batch)
        if self.shifts is None or not (self.continuity or self._shift_unit):
            return start
        shifts = self.shifts[batch["index"]]
        if self.continuity:
            return start + self._shift_scale() * shifts
        shifts = shifts.flatten(1).gather(1, batch["places"].flatten(1)).view_as(start)
        return torch.where(batch["mask"][:, 0], start, start + self._shift_scale() * shifts)

    def _shift_scale(self) -> float:
        """Makes a shift about as stiff a variable as a coefficient."""
        assert self.shifts is not None
        return (self._shift_unit or 1 / 30) * self._stiffness(self.shifts)

    def _stiffness(self, shifts: Tensor) -> float:
        return math.sqrt(shifts.numel()) if self.optimizer_name == "lbfgs" else 3

    def advance(
        self, u: Tensor, t: Tensor, interval: Tensor, given: dict[str, Any], first: bool
    ) -> Tensor:
        steps = math.ceil(float(interval.max()) / float(self.step.dt) * (1 - 1e-6))
        steps *= self._refinement
        # Each interval of a chain may be small, and all together large.
        checkpoint: Any = self._is_long or "auto"
        layer = Rollout(
            self.step, steps, None, self.startup * first, checkpoint, self._checks_steps
        )
        u = u if self.layout is None else self.layout.assemble(u)
        return slab_of(layer(u, t, **{**given, "dt": interval / steps}))

    @contextmanager
    def with_half_steps(self) -> Iterator[None]:
        self._refinement = 2
        try:
            yield
        finally:
            self._refinement = 1

    def forward(self, batch: Batch, start: Tensor | None = None) -> Tensor:
        if self.experiment is None:
            return super().forward(batch, start)
        return self.experiment(self.step.pde, self.advance, batch, self.coefficients_for(batch))

    def scored(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        if self.experiment is None:
            return super().scored(batch)
        prediction = self(batch)
        return prediction, observation_metrics(prediction, batch["frames"], batch["mask"])

    @torch.no_grad()
    def visited(self, batches: Iterable[Batch]) -> tuple[float, float]:
        """The least and the largest value of the state."""
        seen = []
        for batch in batches:
            states: Iterable[Tensor] = [batch["frames"][batch["mask"]]]
            if self.experiment:
                states = self.experiment.states(self.advance, batch, self.coefficients_for(batch))
            seen += [float(x) for u in states if u.numel() for x in u.aminmax()]
        if self.layout is not None:
            seen = [x for part in self.layout.partition.listed(seen) for x in part]
        return min(seen, default=0.0), max(seen, default=1.0)

    def residuals(self, batch: Batch) -> Tensor:
        """Prediction − data as a vector, and then the weighted gaps between windows."""
        start = None if self.experiment else self._start(batch)
        frames, seen, between = self(batch, start), batch["mask"][:, self.compared], []
        if start is not None and self.shifts is not None and self.continuity:
            frames, joined = torch.cat([start[:, None], frames], 1), batch["next"] >= 0
            following = self.start_of(batch, -1) + self._shift_scale() * self.shifts[batch["next"]]
            weight = (self.continuity * seen.sum() / start.numel()).sqrt()
            between = [weight * (frames[:, -1] - following)[joined].flatten()]
        errors = torch.where(seen, frames - batch["frames"][:, self.compared], 0.0)
        return torch.cat([errors.flatten(), *between])

    def loss_of(self, residuals: Tensor, batch: Batch) -> Tensor:
        data, seen = batch["frames"][:, self.compared], batch["mask"][:, self.compared]
        count = self.over_slabs(seen.sum()).clamp(min=1)
        if self.loss is None:
            return self.over_slabs(residuals.square().sum()) / count
        errors, between = residuals.tensor_split([data.numel()])
        return self._users_loss(errors.view_as(data), data, seen) + between.square().sum() / count

    def _users_loss(self, errors: Tensor, data: Tensor, seen: Tensor) -> Tensor:
        assert self.loss is not None
        data = torch.where(seen, data, data.sum() / seen.sum().clamp(min=1)).to(errors)
        value = self.loss((data + errors).flatten(0, 1), data.flatten(0, 1))
        if not isinstance(value, Tensor) or value.numel() != 1:
            raise TypeError("loss must return one number as a tensor. Take its mean.")
        return value.reshape(())

    def misfit(self, prediction: Tensor, batch: Batch) -> Tensor:
        if self.loss is None:
            return super().misfit(prediction, batch)
        data, seen = batch["frames"][:, self.predicted], batch["mask"][:, self.predicted]
        return self._users_loss(torch.where(seen, prediction - data, 0.0), data, seen)


def write_back(fit: Shooting, *_: Any) -> None:
    for name, value in fit._values().items():
        was_tensor = isinstance(getattr(fit.step.pde, name), Tensor)
        setattr(fit.step.pde, name, value.detach().clone() if was_tensor else value.tolist())
    if fit.experiment and fit.experiment.given is not None:
        fit.experiment.given.data.copy_(fit.experiment.first_state())


def _make_room_for_shifts(fit: Shooting, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if fit.shifts is None and f"{prefix}shifts" in state:
        fit.shifts = nn.Parameter(torch.empty_like(state[f"{prefix}shifts"], device=fit.device))
