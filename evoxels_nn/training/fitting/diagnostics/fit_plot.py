"""The picture of a fit: its data, the fitted curve with its band, and the residuals."""

from collections.abc import Callable, Collection, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from evoxels_nn.fields.plots.canvas import literal, new_figure
from evoxels_nn.training.fitting.diagnostics.frames import FEWEST_VALUES
from evoxels_nn.training.fitting.linearisation import Linearisation
from evoxels_nn.training.fitting.noise import places_of

Limits = Callable[[Tensor], tuple[Tensor, Tensor]]  # from slopes (count, basis)
_MOST_CHANNELS, _MOST_RUNS = 4, 4
_DENSE = 2000  # points, beyond which they are drawn as pixels


class Labels(NamedTuple):
    time: str = "time"
    channels: Collection[str] = ()


class _Run(NamedTuple):
    """One trajectory, as `(time, channels, values)`."""

    number: int
    times: np.ndarray
    data: Tensor  # NaN where nothing was observed
    errors: Tensor
    slopes: Tensor  # with a last axis for the basis


def draw(linear: Linearisation, limits: Limits, labels: Labels) -> Figure:
    runs = list(islice(_runs(linear), _MOST_RUNS))
    channels, is_curve = min(runs[0].data.shape[1], _MOST_CHANNELS), runs[0].data.shape[2] == 1
    names = [literal(name) for name in labels.channels] or [f"channel {k}" for k in range(channels)]
    names = names if labels.channels or channels > 1 else ["value"]
    figure = new_figure(2.0 + 4.6 * channels, 5.2)
    axes = figure.subplots(2, channels, sharex=True, squeeze=False, height_ratios=[3, 2])
    for channel, (top, bottom) in enumerate(axes.T):
        for k, run in enumerate(runs):
            place = _most_telling(run, channel)
            data, errors = run.data[:, channel, place], run.errors[:, channel, place]
            times, fitted = run.times, (data + errors).numpy()
            low, high = (x.cpu().numpy() for x in limits(run.slopes[:, channel, place]))
            marker = "," if len(times) > _DENSE else "."
            colour = "0.35" if len(runs) == 1 else f"C{k}"
            is_seen, suffix = ~np.isnan(fitted), f", trajectory {run.number}" * (len(runs) > 1)
            top.plot(times, data, marker, color=colour, label=None if k else "data")
            top.plot(times[is_seen], fitted[is_seen], color=f"C{k}", label=f"fit{suffix}")
            band = (times[is_seen], (fitted + low)[is_seen], (fitted + high)[is_seen])
            top.fill_between(*band, color=f"C{k}", alpha=0.3, lw=0, label=None if k else "95% band")
            shown = -errors if is_curve else run.errors[:, channel].square().nanmean(1).sqrt()
            bottom.plot(times, shown, marker if is_curve else ".-", color=colour)
        bottom.axhline(0, color="0.5", linewidth=0.6)
        top.set(ylabel=names[channel])
        meaning = "data − fit" if is_curve else "rms of data − fit\nover the frame"
        bottom.set(xlabel=literal(labels.time), ylabel=meaning)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle("The fit" if is_curve else "The fit, at the voxel that tells it most")
    return figure


def _most_telling(run: _Run, channel: int) -> int:
    return int(run.slopes[:, channel].square().sum((0, 2)).argmax())


def _runs(linear: Linearisation) -> Iterator[_Run]:
    """Where windows overlap, the first gives the prediction."""
    problem, found = linear.problem, dict[int, dict[float, tuple[Tensor, ...]]]()
    effects = linear.to_shares.T @ linear.lone_effects
    by_batch = problem.split(torch.cat([linear.residuals[None], effects]))
    for number, (batch, rows) in enumerate(by_batch):
        compared = problem.model.compared
        seen, data = batch["mask"][:, compared], batch["frames"][:, compared]
        is_profile = data.ndim == 3 and data.shape[2] >= FEWEST_VALUES
        shape = *data.shape[:2], 1 if is_profile else data.shape[2], -1
        rows = rows[:, : data.numel()].T.reshape(*data.shape, -1)
        data, errors = (x.where(seen, torch.nan).reshape(shape).cpu() for x in (data, rows[..., 0]))
        slopes = rows[..., 1:].reshape(*data.shape, len(effects))
        for window, (trajectory, _) in enumerate(places_of(batch, number)):
            frames = found.setdefault(trajectory, {})
            for k, time in enumerate(batch["times"][window, compared].tolist()):
                frames.setdefault(time, (data[window, k], errors[window, k], slopes[window, k]))
    for trajectory, frames in found.items():
        times = sorted(frames)
        columns = zip(*(frames[time] for time in times), strict=True)
        yield _Run(trajectory, np.array(times), *map(torch.stack, columns))
