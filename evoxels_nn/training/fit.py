"""Learns an equation's coefficients from observed frames."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor, nn

from evoxels_nn.errors import ConvergenceError, NonFiniteError
from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.inputs import check_choice, check_range, is_number
from evoxels_nn.steppers import Rollout
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.steppers.checkpointing import CHECKPOINT_ABOVE_BYTES
from evoxels_nn.training import gaps, verdict
from evoxels_nn.training.callbacks import LawPlot
from evoxels_nn.training.data import TrajectoryData
from evoxels_nn.training.forecast import Forecast
from evoxels_nn.training.grids import match_grid
from evoxels_nn.training.settings import Settings
from evoxels_nn.training.task import adam_with_cosine_decay, trainable
from evoxels_nn.training.windows import Batch, Chains

_LBFGS_ITERATIONS = 10  # per batch
_JUDGED_BATCHES = 3
_LONGEST_TRIAL = 2.0  # in the logarithm of a coefficient


class _Point(NamedTuple):
    loss: Tensor
    logarithms: Tensor


class CoefficientFit(Forecast):
    """Minimises the squared error of `step`, restarted at each window (multiple shooting).

    It learns the coefficients named in `learn`, and every parameter of `step` and `predictors`.
    Each interval between frames is covered by equal steps no longer than `step.dt`. The results
    are written back to `step.pde`, and `learned()` lists them. An `enn.AccuracyWarning` at the
    end names those that are zero or that the data do not determine.

    Voxels that are hidden in a window's first frame are carried over from the window before. In a
    trajectory's first frame they are learned.

    Args:
        step: a stepper. The values in its equation are where the fit starts.
        learn: the names of coefficients, given as numbers or tensors, to fit.
        positive: those to fit by their logarithm; by default all that must not be negative.
        predictors: modules that turn the data's image into a coefficient field, by name.
        optimizer: "lbfgs" suits few unknowns and all windows in one batch; "adam" the rest.
        learning_rate: for Adam, which lowers it along a cosine.
        continuity: if positive, the start of each window is learned too, and this weighs its gap
            to the end of the window before. That helps with noisy frames.
        startup: as for `Rollout`, at the start of each window.

    >>> fit = enn.training.CoefficientFit(enn.IMEX(enn.CahnHilliard(), 1.0), learn=["gamma"])
    >>> fit.learned()
    {'gamma': tensor(1.)}
    """

    step: Stepper
    first_loss: Tensor
    _own_settings = ("positive", "startup")

    def __init__(
        self,
        step: Stepper,
        learn: Sequence[str] = (),
        positive: Sequence[str] | None = None,
        predictors: dict[str, nn.Module] | None = None,
        optimizer: str = "lbfgs",
        learning_rate: float = 0.03,
        continuity: float = 0.0,
        startup: int = 0,
    ) -> None:
        super().__init__()
        check_choice("optimizer", optimizer, ("lbfgs", "adam"))
        check_range("continuity", continuity, "non-negative")
        for name in (*learn, *(predictors or ())):
            check_choice("coefficient", name, step.pde.coefficient_names)
        for name in positive or ():
            check_choice("entry of positive", name, learn)
        self.step, self.predictors = step, nn.ModuleDict(predictors)
        self.positive = set(step.pde.signs if positive is None else positive)
        self.optimizer_name, self.learning_rate = optimizer, learning_rate
        self.continuity, self.startup = continuity, startup
        fixed = [n for n in learn if not isinstance(getattr(step.pde, n), nn.Parameter | nn.Module)]
        self.unknowns = nn.ParameterDict({name: self._unknown(name) for name in fixed})
        self.shifts: nn.Parameter | None = None  # of each window's start from its observation
        self._best: _Point | None = None
        self._shift_unit = 0.0  # if it is not 0, the shifts are those of hidden voxels in chains
        self._checks_steps, self._is_long = False, False
        self._samples: dict[int, Batch] = {}  # batches on which to judge the result
        self._starts = {name: float(v.mean()) for name, v in self.learned().items()}
        self.register_buffer("first_loss", torch.zeros(()))
        self.register_load_state_dict_pre_hook(_make_room_for_shifts)
        self.register_load_state_dict_post_hook(_write_back)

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
        return {name: value.detach().clone() for name, value in values.items()}

    def coefficients_for(self, batch: Batch) -> dict[str, Any]:
        given = {n: v for n, v in batch["parameters"].items() if not self._is_learned_in_place(n)}
        for name, value in self._values().items():
            per_channel = isinstance(getattr(self.step.pde, name), list | tuple)
            axes = [1, -1] + [1] * (batch["frames"].ndim - 3)
            given[name] = value.view(axes) if per_channel else value
        if self.predictors and "image" not in batch:
            raise ValueError("predictors need an image. Give TrajectoryData one with image=.")
        return given | {name: module(batch["image"]) for name, module in self.predictors.items()}

    def _is_learned_in_place(self, name: str) -> bool:
        return isinstance(getattr(self.step.pde, name, None), nn.Parameter | nn.Module)

    def advance(
        self, u: Tensor, t: Tensor, interval: Tensor, given: dict[str, Any], first: bool
    ) -> Tensor:
        steps = math.ceil(float(interval.max()) / float(self.step.dt) * (1 - 1e-6))
        # Each interval of a chain may be small, and all together large.
        checkpoint: Any = self._is_long or "auto"
        layer = Rollout(
            self.step, steps, None, self.startup * first, checkpoint, self._checks_steps
        )
        return layer(u, t, **{**given, "dt": interval / steps})

    def setup(self, stage: str) -> None:
        data, pde = self.own_data(), self.step.pde
        if stage == "fit" and self.continuity and (data is None or data.augment):
            raise ValueError("continuity needs a TrajectoryData without augment.")
        self._shift_unit, self._samples = 0.0, {}
        if data is None:
            return
        for grid, ndim in {(t.grid, len(t.shape)) for t in data.train.trajectories}:
            match_grid(pde, grid, ndim)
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
        unit = self._shift_unit or 1 / 30
        return unit * (math.sqrt(self.shifts.numel()) if self.optimizer_name == "lbfgs" else 3)

    def _loss(self, batch: Batch) -> Tensor:
        start = self._start(batch)
        if self.shifts is None or not self.continuity:
            return self.misfit(self(batch, start), batch)
        frames, joined = torch.cat([start[:, None], self(batch, start)], 1), batch["next"] >= 0
        following = self.start_of(batch, -1) + self._shift_scale() * self.shifts[batch["next"]]
        gap = (frames[:, -1] - following)[joined].square().sum() / start.numel()
        return self.misfit(frames, batch, slice(None)) + self.continuity * gap

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        self._best, frames = None, batch["frames"]
        if index < _JUDGED_BATCHES:
            self._samples[index] = batch
        learns_gaps = self._shift_unit and self.optimizer_name == "lbfgs"
        if learns_gaps and self.trainer.num_training_batches > 1:
            self.trainer.optimizers[0].state.clear()  # its curvature is that of other voxels
        steps = float((batch["times"][:, -1] - batch["times"][:, 0]).max()) / float(self.step.dt)
        self._is_long = "restarts" in batch and steps * frames[:, 0].nbytes > CHECKPOINT_ABOVE_BYTES
        if self.own_data() is None and not self.global_step and not batch["mask"][:, 0].all():
            self.warn(gaps.NEEDS_THE_DATA_MODULE)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        searching = self.optimizer_name == "lbfgs"
        calls = (batch["times"].shape[1] - 1) * (self._iterations() if searching else 1)
        with self.whole_run(calls):
            loss = self._loss(batch) if self._best is None else self._trial_loss(batch, self._best)
        # All processes must make the same line search.
        shared = self.trainer.strategy.reduce(loss.detach().clone())
        if self._best is None:
            self.check_loss(shared, batch)
            self.log("train/loss", shared, prog_bar=True, batch_size=len(batch["times"]))
            self.first_loss.copy_(torch.where(self.first_loss > 0, self.first_loss, shared))
        elif not shared < 100 * self._best.loss:  # too far: a flat, high value sends it back
            flat = torch.stack([parameter.sum() for parameter in trainable(self)]).sum() * 0
            return flat + 10 * self._rescaled(self._best.loss)
        if not searching:
            return loss
        if self._best is None or shared < self._best.loss:
            self._best = _Point(shared, self._logarithms())
        return self._rescaled(loss - loss.detach() + shared)

    def _rescaled(self, loss: Tensor) -> Tensor:
        """L-BFGS has absolute thresholds, and would stop learning curvature from a small loss."""
        return 1e4 * safe_divide(loss, self.first_loss)

    def _logarithms(self) -> Tensor:
        raw = [value for name, value in self.unknowns.items() if name in self.positive]
        raw += self.predictors.parameters()
        return torch.cat([self.first_loss.new_zeros(1), *(r.detach().flatten() for r in raw)])

    def _trial_loss(self, batch: Batch, best: _Point) -> Tensor:
        """A line search may try coefficients that no stepper can afford; those count as failed."""
        if (self._logarithms() - best.logarithms).abs().max() <= _LONGEST_TRIAL:
            with suppress(ValueError, NonFiniteError, ConvergenceError):
                return self._loss(batch)
        return best.loss * math.inf

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        for name, parameter in self.step.pde.named_parameters(recurse=False):
            if name in self.positive:
                parameter.data.clamp_(min=torch.finfo(parameter.dtype).tiny ** 0.5)
        _write_back(self)
        scalars = {f"learned/{n}": v for n, v in self.learned().items() if v.numel() == 1}
        self.log_dict(scalars, prog_bar=True, batch_size=len(batch["times"]))

    def _iterations(self) -> int:
        return _LBFGS_ITERATIONS * (4 if self._shift_unit else 1)

    def on_train_end(self) -> None:
        batches, self._samples = list(self._samples.values()), {}
        if not batches:
            return
        try:
            self._checks_steps = True  # in a line search, they would have been set off in vain
            found = verdict.warnings_of(partial(self._observed, batches[:1], True))
        finally:
            self._checks_steps = False
        predict, data = partial(self._observed, batches, True), self._observed(batches, False)
        logarithms = self.positive & self.unknowns.keys()
        unknowns = verdict.unknowns_of(self, logarithms, self._starts)
        if found := found + verdict.complaints(unknowns, predict, data):
            self.warn(f"Do not trust this fit as it is. {' '.join(found)}")

    def _observed(self, batches: list[Batch], predicted: bool) -> Tensor:
        """The observed values after each start, or their prediction."""
        frames = [self(b, self._start(b)) if predicted else b["frames"][:, 1:] for b in batches]
        return torch.cat([x[b["mask"][:, 1:]] for x, b in zip(frames, batches, strict=True)])

    def _settings(self) -> Settings:
        recorded = super()._settings()
        for name in self.unknowns:  # the weights hold them
            recorded["step.pde"].pop(name, None)
        return recorded

    def _adjustable(self, stored: Settings) -> list[str]:
        """The coefficients keep their meaning under another stepper, or a smaller dt."""
        is_other = stored.get("step", {}).get("class") != type(self.step).__name__
        return ["step"] if is_other or self._is_resuming() else []

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self._shift_unit and "shifts" not in checkpoint["state_dict"]:
            # It is from before hidden voxels were learned, so the optimiser starts afresh.
            checkpoint["state_dict"]["shifts"] = self.shifts
            checkpoint["optimizer_states"] = []

    def configure_optimizers(self) -> Any:
        if self.optimizer_name == "adam":
            return adam_with_cosine_decay(self, self.learning_rate, eps=1e-12)
        return torch.optim.LBFGS(
            trainable(self),
            max_iter=self._iterations(),
            max_eval=2 * self._iterations(),
            tolerance_change=1e-6,
            history_size=30,
            line_search_fn="strong_wolfe",
        )

    def configure_callbacks(self) -> list[Callback]:
        return super().configure_callbacks() + self.unless_given(LawPlot())


def _write_back(fit: CoefficientFit, *_: Any) -> None:
    for name, value in fit._values().items():
        was_tensor = isinstance(getattr(fit.step.pde, name), Tensor)
        setattr(fit.step.pde, name, value.detach().clone() if was_tensor else value.tolist())


def _make_room_for_shifts(fit: CoefficientFit, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if fit.shifts is None and f"{prefix}shifts" in state:
        fit.shifts = nn.Parameter(torch.empty_like(state[f"{prefix}shifts"], device=fit.device))
