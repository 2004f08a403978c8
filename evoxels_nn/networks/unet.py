"""A U-Net for voxel fields."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from evoxels_nn.inputs import as_count, check_choice, refuse_split, remembers_arguments
from evoxels_nn.networks.pooling import block_means


class EdgeConv(nn.Module):
    """A convolution over 3 cells per axis, which wraps periodic axes and repeats other edges."""

    def __init__(self, inputs: int, outputs: int, periodic: list[bool]) -> None:
        super().__init__()
        self.periodic = periodic
        self.conv = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(periodic) - 1](inputs, outputs, 3)

    def forward(self, x: Tensor) -> Tensor:
        for dim, wraps in enumerate(self.periodic, 2):
            first, last = x.narrow(dim, 0, 1), x.narrow(dim, -1, 1)
            x = torch.cat([last, x, first] if wraps else [first, x, last], dim)
        return self.conv(x)


def _block(inputs: int, outputs: int, periodic: list[bool]) -> nn.Module:
    first, second = EdgeConv(inputs, outputs, periodic), EdgeConv(outputs, outputs, periodic)
    for layer in (first, second):
        nn.init.kaiming_normal_(layer.conv.weight)
    return nn.Sequential(first, nn.SiLU(), second, nn.SiLU())


class UNet(nn.Module):
    """Maps `(batch, inputs, *space)` to `(batch, outputs, *space)` for any lengths of `ndim` axes.

    It has no normalisation over space, so a network trained on crops applies to a whole volume.
    Its output starts at zero, so a surrogate starts as persistence, or as its solver.

    Args:
        inputs: the number of input channels.
        outputs: the number of output channels.
        ndim: the number of space axes.
        width: the channels at full resolution, which double at each level.
        levels: how many resolutions there are.
        periodic: whether the axes wrap around, for all or for each.

    >>> enn.networks.UNet(3, 1, ndim=2, width=4)(torch.rand(2, 3, 13, 16)).shape
    torch.Size([2, 1, 13, 16])
    """

    @remembers_arguments
    def __init__(
        self,
        inputs: int = 1,
        outputs: int = 1,
        ndim: int = 2,
        width: int = 16,
        levels: int = 3,
        periodic: bool | list[bool] = True,
    ) -> None:
        super().__init__()
        check_choice("ndim", ndim, (1, 2, 3))
        wraps = [periodic] * ndim if isinstance(periodic, bool) else list(periodic)
        if len(wraps) != ndim:
            raise ValueError(f"periodic has {len(wraps)} entries. Give one, or {ndim}.")
        self.inputs, self.ndim = inputs, ndim
        widths = [as_count("width", width) * 2**n for n in range(as_count("levels", levels))]
        self.down = nn.ModuleList(_block(a, b, wraps) for a, b in pairwise([inputs, *widths]))
        self.up = nn.ModuleList(_block(a + b, b, wraps) for a, b in pairwise(widths[::-1]))
        self.head = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[ndim - 1](width, outputs, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        refuse_split(x, type(self).__name__)
        if x.ndim != self.ndim + 2 or x.shape[1] != self.inputs:
            raise ValueError(
                f"This UNet expects (batch, {self.inputs}) and {self.ndim} space axes, got "
                f"{tuple(x.shape)}. Build it with inputs={x.shape[1]} and ndim={x.ndim - 2}."
            )
        skips: list[Tensor] = []
        for block in self.down:
            x = block(block_means(x, 2) if skips else x)
            skips.append(x)
        for block, skip in zip(self.up, skips[-2::-1], strict=True):
            x = block(torch.cat([functional.interpolate(x, skip.shape[2:]), skip], 1))
        return self.head(x)
