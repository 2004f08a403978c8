"""Learns an equation's coefficients from observed frames."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor, nn

from evoxels_nn.errors import ConvergenceError, NonFiniteError
from evoxels_nn.grid.operators import safe_divide
from evoxels_nn.inputs import check_choice, check_range, is_number
from evoxels_nn.steppers import Rollout
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.training.callbacks import LawPlot
from evoxels_nn.training.data import Batch
from evoxels_nn.training.forecast import Forecast
from evoxels_nn.training.task import adam_with_cosine_decay, trainable

_LBFGS_ITERATIONS = 10  # per batch
_LONGEST_TRIAL = 2.0  # in the logarithm of a coefficient


class _Point(NamedTuple):
    loss: Tensor
    logarithms: Tensor


class CoefficientFit(Forecast):
    """Minimises the squared error of `step`, restarted at each window (multiple shooting).

    It learns the coefficients named in `learn`, and every parameter of `step` and `predictors`.
    Each interval between frames is covered by equal steps no longer than `step.dt`. The results
    are written back to `step.pde`, and `learned()` lists them.

    Args:
        step: a stepper. The values in its equation are where the fit starts.
        learn: the names of coefficients, given as numbers or tensors, to fit.
        positive: those to fit by their logarithm; by default all that must not be negative.
        predictors: modules that turn the data's image into a coefficient field, by name.
        optimizer: "lbfgs" suits few unknowns and all windows in one batch; "adam" the rest.
        learning_rate: for Adam, which lowers it along a cosine.
        continuity: if positive, the start of each window is learned too, and this weighs its gap
            to the end of the window before. That helps with noisy or partly hidden frames.
        startup: as for `Rollout`, at the start of each window.

    >>> fit = enn.training.CoefficientFit(enn.IMEX(enn.CahnHilliard(), 1.0), learn=["gamma"])
    >>> fit.learned()
    {'gamma': tensor(1.)}
    """

    step: Stepper
    first_loss: Tensor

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
        layer = Rollout(self.step, steps, startup=self.startup * first, check=False)
        return layer(u, t, **{**given, "dt": interval / steps})

    def setup(self, stage: str) -> None:
        if stage == "fit" and self.continuity and self.shifts is None:
            data = self.trainer.datamodule  # type: ignore[attr-defined]
            if data is None or data.augment:
                raise ValueError("continuity needs a TrajectoryData without augment.")
            frame = data.train[0]["frames"][0]
            self.shifts = nn.Parameter(frame.new_zeros(len(data.train), *frame.shape))

    def _loss(self, batch: Batch) -> Tensor:
        if self.shifts is None or not self.continuity:
            return self.misfit(self(batch), batch)
        # Scaled so that a shift is about as stiff a variable as a coefficient.
        scale = math.sqrt(self.shifts.numel()) / 30 if self.optimizer_name == "lbfgs" else 0.1
        start = self.start_of(batch) + scale * self.shifts[batch["index"]]
        frames, joined = torch.cat([start[:, None], self(batch, start)], 1), batch["next"] >= 0
        following = self.start_of(batch, -1) + scale * self.shifts[batch["next"]]
        gap = (frames[:, -1] - following)[joined].square().sum() / start.numel()
        return self.misfit(frames, batch, slice(None)) + self.continuity * gap

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        self._best = None

    def training_step(self, batch: Batch, index: int) -> Tensor:
        searching = self.optimizer_name == "lbfgs"
        calls = (batch["times"].shape[1] - 1) * (_LBFGS_ITERATIONS if searching else 1)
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
        scalars = {f"learned/{n}": value for n, value in self.learned().items() if not value.ndim}
        self.log_dict(scalars, prog_bar=True, batch_size=len(batch["times"]))

    def configure_optimizers(self) -> Any:
        if self.optimizer_name == "adam":
            return adam_with_cosine_decay(self, self.learning_rate, eps=1e-12)
        return torch.optim.LBFGS(
            trainable(self),
            max_iter=_LBFGS_ITERATIONS,
            max_eval=2 * _LBFGS_ITERATIONS,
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
