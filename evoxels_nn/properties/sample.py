"""The `mask` of a sample that does not fill its box, such as a cylindrical core."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from evoxels_nn.backend.devices import can_read
from evoxels_nn.distributed.partition import WHOLE, Partition
from evoxels_nn.distributed.split_call import on_slabs
from evoxels_nn.inputs import is_split

_TAPER = 0.1  # by which a cross-section may differ from the mean one


class OfSample(nn.Module):
    """A layer whose `mask`, given here or per call, is nonzero inside the sample.

    Results are then per volume of the sample, and its rim is a closed wall and no surface.
    """

    def __init__(self, mask: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("mask", None if mask is None else torch.as_tensor(mask) != 0)

    def _by_slabs(self, measure: Callable[..., Tensor], x: Tensor, given: Tensor | None) -> Tensor:
        """`measure(x, mask, partition)`, whether or not `x` is split."""
        if not is_split(x):
            return measure(x, given, WHOLE)
        return on_slabs(measure, x, self._mask_like(x, given), deep=False)

    def _mask(self, given: Tensor | None) -> Tensor | None:
        return getattr(self, "mask", None) if given is None else torch.as_tensor(given)

    def _mask_like(self, x: Tensor, given: Tensor | None) -> Tensor | None:
        mask = self._mask(given)
        return mask if mask is None or mask.ndim != x.ndim - 2 else mask.unsqueeze(0).unsqueeze(0)

    def _inside(
        self, like: Tensor, given: Tensor | None, partition: Partition = WHOLE
    ) -> Tensor | None:
        """1 or 0, as `(batch or 1, 1, *space)`."""
        if (mask := self._mask(given)) is None:
            return None
        space, name = like.shape[2:], type(self).__name__
        if is_split(mask) or mask.shape not in (space, (1, 1, *space), (len(like), 1, *space)):
            raise ValueError(
                f"The mask of {name} has the shape {tuple(mask.shape)}, and the input "
                f"{tuple(like.shape)}. Give it as (*space) or (batch, 1, *space), and split it "
                "only like the input."
            )
        inside = (mask != 0).to(like).reshape(-1, 1, *space)
        if can_read(inside) and not partition.any(inside.flatten(1).any(1)).all():
            raise ValueError(f"The mask of {name} is empty. Make it nonzero inside the sample.")
        return inside


def within(x: Tensor, inside: Tensor | None) -> Tensor:
    return x if inside is None else torch.where(inside > 0, x, 0.0)


def filled(inside: Tensor | None, partition: Partition = WHOLE) -> Tensor | float:
    """The share of the box, `(batch or 1,)`."""
    return 1.0 if inside is None else partition.mean(inside.flatten(1).mean(1))


def per_sample(density: Tensor, inside: Tensor | None, partition: Partition = WHOLE) -> Tensor:
    return partition.mean(density.flatten(1).mean(1)) / filled(inside, partition)


def is_prism(inside: Tensor, axis: int, partition: Partition = WHOLE) -> bool:
    """Whether the sample has about one cross-section from end to end."""
    areas = inside.movedim(2 + axis, 1).flatten(2).mean(2)
    areas = partition.mean(areas) if axis else areas
    usual = partition.mean(areas.mean(1, keepdim=True))
    return partition.agree(bool(((areas / usual - 1).abs() <= _TAPER).all()))


def check_prism(inside: Tensor | None, axis: int, partition: Partition = WHOLE) -> None:
    if inside is not None and not is_prism(inside, axis, partition):
        raise ValueError(
            f"The mask's cross-section changes along axis {axis}, so the sample's shape would "
            "pass for tortuosity. Use the axis of a core, or crop to a box inside the sample."
        )
