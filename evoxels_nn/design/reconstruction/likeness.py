"""How far the sections of a volume are from the real ones."""

import dataclasses
import math
from collections.abc import Iterator
from itertools import combinations

import torch
from torch import Tensor

from evoxels_nn.design.reconstruction.sections import Sections
from evoxels_nn.errors import warn_of_inaccuracy

_LAGS = (1, 2, 4, 8)
_PIXELS = 2**20  # of a volume, per axis
_UNLIKE, _OFF = 0.3, 0.1  # for the correlations as a whole, and for a single chord
_RARE = 0.05
_FEWEST_CHORDS = 3  # along each side, below which a volume may differ by chance


def sections_of(volume: Tensor, like: Sections) -> Sections:
    """One stack per axis, of a volume of indices."""
    stride = -(-volume.numel() // _PIXELS)
    stacks = [volume.movedim(axis, 0)[::stride].byte().cpu() for axis in range(3)]
    return dataclasses.replace(like, stacks=stacks)


def mismatch(made: Sections, given: Sections) -> float:
    """The relative error in how often two voxels differ, as a mean over axes and distances."""
    return (_differing(made) / _differing(given)).log().square().mean().sqrt().item()


def anisotropy(sections: Sections) -> Tensor:
    """The logarithm of the chords along each axis, less its mean."""
    lengths = -_differing(sections)[:, 0].log()
    return lengths - lengths.mean()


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
    made = sections_of(volume, given)
    misses = [*_missed_chords(made, given, volume.numel()), *_missed_contacts(made, given)]
    if (error := mismatch(made, given)) > _UNLIKE:
        misses = [f"its correlations are off by {error:.0%}"]
    if misses:
        warn_of_inaccuracy(
            f"The volume does not look like the sections: {'; '.join(misses[:4])}. Train for more "
            "steps or with another seed, or give more sections, and check that they agree."
        )


def _missed_chords(made: Sections, given: Sections, voxels: int) -> Iterator[str]:
    """Those that differ by more than the few features of the volume or the sections explain."""
    pixels = sum(stack.numel() for stack in given.stacks)
    for index, fraction in enumerate(given.fractions().tolist()):
        chords = [given.chord(index, axis) for axis in range(3)]
        size = math.prod(chords)
        features = fraction * min(voxels / size, pixels / size ** (2 / 3))
        for axis, chord in enumerate(chords) if features else ():
            error = made.chord(index, axis) / chord - 1
            if abs(error) > max(_OFF, features**-0.5):
                name = f"the chords of label {given.labels[index]} along axis {axis}"
                yield f"{name} are off by {error:+.0%}"


def _missed_contacts(made: Sections, given: Sections) -> Iterator[str]:
    """Of the pairs of labels that have a fair share of all interfaces."""
    (found, _), (wanted, count) = _contacts(made), _contacts(given)
    for a, b in combinations(range(len(given.labels)), 2) if len(given.labels) > 2 else ():
        if (share := wanted[a, b].item()) < _RARE:
            continue
        features = share * count / given.typical_chord()
        if abs(error := found[a, b].item() / share - 1) > max(2 * _OFF, 2 * features**-0.5):
            pair = f"{given.labels[a]} and {given.labels[b]}"
            yield f"the share of the contacts between {pair} is off by {error:+.0%}"


def _contacts(sections: Sections) -> tuple[Tensor, int]:
    """The share of each pair `(lower, higher)` among unlike neighbours, and their number."""
    n = len(sections.labels)
    lines = [x for axis in range(3) for x in sections.lines(axis)]
    pairs = [(n * x[..., 1:] + x[..., :-1]).flatten().bincount(minlength=n * n) for x in lines]
    counts = torch.stack(pairs).sum(0).view(n, n)
    counts = (counts + counts.T).triu(1)
    repeats = 3 if sections.is_isotropic else 1  # of the same lines, for each axis
    return counts / counts.sum().clamp(min=1), int(counts.sum()) // repeats
