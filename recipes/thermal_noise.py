"""The equilibrium structure factor against the linear theory's, kT/γ(f″ + 2εk²), at several dt.

python -m recipes.thermal_noise
"""

import torch

import evoxels_nn as enn
from recipes.common import report

TEMPERATURE, MEAN, BINS = 1e-4, 0.1, 6


@torch.no_grad()
def against_theory(equation, stepper, dt, samples=256, side=16, frames=20, **options):
    """The ratio in bands of k², from long waves to short. The slowest waves are left out."""
    torch.manual_seed(0)
    mean = MEAN if equation is enn.CahnHilliard else 0.0
    step = stepper(equation(temperature=TEMPERATURE, **options), dt, compiled=False)
    every = round(8 / dt) or 1
    states = enn.Rollout(step, (frames + 5) * every, every)(
        torch.full((samples, 1, side, side), mean)
    )
    power = torch.fft.fft2(states[:, 5:] - mean, norm="ortho").abs().square().mean((0, 1, 2))
    along = 2 - 2 * torch.cos(2 * torch.pi * torch.arange(side) / side)
    k2 = along[:, None] + along
    ratio = power * (6 * (1 - 6 * mean * (1 - mean)) + 6 * k2) / TEMPERATURE
    edges = torch.logspace(-1, 3.01, BINS + 1, base=2)
    return [ratio[(low <= k2) & (k2 < high)].mean().item() for low, high in edges.unfold(0, 2, 1)]


if __name__ == "__main__":
    for equation, stepper, steps in [
        (enn.CahnHilliard, enn.IMEX, (0.05, 0.25, 1.0, 10.0)),
        (enn.CahnHilliard, enn.RKC, (1.0,)),
        (enn.AllenCahn, enn.IMEX, (0.05, 1.0, 5.0)),
        (enn.AllenCahn, enn.RKC, (1.0,)),
    ]:
        for dt in steps:
            ratios = against_theory(equation, stepper, dt)
            name = f"{equation.__name__}, {stepper.__name__}, dt = {dt}"
            report(name, {"lowest ratio": min(ratios), "highest": max(ratios)})
