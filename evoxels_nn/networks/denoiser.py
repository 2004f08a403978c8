"""A denoiser for sections of a segmented material."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from evoxels_nn.inputs import as_count, remembers_arguments

_WAVES = 4  # that encode the noise level
_CONTEXT = 32


class Denoiser(nn.Module):
    """What the surroundings of each pixel say about its label: a logit to add to its own evidence.

    It is a small U-Net. The noise level and the kind of section scale and shift every layer.

    Args:
        labels: how many there are.
        kinds: the kinds of section, such as one per axis.
        width: the channels at full resolution.

    The inputs are `(batch, 2·labels, rows, columns)`, with a noisy and a certain channel per label,
    then the signal-to-noise ratio `(batch,)` and the kind `(batch,)`. Both sides must be multiples
    of `stride`. The output is `(batch, labels, rows, columns)`, and sums to 0 over the labels.

    >>> denoiser = enn.networks.Denoiser(labels=3)
    >>> denoiser(torch.randn(1, 6, 16, 24), torch.ones(1), torch.tensor([0])).shape
    torch.Size([1, 3, 16, 24])
    """

    stride = 8

    @remembers_arguments
    def __init__(self, labels: int = 2, kinds: int = 1, width: int = 16) -> None:
        super().__init__()
        widths = [as_count("width", width) * factor for factor in (1, 2, 2, 2)]
        self.level = nn.Linear(2 * _WAVES, _CONTEXT)
        self.kind = nn.Embedding(as_count("kinds", kinds), _CONTEXT)
        self.entry = nn.Conv2d(2 * as_count("labels", labels, least=2), width, 3, padding=1)
        self.before = nn.ModuleList(_Block(n) for n in widths)
        self.after = nn.ModuleList(_Block(n) for n in widths)
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2) for a, b in pairwise(widths))
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2) for a, b in pairwise(widths))
        self.exit = _Block(width, labels)

    def forward(self, x: Tensor, level: Tensor, kind: Tensor) -> Tensor:
        if x.ndim != 4 or x.shape[2] % self.stride or x.shape[3] % self.stride:
            raise ValueError(
                f"Denoiser expects (batch, channels, rows, columns) with sides that are multiples "
                f"of {self.stride}, got {tuple(x.shape)}. Pad or crop it."
            )
        harmonics = torch.arange(1, _WAVES + 1, dtype=x.dtype, device=x.device)
        angles = level.log()[:, None] * harmonics * (math.pi / 16)
        waves = torch.cat([angles.sin(), angles.cos()], 1)
        context = functional.silu(self.level(waves) + self.kind(kind))
        x, skips = self.entry(x.contiguous(memory_format=torch.channels_last)), []
        for depth, block in enumerate(self.before):
            x = self.down[depth - 1](x) if depth else x
            skips.append(x := block(x, context).add_(x))
        for depth in reversed(range(len(skips))):
            x = self.up[depth](x).add_(skips[depth]) if depth < len(self.up) else x
            x = self.after[depth](x, context).add_(x)
        logits = self.exit(x, context).contiguous()
        return logits - logits.mean(1, keepdim=True)


class _Block(nn.Module):
    def __init__(self, width: int, outputs: int | None = None) -> None:
        super().__init__()
        self.style = nn.Linear(_CONTEXT, 2 * width)
        self.mix = nn.Conv2d(width, outputs or width, 1 if outputs else 3, padding="same")

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        scale, shift = self.style(context)[..., None, None].chunk(2, 1)
        return self.mix(functional.silu((x * (1 + scale)).add_(shift)))
