"""Local thickness, found exactly on the host."""

from functools import reduce
from itertools import product

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.batching import WithoutGradient
from evoxels_nn.inputs import Spacing, as_spacing, check_range, per_axis
from evoxels_nn.properties.sample import OfSample

_OPEN = 1 - 1e-6  # a ball leaves out the voxel that limits it
_SMALL = 6  # voxels of radius, up to which many balls are painted at once


class LocalThickness(OfSample):
    """At each voxel, the diameter of the largest ball that covers it and lies in the phase.

    The phase is where the input `(batch, 1, *space)` exceeds ½. The output has that shape too, is
    0 outside the phase, and has no gradient. A radius runs from a voxel's centre to that of the
    nearest one outside. No ball is wider than the phase is along any axis through its centre, so a
    plate of n voxels gives n. The walls of the box and the rim of the `mask` limit no ball, and a
    phase that fills the sample has the thickness inf.

    >>> enn.LocalThickness(spacing=0.5)(torch.tensor([[[0.0, 1, 0, 1, 1, 1, 1, 0]]]))
    tensor([[[0.0000, 0.5000, 0.0000, 2.0000, 2.0000, 2.0000, 2.0000, 0.0000]]])
    """

    def __init__(self, spacing: Spacing = 1.0, mask: Tensor | None = None) -> None:
        super().__init__(mask)
        self.spacing = as_spacing(spacing)

    @hooks.outside_graphs
    def forward(self, phase: Tensor, mask: Tensor | None = None) -> Tensor:
        phase, sample = self._sampled(phase, mask)
        phase = sample.as_fractions(phase, "LocalThickness")
        return WithoutGradient.apply(self._diameters, phase - sample.rest(phase))

    def _diameters(self, side: Tensor) -> Tensor:
        """`side` is positive in the phase, negative in the rest, and 0 outside the sample."""
        check_range("The input of LocalThickness", side)
        spacing = np.array(per_axis(self.spacing, side.ndim - 2))
        result = torch.empty(side.shape, dtype=side.dtype, device="cpu")
        for target, signs in zip(result[:, 0], side[:, 0].cpu().numpy(), strict=True):
            squares = _covering(signs > 0, signs < 0, spacing / spacing.min())
            target.copy_(torch.from_numpy(squares)).sqrt_().mul_(2 * spacing.min())
        return result.to(side.device)

    def extra_repr(self) -> str:
        return f"spacing={self.spacing}"


def _covering(phase: np.ndarray, rest: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The squared radius of the largest ball over each voxel."""
    if not (rest.any() and phase.any()):
        return np.where(phase, np.inf, 0)
    squares = _squared_distance(rest, spacing) * phase
    for axis, h in enumerate(spacing):
        np.minimum(squares, np.square(_chords(rest, axis) * np.float32(h / 2)), out=squares)
    centres = _needed_centres(squares, spacing)
    values = squares.ravel()[centres]
    order = np.argsort(values, kind="stable")  # larger balls paint over smaller ones
    canvas = np.zeros([n + 2 * _SMALL for n in phase.shape], np.float32)
    image = canvas[(slice(_SMALL, -_SMALL),) * phase.ndim]
    radii, firsts = np.unique(values[order], return_index=True)
    for square, group in zip(radii, np.split(centres[order], firsts[1:]), strict=True):
        reach = np.minimum(np.sqrt(square * _OPEN) / spacing, np.array(phase.shape) - 1).astype(int)
        ball = _squares([np.arange(-n, n + 1) for n in reach], spacing) < square * _OPEN
        places = np.stack(np.unravel_index(group, phase.shape), 1)
        if reach.max() <= _SMALL:
            _paint_together(canvas, places + _SMALL, ball, square)
        else:
            _paint_each(image, places, ball, square)
    return image * phase


def _squares(offsets: list[np.ndarray], spacing: np.ndarray) -> np.ndarray:
    return reduce(np.add.outer, [(o * h) ** 2 for o, h in zip(offsets, spacing, strict=True)])


def _squared_distance(rest: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    # SciPy's own distances would take 60 bytes per voxel.
    nearest = ndimage.distance_transform_edt(~rest, spacing, False, True)
    squares = np.zeros(rest.shape, np.float32)
    for axis, (index, h) in enumerate(zip(nearest, spacing, strict=True)):
        index -= np.indices(rest.shape, sparse=True)[axis]
        squares += np.square(index, dtype=np.float32) * np.float32(h**2)
    return squares


def _chords(rest: np.ndarray, axis: int) -> np.ndarray:
    """The voxels between the nearest two of `rest` along an axis; inf if a wall comes first."""
    places: np.ndarray = np.indices(rest.shape, np.float32, sparse=True)[axis]
    below = np.where(rest, places, np.float32(-np.inf))
    above = np.flip(np.where(rest, places, np.float32(np.inf)), axis)
    np.maximum.accumulate(below, axis, out=below)
    np.minimum.accumulate(above, axis, out=above)
    below += 1
    return np.subtract(np.flip(above, axis), below, out=below)


def _needed_centres(squares: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Leave out each ball whose voxels all lie in the larger one of a neighbour."""
    reach = np.minimum(np.sqrt(squares.max()) / spacing + 1, squares.shape).astype(int)
    own = _squares([np.arange(n) for n in reach], spacing).ravel()
    order, padded = np.argsort(own), np.pad(squares, 1)
    centres = np.flatnonzero(padded)
    values = padded.ravel()[centres]
    last = np.searchsorted(own[order].astype(np.float32), values * np.float32(_OPEN)) - 1
    strides = np.array(padded.strides) // padded.itemsize
    for step in sorted(product((0, 1), repeat=squares.ndim), key=sum)[1:]:
        moved = _squares([np.arange(n) + s for n, s in zip(reach, step, strict=True)], spacing)
        farthest = (np.maximum.accumulate(moved.ravel()[order]) / _OPEN).astype(np.float32)
        for shift in product(*[(-1, 1) if s else (0,) for s in step]):
            needed = padded.ravel()[centres + strides @ shift] <= np.maximum(farthest[last], values)
            centres, values, last = centres[needed], values[needed], last[needed]
    places = np.array(np.unravel_index(centres, padded.shape)) - 1
    return np.ravel_multi_index(tuple(places), squares.shape)


def _paint_together(canvas: np.ndarray, places: np.ndarray, ball: np.ndarray, value: float) -> None:
    strides = np.array(canvas.strides) // canvas.itemsize
    offsets = (np.argwhere(ball) - np.array(ball.shape) // 2) @ strides
    for part in np.array_split(places @ strides, len(places) * len(offsets) // 2**20 + 1):
        canvas.ravel()[part[:, None] + offsets] = value


def _paint_each(image: np.ndarray, places: np.ndarray, ball: np.ndarray, value: float) -> None:
    corners = places - np.array(ball.shape) // 2
    lows, highs = np.maximum(corners, 0), np.minimum(corners + ball.shape, image.shape)
    boxes = np.stack([lows, highs, lows - corners, highs - corners], 1)
    for low, high, start, stop in map(np.ndarray.tolist, boxes):
        is_covered = ball[tuple(map(slice, start, stop))]
        np.copyto(image[tuple(map(slice, low, high))], value, where=is_covered)
