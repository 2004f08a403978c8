"""A check of a fit's intervals: simulate its result with fresh noise, and fit again."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.errors import AccuracyWarning
from evoxels_nn.fields.tables import as_text
from evoxels_nn.training.batches import gaps
from evoxels_nn.training.batches.data import TrajectoryData
from evoxels_nn.training.batches.windows import Series
from evoxels_nn.training.fitting.noise import by_channel
from evoxels_nn.training.sources import Trajectory
from evoxels_nn.training.sources.arrays import part_of
from evoxels_nn.training.trainer import plain_trainer, quiet_lightning

_BY_CHANCE = 0.01  # how often sound intervals are doubted
_NEIGHBOURS = 5  # wavenumbers per axis, over which a spectrum is averaged


class Refits:
    """What `CoefficientFit.check_uncertainty()` returns. Printed, it is a table.

    Attributes:
        draws: the number of fits.
        values: by name, what each fit found.
        held: by name, how many of their 95% intervals held the value that was simulated.
        scatter: by name, the standard deviation of the values. It should be the standard error.
        bias: by name, their mean less the value that was simulated.
        warned: how many of the fits warned.
        doubts: a sentence for each interval that held too seldom to be chance.
    """

    def __init__(self, first: Any, others: list[Any], warned: int) -> None:
        from scipy.stats import binom

        self.draws, self.warned, self._errors = len(others), warned, first.errors
        self.values = {name: [other.values[name] for other in others] for name in first.values}
        self.scatter = {name: float(np.std(x, ddof=1)) for name, x in self.values.items()}
        self.bias = {
            name: float(np.mean(x)) - first.values[name] for name, x in self.values.items()
        }
        self.held = {
            name: sum(low <= value <= high for low, high in (x.intervals[name] for x in others))
            for name, value in first.values.items()
        }
        self.doubts = [
            f"The 95% interval of {name} held in only {held} of {self.draws} simulated fits. "
            f"Take their bias ({self.bias[name]:+.2g}) and scatter ({self.scatter[name]:.2g}) "
            "for its error."
            for name, held in self.held.items()
            if binom.cdf(held, self.draws, 0.95) < _BY_CHANCE
        ]

    def __str__(self) -> str:
        rows = [
            {"unknown": name, "interval held": f"{held} of {self.draws}"}
            | {"standard error": f"{self._errors[name]:.2g}"}
            | {"scatter": f"{self.scatter[name]:.2g}", "bias": f"{self.bias[name]:+.2g}"}
            for name, held in self.held.items()
        ]
        return as_text(rows) + f"\n{self.warned} of the fits warned." * bool(self.warned)

    __repr__ = __str__


def refit(fit: Any, data: TrajectoryData, first: Any, draws: int, epochs: int, seed: int) -> Refits:
    """`first` is the fit's `Uncertainty`. The fit itself is used, and is put back as it was."""
    random, device = torch.Generator().manual_seed(seed), str(fit.working_device())
    start_noise = fit.noise_level.of_start(fit.experiment.start) if fit.experiment else None
    noise, others, warned = torch.tensor(first.noise, device="cpu"), [], 0
    with _restoring(fit), fit.on_working_device(), fit.evaluating():
        if start_noise is not None:
            fit.experiment.start.copy_(denoised(fit.experiment.start, start_noise))
        truth = copy.deepcopy(fit.state_dict())
        clean = [
            (each, _simulated(fit, each, data.train.mask, noise)) for each in data.trajectories
        ]
    for _ in range(draws):
        again = copy.copy(data)
        again.source = [_reading(each, _noisy(frames, noise, random)) for each, frames in clean]
        with _restoring(fit), quiet_lightning(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            fit.load_state_dict(truth)
            if start_noise is not None:
                fit.experiment.start.copy_(_noisy(fit.experiment.start, start_noise, random))
            plain_trainer(epochs, device, False).fit(fit, again)
            others.append(fit.uncertainty())
        warned += any(issubclass(warning.category, AccuracyWarning) for warning in caught)
    return Refits(first, others, warned)


@contextmanager
def _restoring(fit: Any) -> Iterator[None]:
    """A copy would not do: the user's functions may hold on to the equation."""
    weights, trainer, device = copy.deepcopy(fit.state_dict()), fit._trainer, fit.device
    try:
        yield
    finally:
        fit.to(device).load_state_dict(weights)
        fit.trainer = trainer


@torch.no_grad()
def _simulated(fit: Any, trajectory: Trajectory, mask: Tensor | None, noise: Tensor) -> Tensor:
    """One run through all its times, with NaN where nothing was observed."""
    whole = Series([trajectory], mask)
    (batch,) = fit.on_device([whole.collate([whole[0]])])
    if fit.experiment:
        frames = fit(batch)
    else:
        start = denoised(gaps.filled_frame(batch), noise)
        frames = torch.cat([start[:, None], fit(batch, start)], 1)
    return torch.where(batch["mask"], frames, torch.nan)[0].cpu()


def _reading(trajectory: Trajectory, frames: Tensor) -> Trajectory:
    return replace(trajectory, read=partial(part_of, frames), read_planes=None)


def _noisy(states: Tensor, sizes: Tensor, random: torch.Generator) -> Tensor:
    drawn = torch.randn(states.shape, generator=random, device="cpu").to(states)
    return states + drawn * by_channel(sizes, states[None])


def denoised(states: Tensor, sizes: Tensor) -> Tensor:
    """With the spectrum that they have without noise, which would tell a fit more than data do."""
    from scipy import fft, ndimage

    space = tuple(range(2, states.ndim))
    modes = fft.dctn(states.double().cpu().numpy(), axes=space, norm="ortho")
    power = ndimage.uniform_filter(modes**2, _NEIGHBOURS, axes=space)
    variances = by_channel(sizes, states[None]).square().cpu().numpy()
    kept = np.clip(1 - 1.5 * variances / np.maximum(power, 1e-300), 0, 1) ** 0.5
    return torch.from_numpy(fft.idctn(kept * modes, axes=space, norm="ortho")).to(states)
