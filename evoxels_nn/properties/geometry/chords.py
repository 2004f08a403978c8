"""The lengths of straight runs through a phase."""

import torch
from torch import Tensor
from torch.nn import functional

from evoxels_nn.backend import hooks
from evoxels_nn.backend.precision import exact_matmul
from evoxels_nn.grid.arithmetic import safe_divide, total
from evoxels_nn.inputs import Spacing, as_axis, as_spacing, per_axis
from evoxels_nn.properties.sample import OfSample


class ChordLengths(OfSample):
    """The mean chord 2⟨φ⟩/⟨|∂φ/∂x|⟩, along `axis`, or along all axes if that is None.

    The input is `(batch, 1, *space)`, and the output `(batch,)`.
    It counts crossings, so the chords that the box cuts do not shorten it. It is 0 for an empty
    phase, and inf if no line leaves the phase. `distribution` gives the share of each length.

    >>> stripes = (torch.arange(25) % 6 < 2).float().expand(1, 1, 4, 25)
    >>> enn.ChordLengths(axis=1).distribution(stripes)[1][0, :3]
    tensor([0., 1., 0.])
    """

    def __init__(
        self, axis: int | None = 0, spacing: Spacing = 1.0, mask: Tensor | None = None
    ) -> None:
        super().__init__(mask)
        self.axis, self.spacing = axis, as_spacing(spacing)

    def _prepare(
        self, phase: Tensor, mask: Tensor | None
    ) -> tuple[Tensor, Tensor, dict[int, float]]:
        """The phase, the sample, and the spacing along each of the chosen dimensions."""
        phase, sample = self._sampled(phase, mask)
        phase = sample.as_fractions(phase, "ChordLengths")
        ndim = phase.ndim - 2
        axes = range(ndim) if self.axis is None else [as_axis(self.axis, ndim)]
        spacing = {2 + axis: per_axis(self.spacing, ndim)[axis] for axis in axes}
        inside = torch.ones_like(phase[:1]) if sample.inside is None else sample.inside
        return phase, inside, spacing

    def forward(self, phase: Tensor, mask: Tensor | None = None) -> Tensor:
        phase, inside, spacing = self._prepare(phase, mask)
        crossings, lengths = [], []
        for dim, h in spacing.items():
            links = torch.mul(*_ends(inside, dim, 1))
            crossings.append((phase.diff(dim=dim).abs() * links).flatten(1).sum(1))
            lengths.append(h * links.flatten(1).sum(1))
        fraction = phase.flatten(1).mean(1) / inside.flatten(1).mean(1)
        count = total(crossings)
        mean = safe_divide(2 * fraction * total(lengths), count)
        return torch.where((count == 0) & (fraction > 0), torch.inf, mean)

    @hooks.outside_graphs
    def distribution(self, phase: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The lengths `(n,)`, in steps of the largest spacing, and their shares `(batch, n)`.

        It counts whole chords, each divided by the number of places at which the box has room for
        it. So long ones are not missed for being cut more often.
        """
        phase, inside, spacing = self._prepare(phase, mask)
        step = max(spacing.values())
        bins = max(round(phase.shape[dim] * h / step) for dim, h in spacing.items())
        counts = phase.new_zeros(len(phase), bins)
        for dim, h in spacing.items():
            found = _whole_chords(*(x.movedim(dim, -1).flatten(1, -2) for x in (phase, inside)))
            places = (torch.arange(1, found.shape[1] + 1, device=phase.device) * h / step).round()
            counts = counts.index_add(1, places.clamp(1, bins).long() - 1, found * (step / h))
        lengths = step * torch.arange(1, bins + 1, dtype=phase.dtype, device=phase.device)
        return lengths, safe_divide(counts, counts.sum(1, keepdim=True))

    def extra_repr(self) -> str:
        return f"axis={self.axis}, spacing={self.spacing}"


def _ends(x: Tensor, dim: int, distance: int) -> tuple[Tensor, Tensor]:
    count = x.shape[dim] - distance
    return x.narrow(dim, 0, count), x.narrow(dim, distance, count)


def _whole_chords(phase: Tensor, inside: Tensor) -> Tensor:
    """For `(batch, lines, n)`: how often each length from 1 on occurs, per place."""
    n, lines = phase.shape[2], inside.shape[1]
    stretches = functional.pad(inside[:, :1] if inside.all() else inside, (1, 1))
    # A stretch of the sample with m voxels has m − r − 1 places for a chord of r.
    sizes = torch.arange(1, n + 3, dtype=phase.dtype, device=phase.device)
    places = (sizes[:, None] - sizes[:n] - 1).clamp(min=0)
    room = exact_matmul(_runs(1 - stretches, stretches), places)
    return safe_divide(_runs(inside - phase, phase), room * (lines / stretches.shape[1]))


def _runs(rest: Tensor, phase: Tensor) -> Tensor:
    """Σ rest·φ·φ·…·φ·rest for each number of factors φ. Runs are dropped as they end."""
    batch, lines, n = phase.shape
    found, keeps_all = phase.new_zeros(batch, n), torch.is_grad_enabled() and phase.requires_grad
    weight = functional.pad(rest[..., :-1], (1, 0)).flatten()
    place = ((weight * phase.flatten() != 0) | keeps_all).nonzero()[:, 0]
    weight, phase, rest = weight[place], phase.flatten(), rest.flatten()
    for length in range(n - 2):
        weight = weight * phase[place]
        goes_on = (place % n < n - 1) & ((weight != 0) | keeps_all)
        weight, place = weight[goes_on], place[goes_on] + 1
        if not len(place):
            break
        ended = (weight * rest[place]).double()  # index_add sums one by one
        found[:, length] = ended.new_zeros(batch).index_add(0, place // (lines * n), ended)
    return found
