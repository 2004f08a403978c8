"""NIST PFHub benchmark 1b: spinodal decomposition in a closed square.

python -m recipes.pfhub_1b
"""

import numpy as np
import torch

import evoxels_nn as enn

TIMES = (5, 10, 20, 50, 100, 200)
# Total free energy as uploaded to PFHub by MEMPHIS (memphis-snl/memphis) and by MOOSE
# (mfrichtl/PFHub_benchmarks, interpolated in time).
PUBLISHED = np.array(
    [
        [317.02, 304.08, 206.01, 164.08, 128.07, 109.34],
        [316.86, 301.58, 211.02, 168.71, 130.75, 111.45],
    ]
)


@torch.no_grad()
def energies():
    x, y = torch.meshgrid(*[torch.arange(200.0) + 0.5] * 2, indexing="ij")
    ripples = (
        torch.cos(0.105 * x) * torch.cos(0.11 * y)
        + (torch.cos(0.13 * x) * torch.cos(0.087 * y)) ** 2
        + torch.cos(0.025 * x - 0.15 * y) * torch.cos(0.07 * x - 0.02 * y)
    )
    wells = enn.laws.DoubleWell(height=5.0, low=0.3, high=0.7)
    pde = enn.CahnHilliard(epsilon=1.0, mobility=5.0, free_energy=wells, bc="neumann")
    layer = enn.Rollout(enn.IMEX(pde, dt=0.1), steps=2000, every=50)
    history = [pde.energy(c).item() for c in layer.frames(0.5 + 0.01 * ripples[None, None])]
    return [history[t // 5 - 1] for t in TIMES]


if __name__ == "__main__":
    for t, ours, theirs in zip(TIMES, energies(), PUBLISHED.mean(0), strict=True):
        print(f"t = {t:3}: F = {ours:6.2f}, published {theirs:6.2f} ({ours / theirs - 1:+.2%})")
