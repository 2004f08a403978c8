"""Frames in which some voxels were not observed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.grid.operators import plain_grid
from evoxels_nn.training.batches.windows import Batch, Windows

_REACH = 2  # voxels from an observation, within which a gap's filling is more than a guess
_ITERATIONS = 40

SLOW_WITH_ADAM = (
    "The hidden voxels of each first frame are unknowns too. Adam finds them slowly, and until "
    "then they bias the coefficients. Train until more epochs change nothing, or use "
    'optimizer="lbfgs".'
)
NEEDS_THE_DATA_MODULE = (
    "Windows start from frames with hidden voxels, whose filling biases the fit. Pass the "
    "TrajectoryData itself to Trainer.fit, and they are accounted for."
)
GUESSED_START = (
    "Predictions start from frames with hidden voxels, which are filled smoothly. They and their "
    "scores hold the error of that guess. Start from complete frames to be rid of it."
)


@torch.no_grad()
def fill(u: Tensor, seen: Tensor) -> Tensor:
    """Close the gaps of `(batch, channels, *space)` with the least curvature.

    An average of neighbours would flatten peaks, which a fit then takes for slower or faster decay.
    """
    space, grid = tuple(range(2, u.ndim)), plain_grid(u, periodic=False)

    def total(x: Tensor) -> Tensor:
        return x.sum(space, keepdim=True)

    def push(x: Tensor) -> Tensor:
        return torch.where(seen, 0.0, -grid.laplacian(grid.laplacian(x)))

    filled = safe_divide(total(u), total(seen).to(u))
    for _ in range(_ITERATIONS // 2):
        filled = grid.smooth(torch.where(seen, u, filled), range(grid.ndim))
    filled = torch.where(seen, u, filled)
    direction = residual = push(filled)
    for _ in range(_ITERATIONS):  # conjugate gradients
        change, size = push(direction), total(residual**2)
        length = safe_divide(size, -total(direction * change))
        filled, residual = filled + length * direction, residual + length * change
        direction = residual + safe_divide(total(residual**2), size) * direction
    low = torch.where(seen, u, math.inf).amin(space, keepdim=True).nan_to_num(posinf=0.0)
    high = torch.where(seen, u, -math.inf).amax(space, keepdim=True).nan_to_num(neginf=0.0)
    return filled.nan_to_num().clamp(low, high)


def filled_frame(batch: Batch, frame: int = 0) -> Tensor:
    """An observed frame, with its gaps filled smoothly."""
    u, seen = batch["frames"][:, frame], batch["mask"][:, frame]
    if seen.all():
        return u
    if (key := f"filled {frame}") not in batch:  # a line search asks many times
        batch[key] = fill(u, seen)
    return torch.where(seen, u, batch[key])


class Survey(NamedTuple):
    hidden: int  # values in the first frames
    observed: int  # values in later ones, after first frames with gaps
    out_of_reach: float  # the share of the first frames' voxels
    change: float  # the typical one from frame to frame

    def doubt(self) -> str | None:
        if self.out_of_reach <= 0.1 and self.hidden <= 0.6 * self.observed:
            return None
        return (
            f"The frames from which predictions start hide {self.hidden} values, against "
            f"{self.observed} observed later, and {self.out_of_reach:.0%} of their voxels lie far "
            "from an observed one. The data may not determine the hidden state, and then the "
            "coefficients are biased. Give a complete first frame, or more frames."
        )


def survey(windows: Windows) -> Survey:
    hidden, observed, far, changes = 0, 0, 0.0, []
    for window in windows:
        frames, seen = window["frames"], window["mask"]
        if seen[0].all():
            continue
        hidden, observed = hidden + int((~seen[0]).sum()), observed + int(seen[1:].sum())
        far += _share_out_of_reach(seen[0]) / len(windows)
        both = seen[1:] & seen[:-1]
        spread = frames.diff(dim=0)[both] if both.any() else frames[seen] / 30
        changes.append(float(spread.square().mean().sqrt().nan_to_num(0.0, 0.0)))
    return Survey(hidden, observed, far, sum(changes) / max(len(changes), 1) or 1.0)


def _share_out_of_reach(seen: Tensor) -> float:
    near = seen[None].float()
    grid = plain_grid(near, periodic=False)
    for _ in range(_REACH):
        near = grid.smooth(near, range(grid.ndim))
    return float((near == 0).float().mean())
