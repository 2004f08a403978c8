"""Holds `Adaptive(method="bdf2")` against fourth-order runs with small steps, on random problems.

Each seed draws an equation, its coefficients, a grid, walls, a start, a duration and a tolerance.
A run counts as blown up if it leaves the reference's range by a fifth of that range.
"""

import argparse
import math
import warnings
from typing import NamedTuple

import numpy as np
import torch

import evoxels_nn as enn

KINDS = ("Cahn–Hilliard", "constant mobility", "Allen–Cahn", "Gray–Scott", "Swift–Hohenberg")
TOLERANCES = (1e-3, 1e-4, 1e-5)


class SwiftHohenberg(enn.Equation):
    def __init__(self, r=0.3, **grid):
        super().__init__(r=r, **grid)

    def rhs(self, u, t, grid, c):
        v = u + grid.laplacian(u)
        return c.r * u - (v + grid.laplacian(v)) - u**3

    def symbol(self, u, grid, c):
        return -((1 - grid.k2) ** 2)


class Problem(NamedTuple):
    pde: enn.Equation
    start: torch.Tensor
    duration: float
    fine_step: float


def problem(kind, image, bc, steps, scale=1.0):
    """From an `image` between 0 and 1, for about `steps` of those that IMEX would take."""
    if kind == "Cahn–Hilliard":
        pde, start, step = enn.CahnHilliard(diffusivity=scale, bc=bc), image, 1 / scale
    elif kind == "constant mobility":
        pde, start, step = enn.CahnHilliard(mobility=scale / 4, bc=bc), image, 1 / scale
    elif kind == "Allen–Cahn":
        pde, start, step = enn.AllenCahn(mobility=scale, bc=bc), image, 0.1 / scale
    elif kind == "Gray–Scott":
        pde = enn.GrayScott(scale, scale / 2, bc=bc)
        start, step = torch.cat([1 - image / 2, image / 2], 1), 0.5
    else:
        pde, start, step = SwiftHohenberg(0.3 * scale, spacing=0.8, bc=bc), image - 0.5, 0.2
    return Problem(pde, start, steps * step, step / 4)


def reference(case):
    step = enn.ETDRK(case.pde, case.fine_step, order=4, compiled=False)
    layer = enn.Rollout(step, round(case.duration / case.fine_step), startup=12)
    return layer(case.start.double())


def bdf2(case, rtol):
    return enn.Adaptive(case.pde, case.duration, "bdf2", rtol, rtol / 100, compiled=False)


def drawn(seed, most_steps):
    random = np.random.default_rng(seed)
    shape = random.integers(10, 21, 3) if seed % 2 else random.integers(16, 49, 2)
    shape, fraction = tuple(shape.tolist()), random.uniform(0.3, 0.7)
    if random.random() < 0.5:
        image = enn.synthetic.noise(shape, fraction, 10 ** random.uniform(-2, -0.7), seed)
    else:
        image = enn.synthetic.gaussian_field(shape, fraction, random.uniform(2, 5), seed=seed)
    bc = tuple(random.choice(["periodic", "neumann"], len(shape)).tolist())
    steps = math.ceil(most_steps * 10 ** random.uniform(-1, 0))
    scale = 2 ** random.uniform(-1, 1)
    return problem(KINDS[seed % len(KINDS)], image.tensor(), bc, steps, scale)


@torch.no_grad()
def trial(seed, most_steps):
    case, rtol = drawn(seed, most_steps), TOLERANCES[seed % len(TOLERANCES)]
    exact = reference(case)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = bdf2(case, rtol)(case.start).double()
    low, high = min(exact.min(), case.start.min()), max(exact.max(), case.start.max())
    beyond = max(low - result.min(), result.max() - high) / (high - low)
    gained = (result.mean() - case.start.double().mean()).abs().item()
    return {
        "kind": KINDS[seed % len(KINDS)],
        "rtol": rtol,
        "error": (result - exact).square().mean().sqrt().item(),
        "has blown up": not beyond < 0.2,
        "has warned": any(issubclass(w.category, enn.AccuracyWarning) for w in caught),
        "mass gained": gained if case.pde.conserves_mass else 0.0,
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--steps", type=int, default=1000, help="the most, in those of IMEX")
    options = parser.parse_args(argv)
    rows = [trial(seed, options.steps) for seed in range(options.runs)]
    for kind in KINDS:
        for rtol in TOLERANCES:
            if errors := [r["error"] for r in rows if (r["kind"], r["rtol"]) == (kind, rtol)]:
                print(f"{kind}, rtol={rtol:g}: rms error {np.median(errors):.2g}", end="")
                print(f" in the median, at most {max(errors):.2g}")
    for name in ("has blown up", "has warned"):
        print(f"{name}: {[seed for seed, row in enumerate(rows) if row[name]]}")
    print(f"largest change of a conserved mean: {max(r['mass gained'] for r in rows):.2g}")
    return rows


if __name__ == "__main__":
    main()
