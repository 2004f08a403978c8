"""A conditional generator of periodic volumes."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from evoxels_nn.inputs import remembers_arguments
from evoxels_nn.networks.unet import EdgeConv


class ConditionalGenerator(nn.Module):
    """Maps a latent `(batch, latent_channels, *space / 2)` and targets `(batch, n)` to a level-set
    field `(batch, 1, *space)`, which is high in the designed phase.

    It is fully convolutional, so a larger latent gives a larger volume. The targets scale and shift
    every layer's channels.

    Args:
        ranges: the `[low, high]` of each target, with which the targets are normalised.
        latent_channels: the channels of the white-noise latent.
        width: the hidden channels.
        depth: the number of residual layers.
        ndim: the number of space axes.

    >>> generator = enn.networks.ConditionalGenerator([[0.3, 0.6], [1.5, 3.0]])
    >>> generator(torch.randn(1, 4, 8, 8, 8), torch.tensor([[0.4, 2.0]])).shape
    torch.Size([1, 1, 16, 16, 16])
    """

    ranges: Tensor

    @remembers_arguments
    def __init__(
        self,
        ranges: list[list[float]],
        latent_channels: int = 4,
        width: int = 16,
        depth: int = 4,
        ndim: int = 3,
    ) -> None:
        super().__init__()
        if not all(len(pair) == 2 and pair[0] < pair[1] for pair in ranges):
            raise ValueError(f"ranges must hold one [low, high] per target, got {ranges!r}.")
        self.register_buffer("ranges", torch.tensor(ranges, dtype=torch.get_default_dtype()))
        periodic = [True] * ndim
        self.entry = EdgeConv(latent_channels, width, periodic)
        self.layers = nn.ModuleList(EdgeConv(width, width, periodic) for _ in range(depth))
        self.exit = EdgeConv(width, 1, periodic)
        self.styles = nn.Sequential(
            nn.Linear(len(ranges), 64), nn.SiLU(), nn.Linear(64, 2 * width * (depth + 1))
        )

    def forward(self, latent: Tensor, targets: Tensor) -> Tensor:
        if targets.shape != (len(latent), len(self.ranges)):
            raise ValueError(
                f"The generator expects targets of shape ({len(latent)}, {len(self.ranges)}), got "
                f"{tuple(targets.shape)}. Give ranges= the fraction's and each sampled target's."
            )
        low, high = self.ranges.unbind(1)
        styles = self.styles(2 * (2 * targets - low - high) / (high - low))
        styles = styles.view(len(latent), len(self.layers) + 1, 2, -1, *[1] * (latent.ndim - 2))
        x = self.entry(latent)
        for index, layer in enumerate(self.layers):
            x = x + layer(functional.silu(x * (1 + styles[:, index, 0]) + styles[:, index, 1]))
        coarse = self.exit(x * (1 + styles[:, -1, 0]) + styles[:, -1, 1])
        for dim in range(2, coarse.ndim):  # linear interpolation that wraps around
            halves = [0.75 * coarse + 0.25 * coarse.roll(shift, dim) for shift in (1, -1)]
            coarse = torch.stack(halves, dim + 1).flatten(dim, dim + 1)
        return coarse
