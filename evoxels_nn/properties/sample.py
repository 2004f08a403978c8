"""What a property measures: a sample, which may not fill its box, or may be split over ranks."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.backend.devices import HostCheck, can_read, is_capturing
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import SplitCall
from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.grid import Grid
from evoxels_nn.grid.boundaries import Walls
from evoxels_nn.grid.domain import Domain
from evoxels_nn.inputs import as_state, is_split

Result = TypeVar("Result")
_TAPER = 0.1  # by which a cross-section may differ from the mean one
_OVERSHOOT = 0.25  # a phase field leaves [0, 1] by less


class Sample(Domain):
    """`inside` is 1 or 0, as `(batch or 1, 1, *space)`, or None if the sample fills its box."""

    def __init__(self, inside: Tensor | None = None, partition: Partition = WHOLE) -> None:
        self.inside = inside
        self.partition = partition

    def within(self, x: Tensor) -> Tensor:
        return x if self.inside is None else torch.where(self.inside > 0, x, 0.0)

    def rest(self, phase: Tensor) -> Tensor:
        return (1 if self.inside is None else self.inside) - phase

    def filled(self) -> Tensor | float:
        """The share of the box, `(batch or 1,)`."""
        return 1.0 if self.inside is None else self.mean(self.inside).flatten()

    def average(self, density: Tensor) -> Tensor:
        """Per volume of the sample, `(batch,)`."""
        return self.partition.mean(density.flatten(1).mean(1)) / self.filled()

    def grid(self, like: Tensor, spacing: tuple[float, ...], walls: tuple[Walls, ...]) -> Grid:
        return Grid.like(like, spacing, walls, self.partition)

    def is_prism(self, axis: int) -> bool:
        """Whether it has about one cross-section from end to end."""
        if self.inside is None:
            return True
        areas = self.inside.movedim(2 + axis, 1).flatten(2).mean(2)
        areas = self.partition.mean(areas) if axis else areas
        usual = self.partition.mean(areas.mean(1, keepdim=True))
        return not self.any((areas / usual - 1).abs() > _TAPER)

    def check_prism(self, axis: int) -> None:
        if not self.is_prism(axis):
            raise ValueError(
                f"The mask's cross-section changes along axis {axis}, so the sample's shape would "
                "pass for tortuosity. Use the axis of a core, or crop to a box inside the sample."
            )

    def as_fractions(self, phases: Tensor, owner: str) -> Tensor:
        """Hands them on, with a warning if they are labels or grey values."""
        if not phases.numel() or is_capturing(phases):
            return phases
        low, high = torch.aminmax(phases.detach())
        extremes = torch.stack([self.partition.min(low), self.partition.max(high)])
        return _FRACTIONS.before(phases, extremes, note=owner)


def _warn_unless_fractions(summary: list[float], note: str) -> None:
    low, high = summary
    if low < -_OVERSHOOT or high > 1 + _OVERSHOOT:
        warn_of_inaccuracy(
            f"{note} expects fractions in [0, 1], and got values from {low:g} to {high:g}. Choose "
            "a phase first, with fields.tensor(phase=label) or (image == label).float()."
        )


_FRACTIONS = HostCheck("fractions", _warn_unless_fractions)


class OfSample(nn.Module):
    """A layer whose `mask`, given here or per call, is nonzero inside the sample.

    Results are then per volume of the sample, and its rim is a closed wall and no surface.
    """

    _channels: int | None = 1  # of the input; None allows any number

    def __init__(self, mask: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("mask", None if mask is None else torch.as_tensor(mask) != 0)

    def _by_slabs(
        self, measure: Callable[[Tensor, Sample], Result], x: Tensor, mask: Tensor | None
    ) -> Result:
        """`measure(x, sample)`, whether or not `x` is split."""
        if is_split(x):
            return self._on_slabs(measure, x, self._mask(mask))
        return measure(*self._sampled(x, mask))

    @hooks.outside_graphs
    def _on_slabs(self, measure: Callable[..., Any], x: Tensor, mask: Tensor | None) -> Any:
        if mask is not None and mask.ndim == x.ndim - 2:
            mask = mask.unsqueeze(0).unsqueeze(0)
        call = SplitCall(self, x, mask, deep=False)
        with call.entered() as (slab, mask):
            result = measure(*self._sampled(slab, mask, call.partition))
            return call.result(result) if isinstance(result, Tensor) else result.of_split(call)

    def _mask(self, given: Tensor | None) -> Tensor | None:
        return getattr(self, "mask", None) if given is None else torch.as_tensor(given)

    def _sampled(
        self, x: Tensor, mask: Tensor | None, partition: Partition = WHOLE
    ) -> tuple[Tensor, Sample]:
        """The checked input, which is now 0 outside the sample, and that sample."""
        name = type(self).__name__
        x = as_state(x, name, self._channels)
        if (mask := self._mask(mask)) is None:
            return x, Sample(None, partition)
        space = x.shape[2:]
        if is_split(mask) or mask.shape not in (space, (1, 1, *space), (len(x), 1, *space)):
            raise ValueError(
                f"The mask of {name} has the shape {tuple(mask.shape)}, and the input "
                f"{tuple(x.shape)}. Give it as (*space) or (batch, 1, *space), and split it "
                "only like the input."
            )
        inside = (mask != 0).to(x).reshape(-1, 1, *space)
        if can_read(inside) and not partition.any(inside.flatten(1).any(1)).all():
            raise ValueError(f"The mask of {name} is empty. Make it nonzero inside the sample.")
        sample = Sample(inside, partition)
        return sample.within(x), sample
