"""Learns an equation's coefficients from observed frames, or from measurements of its state."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor, nn

from evoxels_nn.backend.compilation import planned
from evoxels_nn.inputs import check_choice, check_range, is_number, remembers_arguments
from evoxels_nn.steppers import Rollout
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.steppers.checkpointing import CHECKPOINT_ABOVE_BYTES
from evoxels_nn.training import gaps, line_search, marquardt, verdict
from evoxels_nn.training.callbacks import LawPlot
from evoxels_nn.training.data import TrajectoryData
from evoxels_nn.training.experiment import Experiment, Observe, Start
from evoxels_nn.training.forecast import Forecast
from evoxels_nn.training.grids import match_grid
from evoxels_nn.training.linearisation import Misfit
from evoxels_nn.training.metrics import observation_metrics
from evoxels_nn.training.needs import Needs
from evoxels_nn.training.settings import Settings
from evoxels_nn.training.task import adam_with_cosine_decay, trainable
from evoxels_nn.training.uncertainty import Uncertainty
from evoxels_nn.training.unknowns import MOST, Inventory
from evoxels_nn.training.windows import Batch, Chains

_LBFGS_ITERATIONS = 10  # per batch
_JUDGED_BATCHES = 3
_MOST_EFFECTS = 2**25  # values × unknowns; of larger data, a part gives the errors


class CoefficientFit(Forecast):
    """Minimises the squared error of `step`, restarted at each window (multiple shooting).

    It learns the coefficients named in `learn`, and every parameter of `step` and `predictors`.
    Each interval between frames is covered by equal steps no longer than `step.dt`. The results
    are written back to `step.pde`, and `learned()` lists them. An `enn.AccuracyWarning` at the
    end names those that are zero or that the data do not determine.

    Voxels that are hidden in a window's first frame are carried over from the window before. In a
    trajectory's first frame they are learned.

    With a `start`, the data are measurements y(t) = observe(u(t)) of one run from that state.
    `uncertainty()` gives error bars after a fit.

    Args:
        step: a stepper. The values in its equation are where the fit starts.
        learn: the names of coefficients, given as numbers or tensors, to fit; or "start".
        positive: those to fit by their logarithm; by default all that must not be negative.
        predictors: modules that turn the data's image into a coefficient field, by name.
        optimizer: "lm" (Levenberg–Marquardt) suits up to 24 numbers, and stops once they settle.
            "lbfgs" suits more, with all windows in one batch, and "adam" networks.
        learning_rate: for Adam, which lowers it along a cosine.
        continuity: if positive, the start of each window is learned too, and this weighs its gap
            to the end of the window before. That helps with noisy frames.
        startup: as for `Rollout`, at the start of each window.
        observe: a module or function from a state to what was measured, `(batch, …)`; a list of
            modules to apply in turn; or the name of a method of the equation, such as "voltage".
        start: the first state, `(trajectories or 1, channels, *space)`, or its file. As a
            parameter, or if `learn` names it, it is a first guess and is learned.
        start_time: the time of `start`. It must be given unless the data begin at 0.
        loss: `loss(prediction, data)`, in place of the mean squared error. Both are
            `(batch·time, …)`, and hold one constant where nothing was observed.

    >>> fit = enn.training.CoefficientFit(enn.IMEX(enn.CahnHilliard(), 1.0), learn=["gamma"])
    >>> fit.learned()
    {'gamma': tensor(1.)}
    """

    step: Stepper
    first_loss: Tensor
    _own_settings = ("positive", "startup")

    @remembers_arguments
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
        observe: Observe | None = None,
        start: Start | None = None,
        start_time: float | None = None,
        loss: nn.Module | Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        check_choice("optimizer", optimizer, ("lbfgs", "adam", "lm"))
        if isinstance(learn, str):
            raise TypeError(f"learn lists names. Pass learn=[{learn!r}].")
        learns_start = "start" in learn and "start" not in step.pde.coefficient_names
        learn = [name for name in learn if not (learns_start and name == "start")]
        if start is None and (observe is not None or start_time is not None or learns_start):
            raise ValueError(
                "Measurements offer no state to start from. Give the first one as start=. If it "
                'is unknown, give a guess, and add "start" to learn.'
            )
        if start is not None and continuity:
            raise ValueError("With a start there is one run, and no windows. Leave continuity out.")
        if optimizer == "lm" and loss is not None:
            raise ValueError('"lm" minimises squares. For your own loss, use optimizer="lbfgs".')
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
        self.loss, self.automatic_optimization = loss, optimizer != "lm"
        self.experiment = (
            None if start is None else Experiment(step.pde, start, start_time, observe)
        )
        self._users_start = [start] if isinstance(start, nn.Parameter) else []
        if self.experiment and (learns_start or any(p.requires_grad for p in self._users_start)):
            self.experiment.learn_start(self._stiffness(self.experiment.start))
        self._search, self._refinement = line_search.LineSearch(), 1
        self._shift_unit = 0.0  # if it is not 0, the shifts are those of hidden voxels in chains
        self._checks_steps, self._is_long = False, False
        self._samples: dict[int, Batch] = {}  # batches on which to judge the result
        self._starts = {name: float(v.mean()) for name, v in self.learned().items()}
        self.register_buffer("first_loss", torch.zeros(()))
        self.register_load_state_dict_pre_hook(_make_room_for_shifts)
        self.register_load_state_dict_post_hook(_write_back)

    def _arguments(self) -> dict[str, Any]:
        if self.experiment is None:
            return {}
        start = self.experiment.start
        if self._users_start:
            start = nn.Parameter(start, self._users_start[0].requires_grad)
        return {"observe": self.experiment.observe, "start": start}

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

    def uncertainty(self, data: TrajectoryData | None = None) -> Uncertainty:
        """Standard errors, correlations, intervals and bands, and a warning if they are in doubt.

        `data` are those of the fit. They are needed only after loading a checkpoint. It takes
        about five passes over them per unknown, and many more if a state or a field is learned too.
        """
        if data is not None:
            data.arrange_for(self.needs())
            self._adapt_to(data, "fit")
        found = self.estimate_errors(data or self.own_data())
        if found is None:
            raise ValueError("Errors are found for learned numbers and laws. This fit has none.")
        if found.doubts:
            self.warn(" ".join(found.doubts))
        return found

    def estimate_errors(
        self, data: TrajectoryData | None, quick: bool = False
    ) -> Uncertainty | None:
        """`None` if nothing has errors, or if they are to be `quick` and would not be."""
        if data is None and getattr(self._trainer, "train_dataloader", None) is None:
            raise ValueError("There are no data yet. Fit first, or pass the fit's TrajectoryData.")
        loader: Any = data.in_order() if data else self.trainer.train_dataloader
        inventory, batches, room = self._inventory(), [], _MOST_EFFECTS
        for batch in self._on_device(loader):
            batches.append(batch)
            if (room := room - batch["frames"].numel() * max(len(inventory.few), 4)) <= 0:
                break
        with torch.inference_mode(False), self._evaluating():
            if inventory.many and any(self.step.pde.children()):
                u = torch.linspace(*self.visited(batches), 64, device=self.device)
                inventory.add_shapes_of_laws(self.step.pde, u)
            if not inventory.few or (quick and inventory.many):
                return None
            share = sum(len(b["times"]) for b in batches) / len(loader.dataset) if room <= 0 else 1
            return Uncertainty(Misfit(self, batches), inventory, share)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            yield
        finally:
            for module, mode in modes.items():
                module.training = mode

    def _on_device(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        return (self.transfer_batch_to_device(batch, self.device, 0) for batch in batches)

    def reports_numbers(self) -> bool:
        return any(unknown.name for unknown in self._inventory().few)

    def _inventory(self) -> Inventory:
        return Inventory(self, self._starts)

    @torch.no_grad()
    def visited(self, batches: Iterable[Batch]) -> tuple[float, float]:
        """The least and the largest value of the state."""
        seen = []
        for batch in batches:
            states: Iterable[Tensor] = [batch["frames"][batch["mask"]]]
            if self.experiment:
                states = self.experiment.states(self.advance, batch, self.coefficients_for(batch))
            seen += [float(x) for u in states if u.numel() for x in u.aminmax()]
        return min(seen, default=0.0), max(seen, default=1.0)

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

    def needs(self) -> Needs:
        space = tuple(self.experiment.start.shape[2:]) if self.experiment else None
        return super().needs()._replace(space=space)

    def forward(self, batch: Batch, start: Tensor | None = None) -> Tensor:
        if self.experiment is None:
            return super().forward(batch, start)
        return self.experiment(self.step.pde, self.advance, batch, self.coefficients_for(batch))

    def scored(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        if self.experiment is None:
            return super().scored(batch)
        prediction = self(batch)
        return prediction, observation_metrics(prediction, batch["frames"], batch["mask"])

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
        return layer(u, t, **{**given, "dt": interval / steps})

    @contextmanager
    def with_half_steps(self) -> Iterator[None]:
        self._refinement = 2
        try:
            yield
        finally:
            self._refinement = 1

    def setup(self, stage: str) -> None:
        data = self.own_data()
        if stage == "fit" and self.continuity and (data is None or data.augment):
            raise ValueError("continuity needs a TrajectoryData without augment.")
        self._shift_unit, self._samples = 0.0, {}
        if data is not None:
            self._adapt_to(data, stage)
        if stage == "fit" and self.optimizer_name == "lm":
            inventory = self._inventory()
            if inventory.many or len(inventory.few) > MOST:
                raise ValueError(
                    f'"lm" suits up to {MOST} numbers, and this fit learns '
                    f'{", ".join(inventory.many) or len(inventory.few)}. Use optimizer="lbfgs".'
                )

    def _adapt_to(self, data: TrajectoryData, stage: str) -> None:
        pde, trajectories = self.step.pde, data.train.trajectories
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
        count = seen.sum().clamp(min=1)
        if self.loss is None:
            return residuals.square().sum() / count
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

    def _loss(self, batch: Batch) -> Tensor:
        return self.loss_of(self.residuals(batch), batch)

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        self._search = line_search.LineSearch()
        if index < _JUDGED_BATCHES:
            self._samples[index] = batch
        learns_gaps = self._shift_unit and self.optimizer_name == "lbfgs"
        if learns_gaps and self.trainer.num_training_batches > 1:
            self.trainer.optimizers[0].state.clear()  # its curvature is that of other voxels
        steps = float((batch["times"][:, -1] - batch["times"][:, 0]).max()) / float(self.step.dt)
        state = self.experiment.start[:1] if self.experiment else batch["frames"][:1, 0]
        is_one_run = self.experiment is not None or "restarts" in batch
        size = steps * len(batch["times"]) * state.nbytes
        self._is_long = is_one_run and size > CHECKPOINT_ABOVE_BYTES
        is_first = self.own_data() is None and not self.global_step
        if is_first and not (self.experiment or batch["mask"][:, 0].all()):
            self.warn(gaps.NEEDS_THE_DATA_MODULE)

    def training_step(self, batch: Batch, index: int) -> Tensor | None:
        if self.optimizer_name == "lm":
            if index == 0:
                self._marquardt_step(batch)
            return None
        searching, search = self.optimizer_name == "lbfgs", self._search
        calls = (batch["times"].shape[1] - 1) * (self._iterations() if searching else 1)
        with self.whole_run(calls):
            loss = search.evaluate(partial(self._loss, batch), self._logarithms())
        shared = self.trainer.strategy.reduce(loss.detach().clone())
        if search.best is None:
            self.check_loss(shared, batch)
            self.log("train/loss", shared, prog_bar=True, batch_size=len(batch["times"]))
            self.first_loss.copy_(torch.where(self.first_loss > 0, self.first_loss, shared.abs()))
        if not searching:
            return loss
        loss = search.judged(loss, shared, self._logarithms(), trainable(self))
        return line_search.rescaled(loss, self.first_loss)

    def _marquardt_step(self, first: Batch) -> None:
        """One step takes all batches of the epoch, so that the result is the best for all."""
        trainer, count = self.trainer, self.trainer.num_training_batches
        loader: Any = islice(trainer.train_dataloader, None if math.isinf(count) else int(count))  # type: ignore[arg-type]
        misfit = Misfit(self, [first] if count == 1 else list(self._on_device(loader)))
        total = partial(trainer.strategy.reduce, reduce_op="sum")
        passes = 5 * (len(self._inventory().few) + 1) * len(misfit.batches)
        with planned(passes * first["times"].shape[1]), self._evaluating():
            solver = marquardt.Marquardt(misfit, lambda: self._inventory().few, total)
            self.check_loss(solver.loss, first)
            trainer.should_stop |= solver.run()
        self.log("train/loss", solver.loss.float(), prog_bar=True, batch_size=1)
        self.optimizers().step()  # type: ignore[union-attr]

    def _logarithms(self) -> Tensor:
        raw = [value for name, value in self.unknowns.items() if name in self.positive]
        raw += self.predictors.parameters()
        return torch.cat([self.first_loss.new_zeros(1), *(r.detach().flatten() for r in raw)])

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        for name, parameter in self.step.pde.named_parameters(recurse=False):
            if name in self.positive:
                parameter.data.clamp_(min=torch.finfo(parameter.dtype).tiny ** 0.5)
        _write_back(self)
        scalars = {f"learned/{n}": v for n, v in self.learned().items() if v.numel() == 1}
        self.log_dict(scalars, prog_bar=True, batch_size=len(batch["times"]))

    def _iterations(self) -> int:
        return _LBFGS_ITERATIONS * (4 if self._shift_unit or "start" in self.learned() else 1)

    def on_train_end(self) -> None:
        batches, self._samples = list(self._samples.values()), {}
        if not batches:
            return
        try:
            self._checks_steps = True  # in a line search, they would have been set off in vain
            found = verdict.warnings_of(Misfit(self, batches[:1]))
        finally:
            self._checks_steps = False
        inventory = self._inventory()
        with self._evaluating():
            found += verdict.complaints(Misfit(self, batches), inventory.wholes + inventory.few)
        if found:
            self.warn(f"Do not trust this fit as it is. {' '.join(found)}")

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
        if self.optimizer_name == "lm":  # it moves nothing, but Lightning counts its steps
            return torch.optim.SGD(trainable(self), lr=0.0)
        return line_search.lbfgs(trainable(self), self._iterations())

    def configure_callbacks(self) -> list[Callback]:
        return super().configure_callbacks() + self.unless_given(LawPlot())


def _write_back(fit: CoefficientFit, *_: Any) -> None:
    for name, value in fit._values().items():
        was_tensor = isinstance(getattr(fit.step.pde, name), Tensor)
        setattr(fit.step.pde, name, value.detach().clone() if was_tensor else value.tolist())
    for start in fit._users_start:
        start.data.copy_(fit.learned().get("start", start))


def _make_room_for_shifts(fit: CoefficientFit, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if fit.shifts is None and f"{prefix}shifts" in state:
        fit.shifts = nn.Parameter(torch.empty_like(state[f"{prefix}shifts"], device=fit.device))
