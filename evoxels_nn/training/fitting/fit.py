"""Learns an equation's coefficients from observed frames, or from measurements of its state."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor, nn

from evoxels_nn.inputs import as_count, check_choice, check_range, is_number, remembers_arguments
from evoxels_nn.steppers.base import Stepper
from evoxels_nn.training.batches import gaps
from evoxels_nn.training.batches.data import TrajectoryData
from evoxels_nn.training.batches.spec import DataSpec
from evoxels_nn.training.batches.windows import Batch
from evoxels_nn.training.fitting import preparation
from evoxels_nn.training.fitting.diagnostics import curves, frames, identifiability
from evoxels_nn.training.fitting.diagnostics.fit_plot import Labels
from evoxels_nn.training.fitting.diagnostics.law_plot import LawPlot
from evoxels_nn.training.fitting.diagnostics.noise_findings import continuity_doubts
from evoxels_nn.training.fitting.diagnostics.refits import Refits, refit
from evoxels_nn.training.fitting.experiment import Experiment, Observe, Start
from evoxels_nn.training.fitting.noise_level import NoiseLevel
from evoxels_nn.training.fitting.optimisers.driver import Optimising
from evoxels_nn.training.fitting.problem import InverseProblem
from evoxels_nn.training.fitting.shooting import (
    Shooting,
    is_learned_in_place,
    owner_of,
    parameters_in_place,
    values_of,
)
from evoxels_nn.training.fitting.uncertainty import Uncertainty, estimate
from evoxels_nn.training.fitting.unknowns import MOST, ParameterSet
from evoxels_nn.training.metrics import observation_metrics
from evoxels_nn.training.settings import Settings

_LBFGS_ITERATIONS = 10  # per batch
_JUDGED_BATCHES = 3


class CoefficientFit(Optimising):
    """Minimises the squared error of `step`, restarted at each window (multiple shooting).

    It learns the coefficients named in `learn`, and every parameter of `step` and `predictors`.
    Each interval between frames is covered by equal steps no longer than `step.dt`. The results
    are written back to `step.pde`, and `learned()` lists them. An `enn.AccuracyWarning` at the
    end names those that are zero or that the data do not determine, and frames that seem to be
    repeated, to follow a missing one, or to drift.

    Noise in a window's first frame would bias the result. So the fit measures it, and takes its
    share out of the loss: ‖r‖² / (N + ‖J‖²) for a linear step with the Jacobian J and N values.

    Voxels that are hidden in a window's first frame are carried over from the window before. In a
    trajectory's first frame they are learned.

    With a `start`, the data are measurements y(t) = observe(u(t)) of one run from that state.
    `uncertainty()` gives error bars after a fit.

    Args:
        step: a stepper. The values in its equation are where the fit starts.
        learn: the names of coefficients, given as numbers or tensors, to fit; or "start", or the
            stepper's "stabiliser".
        positive: those to fit by their logarithm; by default all that must not be negative.
        predictors: modules that turn the data's image into a coefficient field, by name.
        optimizer: "lm" (Levenberg–Marquardt) suits up to 24 numbers, and stops once they settle.
            "lbfgs" suits more, with all windows in one batch, and "adam" networks.
        learning_rate: for Adam, which lowers it along a cosine.
        continuity: if positive, the start of each window is learned too, and this weighs its gap
            to the end of the window before. With noisy frames that biases the result, and warns.
        startup: as for `Rollout`, at the start of each window.
        observe: a module or function from a state to what was measured, `(batch, …)`; a list of
            modules to apply in turn; or the name of a method of the equation, such as "voltage".
        start: the first state, `(trajectories or 1, channels, *space)`, or its file. As a
            parameter, or if `learn` names it, it is a first guess and is learned.
        start_time: the time of `start`. It must be given unless the data begin at 0.
        loss: `loss(prediction, data)`, in place of the mean squared error. Both are
            `(batch·time, …)`, and hold one constant where nothing was observed.
        on_failure: with Adam, "skip" leaves out windows that blow up, and logs their number.
        noise: the standard deviation of the data's noise, or one per channel. By default it is
            measured. With 0 the loss is the plain one.
        start_noise: the same for `start`. By default it is taken as exact, and `uncertainty()`
            warns if it looks noisy.

    >>> fit = enn.training.CoefficientFit(enn.IMEX(enn.CahnHilliard(), 1.0), learn=["gamma"])
    >>> fit.learned()
    {'gamma': tensor(1.)}
    """

    step: Stepper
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
        on_failure: str = "raise",
        noise: float | list[float] | None = None,
        start_noise: float | list[float] | None = None,
    ) -> None:
        preparation.check_method(optimizer, loss, continuity, start is not None, on_failure)
        names = preparation.coefficients_in(learn, step)
        learns_start = len(names) < len(learn)
        learn = names
        if start is None and (observe is not None or start_time is not None or learns_start):
            raise ValueError(
                "Measurements offer no state to start from. Give the first one as start=. If it "
                'is unknown, give a guess, and add "start" to learn.'
            )
        learns_start |= isinstance(start, nn.Parameter) and start.requires_grad
        preparation.check_start_noise(start_noise, start is not None, learns_start)
        for name in predictors or ():
            check_choice("coefficient", name, step.pde.coefficient_names)
        for name in positive or ():
            check_choice("entry of positive", name, learn)
        experiment = None if start is None else Experiment(step.pde, start, start_time, observe)
        super().__init__(optimizer, learning_rate, NoiseLevel(noise, start_noise))
        self.step = step
        self.predictors = nn.ModuleDict(predictors)
        self.positive = set(step.pde.signs if positive is None else positive)
        if positive is None:
            self.positive |= {*learn, *parameters_in_place(step)} & {*step.own_coefficients()}
        fixed = [name for name in learn if not is_learned_in_place(step, name)]
        self.unknowns = nn.ParameterDict({name: self._unknown(name) for name in fixed})
        self.experiment = experiment
        self.loss = loss
        self.on_failure = on_failure
        self.shifts: nn.Parameter | None = None  # of each window's start from its observation
        self._shift_unit = 0.0  # if it is not 0, the shifts are those of hidden voxels in chains
        self.first_values = {name: float(v.mean()) for name, v in self.learned().items()}
        self.register_load_state_dict_pre_hook(_make_room_for_shifts)
        self.register_load_state_dict_post_hook(write_back)
        self.continuity = continuity
        self.startup = startup
        if experiment and learns_start:
            experiment.learn_start(self._stiffness(experiment.start))
        self._samples: dict[int, Batch] = {}  # batches on which to judge the result

    def _unknown(self, name: str) -> nn.Parameter:
        given = getattr(owner_of(self.step, name), name)
        if not (is_number(given) or isinstance(given, Tensor | list | tuple)):
            raise ValueError(f"{name} is {given!r}. Give it a number or a law to start from.")
        value = torch.as_tensor(given, dtype=torch.get_default_dtype()).detach().clone()
        if name in self.positive:
            # A matrix of pairs has a diagonal that means nothing, and is often zero.
            check_range(f"The start of {name}", value.max(), "positive")
            value = value.clamp(min=torch.finfo(value.dtype).tiny).log()
        return nn.Parameter(value)

    def _arguments(self) -> dict[str, Any]:
        if self.experiment is None:
            return {}
        start = self.experiment.start
        if self.experiment.given is not None:
            start = nn.Parameter(start, self.experiment.given.requires_grad)
        return {"observe": self.experiment.observe, "start": start}

    def learned(self) -> dict[str, Tensor]:
        """The present value of each coefficient that is fitted directly."""
        values = parameters_in_place(self.step)
        values |= values_of(self.unknowns, self.positive)
        if self.experiment and self.experiment.shift is not None:
            values["start"] = self.experiment.first_state()
        return {name: value.detach().clone() for name, value in values.items()}

    def shooting(self) -> Shooting:
        """The model, with the parts that the fit now has."""
        shifts = self.shifts if self.continuity or self._shift_unit else None
        # This makes a shift about as stiff a variable as a coefficient.
        scale = 0.0 if shifts is None else (self._shift_unit or 1 / 30) * self._stiffness(shifts)
        parts = self.step, self.unknowns, self.positive, self.predictors, self.experiment, self.loss
        pde = self.step.pde
        can_measure = self.loss is None and not pde._is_thermal(getattr(pde, "temperature", None))
        options = self.continuity, self.startup, self.layout, can_measure
        return Shooting(self, *parts, shifts, scale, *options)

    def _problem(self, batches: Sequence[Batch] = ()) -> InverseProblem:
        model = self.shooting()
        learned = {name: p for name, p in self.named_parameters() if p.requires_grad}
        unknowns = ParameterSet(model, learned, self.first_values)
        return InverseProblem(model, self.residuals, batches, unknowns, self._noise)

    def residuals(self, batch: Batch) -> Tensor:
        """Every pass of every optimiser over a batch goes through here."""
        return self.shooting().residuals(batch)

    def _stiffness(self, shifts: Tensor) -> float:
        return math.sqrt(shifts.numel()) if self.optimizer_name == "lbfgs" else 3

    def forward(self, batch: Batch, start: Tensor | None = None) -> Tensor:
        return self.shooting().run(batch, start)

    def coefficients_for(self, batch: Batch) -> dict[str, Any]:
        return self.shooting().coefficients_for(batch)

    @property
    def predicted(self) -> slice:
        return slice(0 if self.experiment else 1, None)

    def scored(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        if self.experiment is None:
            return super().scored(batch)
        prediction = self(batch)
        return prediction, observation_metrics(prediction, batch["frames"], batch["mask"])

    def uncertainty(self, data: TrajectoryData | None = None) -> Uncertainty:
        """Standard errors, correlations, intervals and bands, and a warning if they are in doubt.

        `data` are those of the fit. They are needed only after loading a checkpoint. It takes
        about five passes over them per unknown, four times that if noise passes through the
        solver, and many more if a state or a field is learned too.
        """
        if data is not None:
            data.arrange_for(self.needs(), self.working_device())
            learned = self.shifts
            self._adapt_to(data, "fit")
            if self.shifts is not learned:
                self.shifts = learned
                raise ValueError("These data have other windows than the fit's. Pass the same.")
        found = self.estimate(data)
        if found is None:
            raise ValueError("Errors are found for learned numbers and laws. This fit has none.")
        if found.doubts:
            self.warn(" ".join(found.doubts))
        return found

    def estimate(
        self, data: TrajectoryData | None = None, quick: bool = False
    ) -> Uncertainty | None:
        """`None` if nothing has errors, or if they are to be `quick` and would not be."""
        data = data or self.own_data()
        if data is None and getattr(self._trainer, "train_dataloader", None) is None:
            raise ValueError("There are no data yet. Fit first, or pass the fit's TrajectoryData.")
        loader: Any = data.in_order() if data else self.trainer.train_dataloader
        with torch.inference_mode(False), self.on_working_device(), self.evaluating():
            batches = self.on_device(loader)
            found = estimate(self._problem(), self.noise_level, batches, loader, quick)
        if found and data:
            found.labels = Labels(data.time_name, data.channel_names)
        return found

    def check_uncertainty(
        self, data: TrajectoryData | None = None, draws: int = 20, epochs: int = 3, seed: int = 0
    ) -> Refits:
        """Simulate the result with fresh noise and fit again, to see how often the intervals hold.

        It takes `draws` fits of `epochs` each, and warns if too few hold. This tests the method on
        these times, voxels and this noise. It cannot tell whether the equation is right.
        """
        counts = as_count("draws", draws, least=2), as_count("epochs", epochs)
        first, data = self.uncertainty(data), data or self.own_data()
        if data is None or data.split > 1 or (self._trainer and self.trainer.world_size > 1):
            raise ValueError(
                "Simulated fits need a TrajectoryData, and one process. Load the checkpoint in "
                "one, and pass the data."
            )
        if not first.values:
            raise ValueError(
                "Only intervals of numbers can be checked. This fit learns laws alone."
            )
        found = refit(self, data, first, *counts, seed)
        if found.doubts:
            self.warn(" ".join(found.doubts))
        return found

    def has_named_unknowns(self) -> bool:
        return any(unknown.name for unknown in self._problem().unknowns.few)

    def needs(self) -> DataSpec:
        space = tuple(self.experiment.start.shape[2:]) if self.experiment else None
        return super().needs()._replace(space=space, whole_frames=False)

    def working_device(self) -> torch.device:
        device = super().working_device()
        if self.layout is None or self.layout.mesh.device_type == device.type:
            return device
        return torch.device(self.layout.mesh.device_type)

    def _adapt_to(self, data: TrajectoryData, stage: str) -> None:
        pde = self.step.pde
        self.layout = data.layout
        if data.layout is not None:
            used = {"continuity": self.continuity, "loss=": self.loss}
            preparation.check_splittable(data, data.layout, used | {"predictors": self.predictors})
        preparation.match_data(self.step, self.experiment, data)
        if stage != "fit":
            return
        if data.augment:
            varied = {
                name: getattr(pde, name)
                for name in self.unknowns
                if owner_of(self.step, name) is pde
            }
            self.keep_symmetries_of(pde, data.train, varied, list(self.predictors))
        if data.train.has_hidden_starts():
            how = self.continuity, self.optimizer_name, self.warn
            self._shift_unit = preparation.prepare_for_gaps(data, *how)
        if self.continuity or self._shift_unit:
            frame = data.train[0]["frames"][0]
            if self.shifts is None or self.shifts.shape != (len(data.train), *frame.shape):
                self.shifts = nn.Parameter(frame.new_zeros(len(data.train), *frame.shape))

    def _set_up(self, stage: str) -> None:
        if stage == "fit" and self.optimizer_name != "adam" and self.scales_gradients():
            raise ValueError(
                f'precision="{self.trainer.precision}" scales gradients, which optimizer='
                f'"{self.optimizer_name}" cannot work with. Use "32-true" or "bf16-mixed".'
            )
        data = self.own_data()
        if stage == "fit" and self.continuity and (data is None or data.augment):
            raise ValueError("continuity needs a TrajectoryData without augment.")
        self._shift_unit = 0.0
        self._samples = {}
        self.layout = None
        if data is not None:
            self._adapt_to(data, stage)
        if stage == "fit" and self.optimizer_name == "lm":
            unknowns = self._problem().unknowns
            if unknowns.many or len(unknowns.few) > MOST:
                raise ValueError(
                    f'"lm" suits up to {MOST} numbers, and this fit learns '
                    f'{", ".join(unknowns.many) or len(unknowns.few)}. Use optimizer="lbfgs".'
                )

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        super().on_train_batch_start(batch, index)
        if index < _JUDGED_BATCHES:
            self._samples[index] = batch
        learns_gaps = self._shift_unit and self.optimizer_name == "lbfgs"
        if learns_gaps and self.trainer.num_training_batches > 1:
            self.trainer.optimizers[0].state.clear()  # its curvature is that of other voxels
        is_first = self.own_data() is None and not self.global_step
        if is_first and not (self.experiment or batch["mask"][:, 0].all()):
            self.warn(gaps.NEEDS_THE_DATA_MODULE)

    def _logarithms(self) -> Tensor:
        raw = [value for name, value in self.unknowns.items() if name in self.positive]
        raw += self.predictors.parameters()
        return torch.cat([self.first_loss.new_zeros(1), *(r.detach().flatten() for r in raw)])

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        for name, parameter in parameters_in_place(self.step).items():
            if name in self.positive:
                parameter.data.clamp_(min=torch.finfo(parameter.dtype).tiny ** 0.5)
        write_back(self)
        scalars = {f"learned/{n}": v for n, v in self.learned().items() if v.numel() == 1}
        self.log_dict(scalars, prog_bar=True, batch_size=len(batch["times"]))

    def _iterations(self) -> int:
        return _LBFGS_ITERATIONS * (4 if self._shift_unit or "start" in self.learned() else 1)

    def on_train_end(self) -> None:
        write_back(self)  # a callback may have put in other weights, such as their average
        batches = list(self._samples.values())
        self._samples = {}
        super().on_train_end()
        if not batches or self._windows[0]:  # that warning says not to trust it already
            return
        checked = self._problem([batches[0] | {"check": True}])  # in a line search it would be vain
        found = identifiability.warnings_of(checked.residuals)
        with self.evaluating():
            problem = self._problem(batches)
            problem.noise = self.noise_level.allowed_for(problem, self.over_slabs)
            found += identifiability.complaints(problem) + continuity_doubts(problem)
            with suppress(*identifiability.FAILURES):
                data = self.own_data()
                everything = self.on_device(data.in_order()) if data else batches
                found += frames.faults(frames.survey(problem, everything))
                found += curves.outliers(problem)
        if found:
            self.warn(f"Do not trust this fit as it is. {' '.join(found)}")

    def _settings(self) -> Settings:
        recorded = super()._settings()
        for name in self.unknowns:  # the weights hold them
            recorded["step" if owner_of(self.step, name) is self.step else "step.pde"].pop(
                name, None
            )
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

    def configure_callbacks(self) -> list[Callback]:
        return super().configure_callbacks() + self.unless_given(LawPlot())


def write_back(fit: CoefficientFit, *_: Any) -> None:
    for name, value in values_of(fit.unknowns, fit.positive).items():
        owner = owner_of(fit.step, name)
        was_tensor = isinstance(getattr(owner, name), Tensor)
        setattr(owner, name, value.detach().clone() if was_tensor else value.tolist())
    if fit.experiment and fit.experiment.given is not None:
        fit.experiment.given.data.copy_(fit.experiment.first_state())


def _make_room_for_shifts(fit: CoefficientFit, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if fit.shifts is None and f"{prefix}shifts" in state:
        fit.shifts = nn.Parameter(torch.empty_like(state[f"{prefix}shifts"], device=fit.device))
