"""The picture of a fit: its data, the fitted curve with its band, and the residuals."""

from collections.abc import Callable, Collection, Iterator
from itertools import islice
from typing import Any, NamedTuple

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
_BLUR = 2.0  # voxels
_DENSE = 2000  # points, beyond which they are drawn smaller


class Labels(NamedTuple):
    time: str = "time"
    channels: Collection[str] = ()


class _Run(NamedTuple):
    """One trajectory, as `(time, channels, values)`."""

    number: int
    shape: torch.Size  # of the values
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
            colour, suffix = f"C{k}", f", trajectory {run.number}" * (len(runs) > 1)
            dots = {
                "color": colour if suffix else "0.35",
                "ms": 1 if len(run.times) > _DENSE else 5,
            }
            data, fitted, slopes = _curve(run, channel)
            is_seen = ~np.isnan(fitted)
            times, data, fitted = run.times[is_seen], data[is_seen], fitted[is_seen]
            low, high = (x.cpu().numpy()[is_seen] for x in limits(slopes))
            band: dict[str, Any] = {"color": colour, "alpha": 0.3, "linewidth": 0}
            top.plot(times, data, ".", label=None if k else "data", **dots)
            top.plot(times, fitted, color=colour, label=f"fit{suffix}")
            top.fill_between(
                times, fitted + low, fitted + high, label=None if k else "95% band", **band
            )
            if is_curve:
                bottom.plot(times, data - fitted, ".", **dots)
                bottom.fill_between(times, low, high, **band)
            else:
                bottom.plot(
                    run.times,
                    run.errors[:, channel].square().nanmean(1).sqrt().numpy(),
                    ".-",
                    **dots,
                )
        bottom.axhline(0, color="0.5", linewidth=0.6)
        top.set(
            ylabel=names[channel] if is_curve else f"{names[channel]}:\nshare of its whole change"
        )
        meaning = "data − fit" if is_curve else "rms of data − fit\nover the frame"
        bottom.set(xlabel=literal(labels.time), ylabel=meaning)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle("The data and the fit")
    return figure


def _curve(run: _Run, channel: int) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """The data, the fit and its slopes. Frames count by their way from the first to the last."""
    from scipy.ndimage import gaussian_filter

    data, slopes = run.data[:, channel].double(), run.slopes[:, channel]
    fitted = data + run.errors[:, channel]
    if data.shape[1] == 1:
        return data[:, 0].numpy(), fitted[:, 0].numpy(), slopes[:, 0]
    origin = fitted[0] if len(fitted) > 1 else fitted.nanmean()
    change = (fitted[-1] - origin).nan_to_num()
    # Smoothed, or the noise that predictions inherit would count as change.
    smooth = gaussian_filter(change.view(run.shape).numpy(), _BLUR)
    weights = torch.from_numpy(smooth).flatten() * data.isfinite()
    weights = weights / (weights * change).sum(1, keepdim=True)
    data, fitted = (((x - origin).nan_to_num() * weights).sum(1) for x in (data, fitted))
    return data.numpy(), fitted.numpy(), (slopes * weights.to(slopes)[..., None]).sum(1)


def _runs(linear: Linearisation) -> Iterator[_Run]:
    """Where windows overlap, the first gives the prediction."""
    problem, found = linear.problem, dict[int, dict[float, tuple[Tensor, ...]]]()
    effects = linear.to_shares.T @ linear.lone_effects
    by_batch = problem.split(torch.cat([linear.residuals[None], effects]))
    for number, (batch, rows) in enumerate(by_batch):
        compared = problem.model.compared
        seen, data = batch["mask"][:, compared], batch["frames"][:, compared]
        is_profile = data.ndim == 3 and data.shape[2] >= FEWEST_VALUES
        space = data.shape[2 if is_profile else 3 :]
        shape = *data.shape[:2], -1, space.numel()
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
        yield _Run(trajectory, space, np.array(times), *map(torch.stack, columns))
