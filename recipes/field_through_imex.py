"""A network learns a diffusivity field from frames, once through IMEX and once through RKC.

python -m recipes.field_through_imex
"""

import torch
from torch import nn

import evoxels_nn as enn
from recipes.common import report, rms

STEPS = 10


def _cases(count, side, seed):
    """Smooth images, their diffusivities from 0.5 to 1.5, and separating states."""
    drawn = [enn.synthetic.gaussian_field((side, side), 0.5, 3.0, seed + i) for i in range(count)]
    images = torch.cat([fields.tensor() for fields in drawn])
    images = nn.functional.avg_pool2d(nn.functional.pad(images, [2] * 4, "circular"), 5, 1)
    start = 0.3 + 0.4 * torch.rand(count, 1, side, side)
    return images, 0.5 + images, enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 20)(start)


def learn(stepper, seed=0, iterations=150, side=32, dt=1.0):
    """The field's relative error on other images. The frames come from the same stepper."""
    torch.manual_seed(seed)
    layer = enn.Rollout(stepper(enn.CahnHilliard(), dt), STEPS, check=False)
    images, truth, start = _cases(4, side, 100 * seed)
    other_images, other_truth, _ = _cases(4, side, 100 * seed + 50)
    frames = layer(start, diffusivity=truth)
    network = enn.laws.Positive(enn.networks.UNet(1, 1, width=8, levels=1))
    optimizer = torch.optim.Adam(network.parameters(), 0.01, eps=1e-12)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    for _ in range(iterations):
        optimizer.zero_grad()
        (layer(start, diffusivity=network(images)) - frames).square().mean().backward()
        optimizer.step()
        decay.step()
    return rms(network(other_images) - other_truth) / rms(other_truth)


if __name__ == "__main__":
    for seed in range(3):
        report(f"seed {seed}", {kind.__name__: learn(kind, seed) for kind in (enn.IMEX, enn.RKC)})
