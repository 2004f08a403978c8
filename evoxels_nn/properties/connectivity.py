"""Which voxels are joined through faces, found exactly on the host."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from evoxels_nn.backend import hooks
from evoxels_nn.backend.batching import WithoutGradient
from evoxels_nn.backend.kernels import clusters
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.grid.domain import Domain
from evoxels_nn.properties.sample import OfSample, Sample

INLET, OUTLET = 1, 2
_SEAM = -1  # in place of an axis, for a link between two slabs
_NO_LINKS = np.zeros((0, 3), np.int64)


class Clusters:
    """The clusters of a mask, or of this rank's slab of it, with the axes in `periodic` joined.

    Each slab is labelled on its own. The ranks share only the pairs of labels that touch.
    """

    def __init__(
        self, mask: np.ndarray, periodic: Sequence[int] = (), partition: Partition = WHOLE
    ) -> None:
        self.labels, count = clusters.label(mask)  # from 1, with 0 for the rest
        self.count, self._partition = count + 1, partition
        counts = partition.listed(self.count)
        self._first = sum(counts[: partition.place])  # among all ranks' labels
        axes = sorted({*periodic, *[0] * partition.is_split})
        links = [self._links(axis, axis in periodic) for axis in axes]
        root, self._winds = _join(partition.joined(np.concatenate([_NO_LINKS, *links])), mask.ndim)
        own = [(n - self._first, r) for n, r in root.items() if 0 <= n - self._first < self.count]
        self._linked, self._roots = np.array(own, int).reshape(-1, 2).T

    def _links(self, axis: int, wraps: bool) -> np.ndarray:
        """Rows of a label in the last layer, the label beyond it, and the axis that is wrapped."""
        ends = [self.labels.take([end], axis).astype(np.int64) for end in (0, -1)]
        first, last = (np.where(end > 0, end + self._first, 0) for end in ends)
        beyond = self._partition.plane_from_next(torch.from_numpy(first), axis).numpy()
        is_end = self._partition.holds_end(axis, 1)
        pairs = np.stack([last.ravel(), beyond.ravel()], 1)
        pairs = np.unique(pairs[pairs.all(1) & (wraps or not is_end)], axis=0)
        return np.column_stack([pairs, np.full(len(pairs), axis if is_end else _SEAM)])

    def ends(self, axis: int) -> np.ndarray:
        """For each label, the flags of the ends of `axis` that its cluster touches."""
        flags = np.zeros(self.count, np.uint8)
        for side, flag in enumerate((INLET, OUTLET)):
            if self._partition.holds_end(axis, side):
                flags[self.labels.take(-side, axis)] |= flag
        shared = np.zeros(len(self._winds), np.uint8)
        np.bitwise_or.at(shared, self._roots, flags[self._linked])
        shared = np.bitwise_or.reduce(self._partition.joined(shared[None]))
        flags[self._linked], flags[0] = shared[self._roots], 0
        return flags

    def winds(self) -> np.ndarray:
        """`(axis, label)`: whether the cluster runs on for ever along that axis, if tiled."""
        found = np.zeros((self.count, self.labels.ndim), bool)
        found[self._linked] = self._winds[self._roots]
        return found.T


def _join(rows: np.ndarray, ndim: int) -> tuple[dict[int, int], np.ndarray]:
    """The group of each linked label, and whether each group winds around each axis."""
    links, steps = defaultdict(list), np.eye(ndim + 1, ndim, dtype=int)  # the last is a seam's
    for high, low, axis in rows.tolist():
        links[high].append((low, steps[axis]))
        links[low].append((high, -steps[axis]))
    group: dict[int, int] = {}
    tile: dict[int, np.ndarray] = {}  # in which copy of the box each label was first reached
    winds: list[np.ndarray] = []
    for first in links:
        if first in tile:
            continue
        tile[first], group[first], pending = steps[_SEAM], len(winds), [first]
        winds.append(np.zeros(ndim, bool))
        while pending:
            here = pending.pop()
            for there, step in links[here]:
                if there in tile:
                    winds[-1] |= tile[here] + step != tile[there]
                else:
                    tile[there], group[there] = tile[here] + step, group[first]
                    pending.append(there)
    return group, np.array(winds, bool).reshape(-1, ndim)


def contacts(
    mask: np.ndarray, periodic_sides: bool, axis: int = 0, partition: Partition = WHOLE
) -> np.ndarray:
    """For each voxel, the flags of the ends of `axis` that its cluster touches."""
    if partition.agree(bool(mask.all())):
        return np.full(mask.shape, INLET | OUTLET, np.uint8)
    sides = [other for other in range(mask.ndim) if periodic_sides and other != axis]
    found = Clusters(mask, sides, partition)
    return clusters.look_up(found.ends(axis), found.labels)


def spanning(mask: np.ndarray, axis: int, partition: Partition = WHOLE) -> np.ndarray:
    """The voxels whose cluster touches both ends of `axis`."""
    return contacts(mask, False, axis, partition) == INLET | OUTLET


def is_spanned(mask: np.ndarray, axis: int) -> bool:
    return bool((Clusters(mask).ends(axis) == INLET | OUTLET).any())


def spanning_each(mask: np.ndarray) -> np.ndarray:
    """Likewise for all axes: `(axis, *space)`."""
    found = Clusters(mask)
    spans = [found.ends(axis) == INLET | OUTLET for axis in range(mask.ndim)]
    return np.stack([clusters.look_up(flags, found.labels) for flags in spans])


def winding(mask: np.ndarray, partition: Partition = WHOLE) -> np.ndarray:
    """`(axis, *space)`: whether a voxel's cluster runs on for ever along that axis, if tiled."""
    if partition.agree(bool(mask.all())):
        return np.ones((mask.ndim, *mask.shape), bool)
    found = Clusters(mask, range(mask.ndim), partition)
    return np.stack([clusters.look_up(flags, found.labels) for flags in found.winds()])


def contacts_each(masks: np.ndarray, domain: Domain, axis: int, periodic: bool) -> np.ndarray:
    """`contacts` for each of `(batch, *space)`, as `(batch, 1, *space)`."""
    reached = [contacts(mask, periodic, axis, domain.partition) for mask in masks]
    return np.array(reached, np.uint8).reshape(masks.shape)[:, None]


def winding_each(masks: np.ndarray, domain: Domain) -> np.ndarray:
    """`winding` for each of `(batch, *space)`."""
    found = [winding(mask, domain.partition) for mask in masks]
    return np.array(found, bool).reshape(len(masks), masks.ndim - 1, *masks.shape[1:])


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
        return self._by_slabs(self._measure, phase, mask)

    def _measure(self, phase: Tensor, sample: Sample) -> Tensor:
        if 0 < self.threshold < 1:  # else it is a grey level
            phase = sample.as_fractions(phase, type(self).__name__)
        return WithoutGradient.apply(partial(self._shares, sample.partition), phase)

    def _shares(self, partition: Partition, phase: Tensor) -> Tensor:
        counts = np.zeros((len(phase), phase.ndim - 1))  # per axis, and then of the whole phase
        for row, mask in zip(counts, (phase[:, 0] > self.threshold).cpu().numpy(), strict=True):
            found = Clusters(mask, (), partition)
            sizes = np.bincount(found.labels.ravel(), minlength=found.count)
            row[:-1] = [sizes[found.ends(a) == INLET | OUTLET].sum() for a in range(mask.ndim)]
            row[-1] = sizes[1:].sum()
        total = partition.sum(torch.from_numpy(counts))
        return (total[:, :-1] / total[:, -1:].clamp(min=1)).to(phase)
