"""Which voxels are joined through faces, found exactly on the host."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import clusters, hooks
from evoxels_nn.backend.batching import WithoutGradient
from evoxels_nn.inputs import as_state
from evoxels_nn.properties.fractions import as_fractions
from evoxels_nn.properties.sample import OfSample, within

INLET, OUTLET = 1, 2


def _clusters(mask: np.ndarray) -> tuple[np.ndarray, int]:
    """Labels from 1, with 0 for the rest, and how many values that makes."""
    labels, count = clusters.label(mask)
    return labels, count + 1


def _join_across(labels: np.ndarray, count: int, axes: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Each cluster's root once `axes` are periodic, and whether it winds around each axis."""
    links = defaultdict(list)
    for axis in axes:
        ends = np.stack([labels.take(-1, axis).ravel(), labels.take(0, axis).ravel()], 1)
        step = np.eye(labels.ndim, dtype=int)[axis]
        for high, low in np.unique(ends[ends.all(1)], axis=0).tolist():
            links[high].append((low, step))
            links[low].append((high, -step))
    root, winds = np.arange(count), np.zeros((count, labels.ndim), bool)
    tile: dict[int, np.ndarray] = {}  # in which copy of the box each cluster was first reached
    for first in links:
        if first in tile:
            continue
        tile[first], pending = np.zeros(labels.ndim, int), [first]
        while pending:
            here = pending.pop()
            for there, step in links[here]:
                if there in tile:
                    winds[first] |= tile[here] + step != tile[there]
                else:
                    tile[there], root[there] = tile[here] + step, first
                    pending.append(there)
    return root, winds[root]


def _contacts(labels: np.ndarray, root: np.ndarray, axis: int) -> np.ndarray:
    touches = np.zeros(len(root), np.uint8)
    for flag, end in ((INLET, 0), (OUTLET, -1)):
        touches[root[labels.take(end, axis)]] |= flag
    touches[0] = 0
    return touches[root]


def contacts(mask: np.ndarray, periodic_sides: bool) -> np.ndarray:
    """For each voxel, the flags of the ends of axis 0 that its cluster touches."""
    if mask.all():
        return np.full(mask.shape, INLET | OUTLET, np.uint8)
    labels, count = _clusters(mask)
    root, _ = _join_across(labels, count, range(1, mask.ndim) if periodic_sides else ())
    return _contacts(labels, root, 0).take(labels)


def spanning(mask: np.ndarray, axis: int) -> np.ndarray:
    """The voxels whose cluster touches both ends of `axis`."""
    return spanning_each(mask, [axis])[0]


def spanning_each(mask: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    """Likewise for several axes, by default all: `(axis, *space)`."""
    labels, count = _clusters(mask)
    ends = [_contacts(labels, np.arange(count), axis) for axis in axes or range(mask.ndim)]
    return np.stack([(flags == INLET | OUTLET).take(labels) for flags in ends])


def winding(mask: np.ndarray) -> np.ndarray:
    """`(axis, *space)`: whether a voxel's cluster runs on for ever along that axis, if tiled."""
    if mask.all():
        return np.ones((mask.ndim, *mask.shape), bool)
    labels, count = _clusters(mask)
    return _join_across(labels, count, range(mask.ndim))[1].T[:, labels]


class PercolatingFraction(OfSample):
    """The share of a phase that is joined, through faces, to both ends of each axis.

    The phase is where the input `(batch, 1, *space)` exceeds `threshold`. The output is
    `(batch, axes)`, 0 for an empty phase, and has no gradient.

    >>> enn.PercolatingFraction()(torch.tensor([[[[1.0, 1.0], [0.0, 0.0]]]]))
    tensor([[0., 1.]])
    """

    def __init__(self, threshold: float = 0.5, mask: Tensor | None = None) -> None:
        super().__init__(mask)
        self.threshold = threshold

    @hooks.outside_graphs
    def forward(self, phase: Tensor, mask: Tensor | None = None) -> Tensor:
        phase = as_state(phase, type(self).__name__, 1)
        phase = within(phase, self._inside(phase, mask))
        if 0 < self.threshold < 1:  # else it is a grey level
            phase = as_fractions(phase, type(self).__name__)
        return WithoutGradient.apply(self._shares, phase)

    def _shares(self, phase: Tensor) -> Tensor:
        shares = np.zeros((len(phase), phase.ndim - 2))
        for share, mask in zip(shares, (phase[:, 0] > self.threshold).cpu().numpy(), strict=True):
            labels, count = _clusters(mask)
            sizes = np.bincount(labels.ravel(), minlength=count)
            for axis in range(mask.ndim):
                spans = _contacts(labels, np.arange(count), axis) == INLET | OUTLET
                share[axis] = sizes[spans].sum() / max(sizes[1:].sum(), 1)
        return torch.from_numpy(shares).to(phase)
