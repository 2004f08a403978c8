"""How far the sections of a volume are from the real ones."""

import dataclasses
import warnings

import torch
from torch import Tensor

from evoxels_nn.design.reconstruction.sections import Sections
from evoxels_nn.errors import AccuracyWarning

_LAGS = (1, 2, 4, 8)
_PIXELS = 2**20  # of a volume, per axis
_UNLIKE = 0.3
_FEWEST_CHORDS = 3  # along each side, below which a volume may differ by chance


def sections_of(volume: Tensor, like: Sections) -> Sections:
    """One stack per axis, of a volume of indices."""
    stride = -(-volume.numel() // _PIXELS)
    stacks = [volume.movedim(axis, 0)[::stride].byte().cpu() for axis in range(3)]
    return dataclasses.replace(like, stacks=stacks)


def mismatch(made: Sections, given: Sections) -> float:
    """The relative error in how often two voxels differ, as a mean over axes and distances."""
    return (_differing(made) / _differing(given)).log().square().mean().sqrt().item()


def _differing(sections: Sections) -> Tensor:
    shares = [
        [[(x[..., lag:] != x[..., :-lag]).float().mean() for x in lines] for lag in _LAGS]
        for lines in map(sections.lines, range(3))
    ]
    floor = 5e-3  # layers have an axis along which none differ
    return torch.tensor(shares, device="cpu").mean(2) + floor


def warn_if_unlike(volume: Tensor, given: Sections) -> None:
    if min(volume.shape) < max(_FEWEST_CHORDS * given.longest_chord(), 4 * _LAGS[-1]):
        return
    if (error := mismatch(sections_of(volume, given), given)) > _UNLIKE:
        warnings.warn(
            f"The volume does not look like the sections: its correlations are off by {error:.0%}. "
            "Train for more steps or with another seed, or check that one volume can have them.",
            AccuracyWarning,
            stacklevel=3,
        )
