"""Trains a network to jump from frame to frame."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from evoxels_nn.backend.precision import cut_off
from evoxels_nn.equations import Equation
from evoxels_nn.grid.arithmetic import safe_sqrt
from evoxels_nn.inputs import as_count, check_choice, check_range
from evoxels_nn.networks import FNO, HybridStep, NeuralStep, UNet
from evoxels_nn.steppers import Rollout
from evoxels_nn.steppers.binding import innermost
from evoxels_nn.training.batches import gaps
from evoxels_nn.training.batches.data import Batch, TrajectoryData
from evoxels_nn.training.batches.spec import DataSpec
from evoxels_nn.training.forecast import Forecast, predict_frames
from evoxels_nn.training.grids import differences
from evoxels_nn.training.surrogates import optimising
from evoxels_nn.training.surrogates.optimising import MakeOptimizer, MakeSchedule

_LEARNING_RATE = 2e-3
_CALIBRATING = 2**24  # values that are read to measure the normalisation


class SurrogateFit(Forecast):
    """Minimises the rms error of `step` over each window, with Adam and a cosine decay.

    Windows of two frames give one-step training, and longer ones unrolled training.

    Args:
        step: a `NeuralStep` around any network, a `HybridStep`, or another module with a
            stepper's interface and a `dt`. It is given the data's parameters that it names in
            its `conditions`. With "dt" among them, it jumps by the data's parameter of that name,
            or else from each frame to the next.
        learning_rate: the rate at the start.
        noise: the standard deviation of noise added to each training window's start, which
            teaches the step to damp its own errors.
        pde: an equation whose energy `test` reports; by default the one inside `step`, if any.
        loss: `loss(prediction, data)` in place of the rms error, as for `CoefficientFit`.
        optimizer: a class of `torch.optim`, which gets `learning_rate`, or a function from the
            parameters to an optimiser.
        schedule: a function from the optimiser to a scheduler, which advances at every step.
            `ReduceLROnPlateau` follows "val/loss" by the epoch.
        curriculum: window lengths, up to the data's, which get equal shares of the run in turn.
        pushforward: so many first frames of a window are predicted without a gradient or a loss.
            The step then learns to go on from its own errors (Brandstetter et al., 2022).
        on_failure: "skip" leaves out windows that blow up, and logs their number per epoch as
            "train/skipped" and "val/skipped".

    >>> step = enn.networks.NeuralStep(enn.networks.UNet(1, 1), dt=20.0, conserve_mass=True)
    >>> enn.training.SurrogateFit(step).step is step
    True
    """

    _spare_arguments = ("pde", "loss", "optimizer", "schedule")

    def __init__(
        self,
        step: nn.Module,
        learning_rate: float = _LEARNING_RATE,
        noise: float = 0.0,
        pde: Equation | None = None,
        loss: nn.Module | Callable[..., Tensor] | None = None,
        optimizer: MakeOptimizer | None = None,
        schedule: MakeSchedule | None = None,
        curriculum: Sequence[int] = (),
        pushforward: int = 0,
        on_failure: str = "raise",
    ) -> None:
        super().__init__()
        if not hasattr(step, "dt"):
            raise TypeError(
                f"{type(step).__name__} has no dt, so it is not a step. "
                "Wrap a network as enn.networks.NeuralStep(network, dt)."
            )
        check_range("noise", noise, "non-negative")
        check_choice("on_failure", on_failure, ("raise", "skip"))
        optimising.check_makers(optimizer, schedule)
        if not (
            optimizer is None or isinstance(optimizer, type) or learning_rate == _LEARNING_RATE
        ):
            raise ValueError("Your optimizer sets its own learning rate. Leave learning_rate out.")
        if not (loss is None or callable(loss)) or isinstance(loss, type):
            raise TypeError(f"loss is {loss!r}. Give a function or a module, such as nn.L1Loss().")
        self.step, self.pde = step, pde
        self.learning_rate, self.noise = learning_rate, noise
        self.loss = loss
        self.optimizer = optimizer
        self.schedule = schedule
        self.curriculum = [as_count("Each window of curriculum", n, least=2) for n in curriculum]
        self.pushforward = as_count("pushforward", pushforward + 0, least=0)  # True is 1
        self.on_failure = on_failure

    def needs(self) -> DataSpec:
        needs, step = super().needs(), self.step
        if not isinstance(step, NeuralStep):
            return needs
        first: Any = step.network
        first = first[0] if isinstance(first, nn.Sequential) and len(first) else first
        inputs = ndim = None
        if isinstance(first, UNet | FNO):
            inputs, ndim = first.inputs, first.ndim
        elif type(first) in (nn.Conv1d, nn.Conv2d, nn.Conv3d):
            inputs, ndim = first.in_channels, len(first.kernel_size)
        if inputs is not None and not isinstance(step, HybridStep):
            channels, rest = divmod(inputs - len(step.conditions), step.history)
            known = channels if channels > 0 and not rest else None
            needs = DataSpec("this NeuralStep", known, whole_frames=True)
        return needs._replace(ndim=ndim, earlier=step.history - 1)

    def _set_up(self, stage: str) -> None:
        self._has_seen_gaps, data, pde = False, self.own_data(), self.equation()
        if data is None:
            return
        self._calibrate(data)
        trajectories = data.train.trajectories
        for grid, ndim in {(t.grid, len(t.shape)) for t in trajectories} if pde else ():
            for name, recorded in differences(pde, grid, ndim).items():  # type: ignore[arg-type]
                self.warn(
                    f"The data record the {name} {recorded}, but the equation has "
                    f"{getattr(pde, name)!r}. Give the equation the data's {name}."
                )
        if stage != "fit" or not data.augment:
            return
        if pde is not None:
            self.keep_symmetries_of(pde, data.train, {})
        is_sure = (t.has_tested_symmetries or not any(t.symmetries or ()) for t in trajectories)
        if self.pde is None and not all(is_sure):
            self.warn(
                "augment takes the process to be the same when shifted, mirrored or turned, which "
                "a drift or an anisotropy breaks, and these data were not tested for it. Pass "
                "their equation as pde=, or augment=False."
            )

    def _calibrate(self, data: TrajectoryData) -> None:
        step, windows = self.step, data.train
        if not isinstance(step, NeuralStep) or step.scaling is None or step.scaling.is_measured():
            return
        count = min(len(windows), 256, max(_CALIBRATING // windows[0]["frames"].numel(), 2))
        chosen = np.random.default_rng(0).permutation(len(windows))[:count]
        batch = windows.collate([windows[int(index)] for index in chosen])
        batch = self.transfer_batch_to_device(batch, step.scaling.mean.device, 0)
        later = torch.where(batch["mask"][:, 1], batch["frames"][:, 1], torch.nan)
        start = self._with_history(batch, gaps.filled_frame(batch))
        given = self._with_dt(self.coefficients_for(batch), batch["times"].diff()[:, 0])
        step.calibrate(start, later, batch["times"][:, 0], **given)

    def _with_history(self, batch: Batch, start: Tensor) -> Tensor:
        if not isinstance(self.step, NeuralStep) or self.step.history == 1:
            return start
        if "earlier" not in batch:
            raise ValueError("A step with a history needs earlier frames. Use a TrajectoryData.")
        intervals = torch.cat([batch["earlier_times"], batch["times"][:, :1]], 1).diff()
        given = self._with_dt(self.coefficients_for(batch), batch["times"].diff()[:, 0])
        jump = self._jump(given, intervals[:, 0])
        if ((intervals / jump[:, None] - 1).abs() > 1e-4).any():
            raise ValueError(
                f"A step with a history needs frames dt={_listed(jump)} apart, but these lie "
                f"{sorted(set(intervals.flatten().tolist()))} apart. Make dt that interval."
            )
        earlier = batch["earlier"].flatten(1, 2)
        if (hidden := earlier.isnan()).any():
            earlier = gaps.fill(earlier.nan_to_num(0.0), ~hidden)
        return torch.cat([earlier, start], 1)

    def forward(self, batch: Batch, start: Tensor | None = None) -> Tensor:
        start = gaps.filled_frame(batch) if start is None else start
        return self._states(batch, self._with_history(batch, start))[:, :, -start.shape[1] :]

    def _states(self, batch: Batch, state: Tensor) -> Tensor:
        """The later states of each window, with their history."""
        given = self.coefficients_for(batch)
        if "on_failure" not in batch:
            return predict_frames(self.advance, batch, given, state)
        return predict_frames(partial(self.advance, on_failure="nan"), batch, given, state)

    def squared_errors(self, prediction: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """With `normalise`, each channel counts relative to its own spread."""
        squares, seen = super().squared_errors(prediction, batch)
        if isinstance(self.step, NeuralStep) and self.step.normalise:
            spread = self.step.scaling.spread[: squares.shape[2]]  # type: ignore[union-attr]
            squares = squares / spread.view(-1, *[1] * (squares.ndim - 3)) ** 2
        return squares, seen

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        if not self._has_seen_gaps and not batch["mask"][:, 0].all():
            self._has_seen_gaps = True
            self.warn(
                "Windows start from frames with hidden voxels, which are filled smoothly. The "
                "surrogate learns to undo that smoothing, and is biased on whole frames. Train on "
                "complete frames, or fit an equation with CoefficientFit."
            )

    def coefficients_for(self, batch: Batch) -> dict[str, Any]:
        known = batch.get("conditions", {}) | batch["parameters"]
        wanted = getattr(self.step, "conditions", ())
        if missing := [name for name in wanted if name not in (*known, "dt")]:
            raise ValueError(
                f"The step is conditioned on {missing}, but the data have the parameters "
                f"{list(known)}. Sample them in generate, or pass parameters= to TrajectoryData."
            )
        return {name: known[name] for name in wanted if name in known}

    def _with_dt(self, given: dict[str, Any], interval: Tensor) -> dict[str, Any]:
        if "dt" in given or "dt" not in getattr(self.step, "conditions", ()):
            return given
        return given | {"dt": interval / innermost(self.step)[1]}

    def _jump(self, given: dict[str, Any], like: Tensor) -> Tensor:
        """How far one call of the step takes each window."""
        if "dt" in given:
            return given["dt"].to(like) * innermost(self.step)[1]
        return torch.full_like(like, float(self.step.dt))  # type: ignore[arg-type]

    def advance(
        self,
        u: Tensor,
        t: Tensor,
        interval: Tensor,
        given: dict[str, Any],
        first: bool,
        on_failure: Literal["raise", "nan"] = "raise",
    ) -> Tensor:
        given = self._with_dt(given, interval)
        jump = self._jump(given, interval)
        counts = (interval / jump).round().clamp(min=1)
        if not torch.allclose(counts * jump, interval, rtol=1e-4, atol=0):
            raise ValueError(
                f"The frames lie {sorted(set(interval.tolist()))} apart, but the step jumps by "
                f"dt={_listed(jump)}. Make dt divide every interval, give the data's times=, or "
                'add "dt" to the conditions.'
            )
        layer = Rollout(self.step, int(counts.max()), 1, check=False, on_failure=on_failure)
        return layer(u, t, **given)[torch.arange(len(u), device=u.device), counts.long() - 1]

    def _window(self, longest: int) -> int:
        """How many frames of each window this step of the training takes."""
        if max(self.curriculum, default=0) > longest or self.pushforward + 2 > longest:
            raise ValueError(
                f"The data's windows have {longest} frames, too few for curriculum="
                f"{self.curriculum} and pushforward={self.pushforward}. Give the data window="
                f"{max([*self.curriculum, self.pushforward + 2])}."
            )
        if not self.curriculum:
            return longest
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise ValueError("A curriculum shares out the run. Set max_epochs or max_steps.")
        stage = int(self.global_step * len(self.curriculum) // steps)
        return self.curriculum[min(stage, len(self.curriculum) - 1)]

    def _unrolled(self, batch: Batch, start: Tensor, unlearned: int) -> Tensor:
        """The predicted frames after the first `unlearned`, from a state that has no gradient."""
        if not unlearned:
            return self(batch, start)
        with torch.no_grad():
            early = self._states(_cut(batch, 0, unlearned + 1), self._with_history(batch, start))
        later = self._states(_cut(batch, unlearned, None), cut_off(early[:, -1]))
        return later[:, :, -start.shape[1] :]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        window = self._window(batch["times"].shape[1])
        unlearned = min(self.pushforward, window - 2)
        batch = _cut(batch, 0, window)
        predict = partial(self._unrolled, start=self._noisy_start(batch), unlearned=unlearned)
        with self.whole_run(window - 1):
            prediction, batch = self.skipping_failures(predict, batch, "train")
        loss = self._loss(prediction, _cut(batch, unlearned, None))
        self.check_loss(loss, batch)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(prediction))
        if self.curriculum:
            self.log("train/window", float(window), batch_size=len(prediction))
        return loss

    def _noisy_start(self, batch: Batch) -> Tensor:
        start = gaps.filled_frame(batch)
        if self.noise:
            seed = self.global_step * self.trainer.world_size + self.global_rank
            random = torch.Generator().manual_seed(seed)
            jitter = torch.randn(start.shape, generator=random, device="cpu")
            jitter -= jitter.mean(tuple(range(2, start.ndim)), keepdim=True)  # keep the mass
            start = start + self.noise * jitter.to(start)
        return start

    def _loss(self, prediction: Tensor, batch: Batch) -> Tensor:
        if self.loss is not None:
            return self.misfit(prediction, batch)
        squares, seen = self.squared_errors(prediction, batch)
        counts = seen.flatten(1).sum(1)
        # A root per window, so that fast early stages do not drown out slow late ones.
        roots = safe_sqrt(squares.flatten(1).sum(1) / counts.clamp(min=1))
        if self.on_failure == "raise":
            return roots.mean()
        return roots.sum() / (counts > 0).sum().clamp(min=1)

    def configure_optimizers(self) -> Any:
        return optimising.configure(self, self.optimizer, self.schedule, self.learning_rate)


def _cut(batch: Batch, first: int, stop: int | None) -> Batch:
    """With these frames of each window."""
    return batch | {name: batch[name][:, first:stop] for name in ("frames", "mask", "times")}


def _listed(values: Tensor) -> str:
    return ", ".join(f"{value:g}" for value in sorted(set(values.tolist())))
