"""Sets `excess` of a permeability against the error that finer grids show for the same voxels.

python -m recipes.narrow_pores
"""

import warnings

import numpy as np
import torch
from scipy import ndimage

import evoxels_nn as enn

CORNER_ORDER = 1.089  # of the error in K, from the singularity at a solid's edge


def blobs(random, shape):
    smooth = ndimage.gaussian_filter(random.standard_normal(shape), random.uniform(1, 4))
    return smooth < np.quantile(smooth, random.uniform(0.55, 0.9))


def blocks(random, shape):
    pores = np.ones(shape, bool)
    for _ in range(random.integers(1, 7)):
        corner, sizes = random.integers(0, shape), random.integers(1, np.array(shape) // 2)
        pores[tuple(map(slice, corner, corner + sizes))] = False
    return pores


def sieve(random, shape):
    """A plate across the flow, with one opening."""
    pores, first = np.ones(shape, bool), shape[0] // 3
    plate = slice(first, first + random.integers(1, 5))
    sizes = random.integers(2, 3 * np.array(shape[1:]) // 4)
    corner = random.integers(0, shape[1:] - sizes + 1)
    pores[plate] = False
    pores[(plate, *map(slice, corner, corner + sizes))] = True
    return pores


def grains(random, shape):
    centres = np.ones(shape, bool)
    centres[tuple(random.integers(0, shape, (random.integers(2, 7), len(shape))).T)] = False
    return ndimage.distance_transform_edt(centres) > random.uniform(0.08, 0.25) * shape[0]


def channel(random, shape):
    """Straight or slanted."""
    along, *across = np.indices(shape) - (np.array(shape) / 2).reshape(-1, *[1] * len(shape))
    squares = sum((x - random.choice([0, 0.2, 0.5]) * along) ** 2 for x in across)
    return squares < random.uniform(1.2, 0.3 * shape[0]) ** 2


def solved(pores, refinement=1):
    fine = torch.tensor(np.kron(pores, np.ones([refinement] * pores.ndim))).float()
    with warnings.catch_warnings(action="ignore", category=enn.AccuracyWarning):
        return enn.Permeability(spacing=1 / refinement, rtol=1e-5).solve(fine[None, None])


def true_excess(pores):
    """From three grids, whose errors are taken to be a·h² + b·h^1.089."""
    refinements = np.array([2, 4, 8] if pores.ndim == 2 else [2, 3, 4])
    values = [solved(pores, n).effective.item() for n in refinements.tolist()]
    terms = np.stack([refinements**0.0, refinements**-2.0, refinements**-CORNER_ORDER], 1)
    return solved(pores).effective.item() / np.linalg.solve(terms, values)[0] - 1


def cases(seed, count, families):
    random = np.random.default_rng(seed)
    for index in range(count):
        shape = (16, 16, 16) if index % 3 == 2 else (32, 32)
        pores = families[index // 3 % len(families)](random, shape)
        if 0 < solved(pores).effective.item() < np.inf:
            yield pores


def compare(seed=1, count=150, families=(blobs, blocks, sieve, grains, channel)):
    """The estimate and the truth, `(cases, 2)`."""
    return np.array(
        [(solved(x).excess.item(), true_excess(x)) for x in cases(seed, count, families)]
    )


if __name__ == "__main__":
    estimate, truth = compare().T
    print(f"The estimate is at least the error in {(estimate >= truth).sum()} of {len(truth)}.")
    print("estimate / error:", np.quantile(estimate / truth, [0, 0.5, 1]).round(2))
    is_large = truth > 0.15
    print(f"{(estimate[is_large] > 0.15).sum()} of the {is_large.sum()} errors above 15% warn.")
