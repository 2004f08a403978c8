"""Random crops of the sections, to train on."""

from typing import NamedTuple

import torch
from torch import Tensor

from evoxels_nn.design.reconstruction.sections import Sections
from evoxels_nn.networks.denoiser import Denoiser

_SHARE_WITH_KNOWN = 0.2


class Batch(NamedTuple):
    labels: Tensor  # (batch, rows, columns)
    is_known: Tensor
    quantile: Tensor  # (batch,): places each crop's noise level, and covers 0 to 1 evenly
    kind: Tensor


def batch(sections: Sections, count: int, size: list[int], random: torch.Generator) -> Batch:
    kinds = [sections.lines(0)] if sections.is_isotropic else [[x] for x in sections.stacks]
    numbers = torch.arange(count, device="cpu")
    kind = (numbers + _draw(len(kinds), random)) % len(kinds)
    quantile = (numbers + torch.rand(count, generator=random, device="cpu")) / count
    labels = torch.stack([_crop(kinds[own], size, random) for own in kind.tolist()])
    known = torch.stack([_known_region(size, random) for _ in kind])
    return Batch(labels.long(), known, quantile, kind)


def _draw(count: int, random: torch.Generator) -> int:
    return int(torch.randint(count, (), generator=random, device="cpu"))


def size_for(sections: Sections, most: int) -> list[int]:
    stacks = sections.lines(0) if sections.is_isotropic else sections.stacks
    least = [min(stack.shape[dim] for stack in stacks) for dim in (1, 2)]
    return [min(most, n - n % Denoiser.stride) for n in least]


def _crop(stacks: list[Tensor], size: list[int], random: torch.Generator) -> Tensor:
    from torchvision.transforms.v2 import functional

    stack = stacks[_draw(len(stacks), random)]
    section = stack[_draw(len(stack), random)][None]
    # Flush with an edge more often than chance has it, or the middle would count the most.
    sizes = zip(section.shape[1:], size, strict=True)
    top, left = (min(max(_draw(n, random) - m // 2, 0), n - m) for n, m in sizes)
    part = functional.crop(section, top, left, *size)
    for flip in (functional.horizontal_flip, functional.vertical_flip):
        part = flip(part) if _draw(2, random) else part
    return part[0]


def _known_region(size: list[int], random: torch.Generator) -> Tensor:
    """Mostly nothing. Otherwise a band or a box, or all but that, as when a gap is filled."""
    region = torch.zeros(size, dtype=torch.bool, device="cpu")
    if torch.rand((), generator=random, device="cpu") < _SHARE_WITH_KNOWN:
        spans = [slice(a := _draw(n, random), a + 1 + _draw(n // 2, random)) for n in size]
        if (whole := _draw(3, random)) < 2:
            spans[whole] = slice(None)
        region[tuple(spans)] = True
        region = ~region if _draw(2, random) else region
    return region
