"""NIST PFHub benchmark 7a: a manufactured Allen–Cahn solution and its order in space.

python -m recipes.pfhub_7a
"""

import math

import torch

import evoxels_nn as enn

KAPPA = 0.0004


def solution(x, t):
    ripples = 0.0075 * t * torch.sin(8 * math.pi * x[0])
    front = 0.25 + ripples + 0.03 * torch.sin(22 * math.pi * x[0] + 0.0625 * math.pi * t)
    return (1 - torch.tanh((x[1] - front) / math.sqrt(2 * KAPPA))) / 2


def operator(eta, x, t):
    return -4 * eta * (eta - 1) * (eta - 0.5) + KAPPA * enn.verify.laplacian(eta, x)


def measure(cells=(100, 200, 400), duration=8.0):
    # With Mγ = κ and ε² = 4.5κ, the default double well gives the benchmark's reaction term.
    bc = ("periodic", (enn.Dirichlet(1.0), enn.Dirichlet(0.0)))
    pde = enn.AllenCahn(epsilon=math.sqrt(4.5 * KAPPA), gamma=KAPPA, bc=bc)
    return enn.verify.space_order(
        pde,
        solution,
        operator,
        lengths=(1.0, 0.5),
        duration=duration,
        cells=cells,
        steps=round(40 * duration),
    )


if __name__ == "__main__":
    study = measure()
    for spacing, error in zip(study.sizes, study.errors, strict=True):
        print(f"spacing {spacing:.4f}: rms error {error:.3e}")
    print(f"order {study.order:.2f}")
