"""Trains a network to jump from frame to frame."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from evoxels_nn.equations import Equation
from evoxels_nn.grid.arithmetic import safe_sqrt
from evoxels_nn.inputs import check_range
from evoxels_nn.networks import FNO, HybridStep, NeuralStep, UNet
from evoxels_nn.steppers import Rollout
from evoxels_nn.training.batches import gaps
from evoxels_nn.training.batches.data import Batch, TrajectoryData
from evoxels_nn.training.batches.spec import DataSpec
from evoxels_nn.training.forecast import Forecast
from evoxels_nn.training.grids import differences
from evoxels_nn.training.task import adam_with_cosine_decay

_CALIBRATING = 2**24  # values that are read to measure the normalisation


class SurrogateFit(Forecast):
    """Minimises the rms error of `step` over each window, with Adam and a cosine decay.

    Windows of two frames give one-step training, and longer ones unrolled training.

    Args:
        step: a `NeuralStep` around any network, a `HybridStep`, or another module with a
            stepper's interface and a `dt`. It is given the data's parameters that it names in
            its `conditions`.
        learning_rate: the rate at the start.
        noise: the standard deviation of noise added to each training window's start, which
            teaches the step to damp its own errors.
        pde: an equation whose energy `test` reports; by default the one inside `step`, if any.

    >>> step = enn.networks.NeuralStep(enn.networks.UNet(1, 1), dt=20.0, conserve_mass=True)
    >>> enn.training.SurrogateFit(step).step is step
    True
    """

    _spare_arguments = ("pde",)

    def __init__(
        self,
        step: nn.Module,
        learning_rate: float = 2e-3,
        noise: float = 0.0,
        pde: Equation | None = None,
    ) -> None:
        super().__init__()
        if not hasattr(step, "dt"):
            raise TypeError(
                f"{type(step).__name__} has no dt, so it is not a step. "
                "Wrap a network as enn.networks.NeuralStep(network, dt)."
            )
        check_range("noise", noise, "non-negative")
        self.step, self.pde = step, pde
        self.learning_rate, self.noise = learning_rate, noise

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
        step.calibrate(start, later, batch["times"][:, 0], **self.coefficients_for(batch))

    def _with_history(self, batch: Batch, start: Tensor) -> Tensor:
        if not isinstance(self.step, NeuralStep) or self.step.history == 1:
            return start
        if "earlier" not in batch:
            raise ValueError("A step with a history needs earlier frames. Use a TrajectoryData.")
        intervals = torch.cat([batch["earlier_times"], batch["times"][:, :1]], 1).diff()
        if ((intervals / self.step.dt - 1).abs() > 1e-4).any():
            raise ValueError(
                f"A step with a history needs frames dt={self.step.dt:g} apart, but these lie "
                f"{sorted(set(intervals.flatten().tolist()))} apart. Make dt that interval."
            )
        earlier = batch["earlier"].flatten(1, 2)
        if (hidden := earlier.isnan()).any():
            earlier = gaps.fill(earlier.nan_to_num(0.0), ~hidden)
        return torch.cat([earlier, start], 1)

    def forward(self, batch: Batch, start: Tensor | None = None) -> Tensor:
        start = gaps.filled_frame(batch) if start is None else start
        return super().forward(batch, self._with_history(batch, start))[:, :, -start.shape[1] :]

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
        if missing := [name for name in wanted if name not in known]:
            raise ValueError(
                f"The step is conditioned on {missing}, but the data have the parameters "
                f"{list(known)}. Sample them in generate, or pass parameters= to TrajectoryData."
            )
        return {name: known[name] for name in wanted}

    def advance(
        self, u: Tensor, t: Tensor, interval: Tensor, given: dict[str, Any], first: bool
    ) -> Tensor:
        jump = float(self.step.dt)  # type: ignore[arg-type]
        counts = (interval / jump).round().clamp(min=1)
        if not torch.allclose(counts * jump, interval, rtol=1e-4, atol=0):
            raise ValueError(
                f"The frames lie {sorted(set(interval.tolist()))} apart, but the step jumps by "
                f"dt={jump:g}. Make dt divide every interval, or give the data's times=."
            )
        longest = int(counts.max())
        frames = Rollout(self.step, longest, every=1, check=False)(u, t, **given)
        return frames[torch.arange(len(u), device=u.device), counts.long() - 1]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        start = gaps.filled_frame(batch)
        if self.noise:
            seed = self.global_step * self.trainer.world_size + self.global_rank
            random = torch.Generator().manual_seed(seed)
            jitter = torch.randn(start.shape, generator=random, device="cpu")
            jitter -= jitter.mean(tuple(range(2, start.ndim)), keepdim=True)  # keep the mass
            start = start + self.noise * jitter.to(start)
        with self.whole_run(batch["times"].shape[1] - 1):
            prediction = self(batch, start)
        squares, seen = self.squared_errors(prediction, batch)
        # A root per window, so that fast early stages do not drown out slow late ones.
        loss = safe_sqrt(squares.flatten(1).sum(1) / seen.flatten(1).sum(1).clamp(min=1)).mean()
        self.check_loss(loss, batch)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(start))
        return loss

    def configure_optimizers(self) -> Any:
        return adam_with_cosine_decay(self, self.learning_rate, betas=(0.9, 0.99))
