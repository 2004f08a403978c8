"""Closeness to a reference image."""

from pathlib import Path

import torch
from torch import Tensor, nn

from evoxels_nn.backend.devices import on_host
from evoxels_nn.design.objectives import Match
from evoxels_nn.fields import VoxelFields
from evoxels_nn.grid.arithmetic import safe_divide
from evoxels_nn.inputs import as_count, remembers_arguments
from evoxels_nn.properties import TwoPointCorrelation

_CROPS = 256


class _SliceCorrelation(nn.Module):
    """The radial correlation coefficient within slices, over all their orientations."""

    def __init__(self, lags: int) -> None:
        super().__init__()
        self.lags = lags

    def covariance(self, slices: Tensor) -> Tensor:
        if min(slices.shape[-2:]) < 2 * self.lags:
            raise ValueError(f"{self.lags} lags need sides of {2 * self.lags} voxels. Lower lags.")
        return TwoPointCorrelation(radial=True, periodic=False)(slices)[:, : self.lags + 1]

    def forward(self, phase: Tensor) -> Tensor:
        x = phase - phase.mean(tuple(range(2, phase.ndim)), keepdim=True)
        stacks = [x] if x.ndim == 4 else [x[:, 0].movedim(dim, 1)[:, ::2] for dim in (1, 2, 3)]
        means = [
            self.covariance(stack.flatten(0, 1)[:, None]).unflatten(0, stack.shape[:2]).mean(1)
            for stack in stacks
        ]
        covariance = torch.stack(means).sum(0)
        return safe_divide(covariance[:, 1:], covariance[:, :1])


class Resemble(Match):
    """Keep the two-point statistics close to those of a `reference`, for which a 2D slice suffices.

    What is compared is (S₂(r) − f²)/(f − f²) within slices, so the fraction f may differ.

    Args:
        reference: a file, or a tensor `(1, 1, *space)`, at the design's voxel size.
        phase: the label or labels in it that correspond to label 1.
        lags: the distances to compare, from 1 voxel up.
        crop: the side of the random, flipped crops over which the reference is averaged.
        tolerance: the largest difference allowed, as a share of the largest value.
        weight: its share of the loss.

    >>> section = enn.synthetic.gaussian_field((48, 48)).tensor()
    >>> wish = enn.design.Resemble(section)
    """

    @remembers_arguments
    def __init__(
        self,
        reference: str | Path | Tensor,
        phase: int | list[int] | None = None,
        lags: int = 8,
        crop: int = 64,
        tolerance: float = 0.15,
        weight: float = 1.0,
    ) -> None:
        from torchvision.transforms import v2

        if isinstance(reference, Tensor):
            fields = VoxelFields(reference)
        else:
            fields = VoxelFields.load(reference)
        image = fields.tensor(phase=phase, device="cpu")
        if image.ndim < 4 or not 0 <= image.min() < image.max() <= 1:
            raise ValueError(
                "The reference must be a 2D or 3D image of 0 and 1. Choose its phase=."
            )
        slices = (image - image.mean()).reshape(-1, 1, *image.shape[-2:])
        side = min(as_count("crop", crop), *slices.shape[-2:])
        flips = v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()
        augment = v2.Compose([v2.RandomCrop(side), *flips])
        with torch.random.fork_rng(devices=[]), on_host():
            torch.default_generator.manual_seed(0)
            chosen = torch.randint(len(slices), (_CROPS,))
            crops = torch.stack([augment(slices[number]) for number in chosen])
        layer = _SliceCorrelation(as_count("lags", lags))
        covariance = layer.covariance(crops).mean(0)
        target = covariance[1:] / covariance[0]
        super().__init__(layer, target, None, tolerance, weight, name="two-point correlation")
