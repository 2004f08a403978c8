"""Seeded, periodic test structures. Each is a `VoxelFields` with the field "image".

Lengths count in voxels.

>>> fields = enn.synthetic.gaussian_field((32, 32), fraction=0.25, seed=1)
>>> float(fields.tensor(phase=1).mean())
0.25
"""

import math
from collections.abc import Sequence

import numpy as np

from evoxels_nn.fields.container import VoxelFields
from evoxels_nn.inputs import as_count, check_range

__all__ = ["gaussian_field", "noise", "spheres", "voronoi"]


def _checked(shape: Sequence[int], fraction: float = 0.5) -> tuple[int, ...]:
    if not 1 <= len(shape) <= 3:
        raise ValueError(f"shape must have 1, 2 or 3 lengths, got {shape!r}.")
    if not 0 <= fraction <= 1:
        raise ValueError(f"fraction must lie between 0 and 1, got {fraction}.")
    return tuple(as_count("Each length in shape", n) for n in shape)


def noise(
    shape: Sequence[int], mean: float = 0.5, amplitude: float = 0.05, seed: int = 0
) -> VoxelFields:
    """Uniform noise within `mean` ± `amplitude`: the usual start of spinodal decomposition.

    >>> enn.synthetic.noise((8, 8), mean=0.4).tensor().shape
    torch.Size([1, 1, 8, 8])
    """
    values = np.random.default_rng(seed).random(_checked(shape), dtype=np.float32)
    return VoxelFields(mean + amplitude * (2 * values - 1))


def gaussian_field(
    shape: Sequence[int], fraction: float = 0.5, length: float = 4.0, seed: int = 0
) -> VoxelFields:
    """White noise, blurred by a Gaussian of width `length` and cut so that `fraction` is 1.

    >>> float(enn.synthetic.gaussian_field((20, 20), fraction=0.75, length=2).tensor().mean())
    0.75
    """
    from scipy.ndimage import gaussian_filter

    check_range("length", length, "non-negative")
    white = np.random.default_rng(seed).standard_normal(_checked(shape, fraction))
    order = np.argsort(gaussian_filter(white, length, mode="wrap"), axis=None)
    image = np.zeros(white.shape, np.uint8)
    image.flat[order[: round(fraction * white.size)]] = 1
    return VoxelFields(image)


def spheres(
    shape: Sequence[int], fraction: float = 0.3, radius: float = 6.0, seed: int = 0
) -> VoxelFields:
    """Overlapping spheres of label 1, added at random until they cover at least `fraction`.

    >>> bool(enn.synthetic.spheres((32, 32), fraction=0.3, radius=4).tensor().mean() >= 0.3)
    True
    """
    check_range("radius", radius, "positive")
    image, random = np.zeros(_checked(shape, fraction), np.uint8), np.random.default_rng(seed)
    reach = math.floor(radius)
    offsets = np.argwhere(np.ones((2 * reach + 1,) * image.ndim)) - reach
    ball = offsets[(offsets**2).sum(1) <= radius**2]
    covered = 0
    while covered < fraction * image.size:
        centre = random.integers(image.shape)
        cells = np.unique(np.ravel_multi_index((ball + centre).T, image.shape, mode="wrap"))
        covered += len(cells) - int(image.flat[cells].sum())
        image.flat[cells] = 1
    return VoxelFields(image)


def voronoi(shape: Sequence[int], grains: int = 20, seed: int = 0) -> VoxelFields:
    """Grains labelled 0 to `grains` − 1, each the voxels nearest to one random centre.

    >>> enn.synthetic.voronoi((32, 32), grains=3).tensor().unique().tolist()
    [0.0, 1.0, 2.0]
    """
    from scipy.spatial import KDTree

    shape = _checked(shape)
    if as_count("grains", grains) > math.prod(shape):
        raise ValueError(f"{grains} grains do not fit in the shape {shape}. Ask for fewer.")
    chosen = np.random.default_rng(seed).choice(math.prod(shape), grains, replace=False)
    tree = KDTree(np.column_stack(np.unravel_index(chosen, shape)), boxsize=shape)
    labels = tree.query(np.indices(shape).reshape(len(shape), -1).T)[1]
    return VoxelFields(labels.reshape(shape).astype(np.min_scalar_type(grains - 1)))
