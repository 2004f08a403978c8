"""Counts how often each bound that the library states holds, on random problems.

python -m recipes.bounds

recipes/coverage.py does so for the intervals, and recipes/narrow_pores.py for the excess of K.
"""

import warnings

import numpy as np
import torch
from scipy import ndimage

import evoxels_nn as enn
from evoxels_nn.design.feasibility import limits
from evoxels_nn.distributed.partition import WHOLE
from evoxels_nn.equations.components import matrix_norm

SLACK = 1e-6  # for rounding and the solvers' rtol


def _smooth(random, shape, channels=1):
    """From 0 to 1."""
    widths = (0, 0, *[random.choice([0, 0.7, 2])] * len(shape))
    values = ndimage.gaussian_filter(random.random((1, channels, *shape)), widths, mode="wrap")
    return torch.tensor((values - values.min()) / np.ptp(values))


def _shape(random):
    return (10, 12) if random.random() < 0.6 else (5, 6, 4)


def _is_within_limits(layer, values, random):
    labels = (_smooth(random, _shape(random)) > random.uniform(0.3, 0.7)).long()
    share = labels.double().mean().item()
    low, high, _ = limits(layer, values, [1 - share, share])
    found = layer(torch.tensor(values, dtype=torch.float64)[labels]).item()
    return low * (1 - SLACK) <= found <= high * (1 + SLACK)


def wiener(random):
    kind = random.choice([enn.EffectiveDiffusivity, enn.Tortuosity])
    values = [random.choice([0, 10 ** random.uniform(-3, 0)]).item(), 1.0]
    return _is_within_limits(kind(int(random.integers(2)), rtol=1e-7), values, random)


def voigt(random):
    layer = enn.ElasticConstant(str(random.choice(["young", "bulk", "shear"])))
    return _is_within_limits(layer, [random.choice([0, random.random()]).item(), 1.0], random)


def smooth_peak(random):
    field = _smooth(random, (32, 32, 32)) ** random.uniform(0.1, 8)
    return 0.5 <= WHOLE.smooth_peak(field).item() <= 1 + SLACK


def matrix_peak(random):
    size = int(random.integers(2, 5))
    matrix = random.standard_normal((size, size))
    norm = matrix_norm(torch.tensor(matrix).view(1, size * size, 1), size).max().item()
    return np.abs(np.linalg.eigvals(matrix)).max() <= norm * (1 + SLACK)


def _equation(name, random, shape):
    field = 10 ** (-random.uniform(0, 2) * _smooth(random, shape))
    soft, bc = _smooth(random, shape), str(random.choice(["periodic", "neumann"]))
    solid, epsilon = (soft > 0.35) * soft, random.uniform(2, 5)
    return {
        "ReactionDiffusion": lambda: enn.ReactionDiffusion(field, lambda u: u - 3 * u**3, bc=bc),
        "GrayScott": lambda: enn.GrayScott(field, bc=bc),
        "CahnHilliard": lambda: enn.CahnHilliard(epsilon, diffusivity=field, bc=bc),
        "wetting": lambda: enn.CahnHilliard(epsilon, mask=solid, contact_angle=60.0, bc=bc),
        "AllenCahn": lambda: enn.AllenCahn(epsilon, mobility=field, bc=bc),
        "MultiPhaseField": lambda: enn.MultiPhaseField(3, epsilon, bc=bc),
        "SmoothedBoundary": lambda: enn.SmoothedBoundary(0.01 + 0.99 * soft, field, bc=bc),
        "Intercalation": lambda: enn.Intercalation(solid, 0.001, diffusivity=field, bc=bc),
    }[name]()


def stability(name):
    """Whether no mode decays faster than the rate on which the limit of dt rests."""

    def holds(random):
        shape = _shape(random)
        pde = _equation(name, random, shape)
        u = 0.02 + 0.96 * _smooth(random, shape, pde.channels)
        u = u / u.sum(1, keepdim=True) if name == "MultiPhaseField" else u
        jacobian = torch.func.jacrev(pde)(u).view(u.numel(), -1)
        fastest = -torch.linalg.eigvals(jacobian).real.min()
        return fastest <= pde.bind(u, {}).spectral_radius(u, u.new_zeros(())) * (1 + SLACK)

    return holds


EQUATIONS = ["ReactionDiffusion", "GrayScott", "CahnHilliard", "wetting", "AllenCahn"]
EQUATIONS += ["MultiPhaseField", "SmoothedBoundary", "Intercalation"]
BOUNDS = {"Wiener": wiener, "Voigt": voigt, "smooth peak": smooth_peak, "matrix peak": matrix_peak}
BOUNDS |= {f"stability of {name}": stability(name) for name in EQUATIONS}


def held(name, count=100, seed=31):
    random = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        return sum(bool(BOUNDS[name](random)) for _ in range(count))


if __name__ == "__main__":
    for name in BOUNDS:
        print(f"{name}: {held(name)} of 100", flush=True)
