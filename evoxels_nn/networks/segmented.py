"""The cut from a grey field to a phase, with a gradient."""

import torch
from torch import Tensor, nn

from evoxels_nn.inputs import (
    as_state,
    broadcastable,
    check_range,
    describe,
    is_number,
    is_split,
    store,
)


class Segmented(nn.Module):
    """1 where x > level and 0 elsewhere, with the gradient of sigmoid((x − level)/width).

    Put it between a generator and a property layer, so that the loss sees the structure that would
    be made and grey values cannot meet the target. Input and output are
    `(batch, channels, *space)`, and each channel is cut on its own.

    Args:
        threshold: the level.
        fraction: in place of `threshold`, the share of the voxels that become 1, exact to one
            voxel: a number, or one per sample. The gradient keeps that share. A call may give
            another, as `layer(x, fraction=...)`.
        width: in the unit of x. Voxels within a few widths of the level get a gradient.

    >>> x = torch.rand(2, 1, 10, 10, requires_grad=True)
    >>> enn.Segmented(fraction=0.3)(x).sum((1, 2, 3)).tolist()
    [30.0, 30.0]
    """

    fraction: float | Tensor | None

    def __init__(
        self, threshold: float = 0.5, fraction: float | Tensor | None = None, width: float = 0.1
    ) -> None:
        super().__init__()
        for name, value, sign in (("threshold", threshold, None), ("width", width, "positive")):
            if not is_number(value):
                raise TypeError(f"{name} must be a number, got {value!r}.")
            check_range(name, value, sign)
        if fraction is not None and threshold != 0.5:
            raise ValueError("threshold and fraction both set the level. Give one of them.")
        _check_fraction(fraction)
        self.threshold = threshold
        store(self, "fraction", fraction)
        self.width = width

    def forward(self, x: Tensor, fraction: float | Tensor | None = None) -> Tensor:
        _check_fraction(fraction)
        fraction = self.fraction if fraction is None else fraction
        if not is_split(x):
            x = as_state(x, "Segmented", None)
        elif fraction is not None:
            raise TypeError("Segmented cannot rank the voxels of a split volume. Give a threshold.")
        if fraction is None:
            hard, soft = x > self.threshold, ((x - self.threshold) / self.width).sigmoid()
        else:
            hard, soft = self._at_fraction(x, fraction)
        return hard.to(x.dtype) + (soft - soft.detach())

    def _at_fraction(self, x: Tensor, fraction: float | Tensor) -> tuple[Tensor, Tensor]:
        rows = x.flatten(2).flatten(0, 1)
        shares = broadcastable("fraction", fraction, x, fields=False, dtype=torch.float64)
        shares = shares.reshape(-1, 1).expand(x.shape[:2]).reshape(-1, 1)
        amounts = (shares.detach() * rows.shape[1]).round()
        soft = soft_cut(rows / self.width, torch.ones_like(rows), amounts.to(rows.dtype))
        return highest(rows, amounts).view_as(x), soft.view_as(x)

    def extra_repr(self) -> str:
        level = "threshold" if self.fraction is None else "fraction"
        return f"{level}={describe(getattr(self, level))}, width={self.width}"


def _check_fraction(fraction: float | Tensor | None) -> None:
    if fraction is None:
        return
    if not (is_number(fraction) or isinstance(fraction, Tensor)):
        raise TypeError(f"fraction must be a number, or a tensor (batch,), got {fraction!r}.")
    if isinstance(fraction, Tensor) and fraction.requires_grad:
        raise ValueError("fraction counts voxels, and has no gradient. Pass fraction.detach().")
    for share in (fraction, 1 - fraction):
        check_range("fraction and 1 − fraction", share, "non-negative")


def highest(rows: Tensor, amounts: Tensor) -> Tensor:
    """True at so many of the highest values in each row. `amounts` is `(rows, 1)`."""
    order = rows.detach().argsort(1, descending=True)
    is_taken = torch.arange(rows.shape[1], device=rows.device) < amounts
    return torch.zeros_like(order, dtype=torch.bool).scatter(1, order, is_taken)


def soft_cut(field: Tensor, room: Tensor, amount: Tensor) -> Tensor:
    """room·sigmoid(field − level), at the level where that sums to `amount`."""
    with torch.no_grad():
        low, high = field.amin(1, keepdim=True) - 10, field.amax(1, keepdim=True) + 10
        for _ in range(22):
            level = (low + high) / 2
            too_much = (room * (field - level).sigmoid()).sum(1, keepdim=True) > amount
            low, high = torch.where(too_much, level, low), torch.where(too_much, high, level)
    # One Newton step, of zero length, gives the level its dependence on the field.
    share = (field - level).sigmoid()
    total = (room * share).sum(1, keepdim=True)
    slope = (room * share * (1 - share)).sum(1, keepdim=True).detach().clamp(min=1e-3)
    return room * (field - level - (total - total.detach()) / slope).sigmoid()
