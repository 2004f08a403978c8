"""Phase fields in a mask: drops on walls, nickel in a scan, and a contact angle learned back.

python -m recipes.wetting [drops anode learn]
"""

import math
import sys

import numpy as np
import torch
from scipy import ndimage

import evoxels_nn as enn
from recipes.common import report

ANGLES = (45.0, 60.0, 120.0, 135.0)
WALLS = {"straight": (1, 0), "tilted 2:1": (2, 1), "tilted 1:1": (1, 1)}


def profile(distance):
    return (1 + torch.tanh(distance / 2)) / 2


def on_wall(normal, side):
    """The height above a wall through the middle of the box, and the distance along it."""
    x, y = torch.meshgrid(*[torch.arange(side) + 0.5 - side / 2] * 2, indexing="ij")
    a, b = (n / math.hypot(*normal) for n in normal)
    offset = 0.25 * math.sqrt(2) * (normal == (1, 1))  # keeps it off the voxels' centres
    return (a * x + b * y + offset)[None, None], (a * y - b * x)[None, None]


def angle_of(phi, height, along):
    """From a circle through the contour φ = ½, away from the wall."""
    points = []
    for fields in ((phi, height, along), (phi.T, height.T, along.T)):
        f, h, s = fields
        share = (0.5 - f[:-1]) / (f[1:] - f[:-1])
        crosses = (share >= 0) & (share < 1) & (h[:-1] > 3) & (h[1:] > 3)
        points.append(torch.stack([x[:-1].lerp(x[1:], share)[crosses] for x in (h, s)], 1))
    p = torch.cat(points).double()
    terms = torch.cat([2 * p, torch.ones_like(p[:, :1])], 1)
    h, s, rest = torch.linalg.lstsq(terms, p.square().sum(1, keepdim=True)).solution[:, 0].tolist()
    return math.degrees(math.acos(-h / math.sqrt(rest + h * h + s * s)))


@torch.no_grad()
def settled_angles(normal, smooth, angles=ANGLES, side=72, radius=16, steps=400):
    """Each drop starts at 90°."""
    height, along = on_wall(normal, side)
    mask = profile(2 * height) if smooth else (height > 0).float()
    pde = enn.CahnHilliard(
        mobility=1.0, mask=mask, contact_angle=torch.tensor(angles), bc="neumann"
    )
    start = profile(radius - height.hypot(along)).repeat(len(angles), 1, 1, 1)
    drops = enn.Rollout(enn.RKC(pde, 10.0, order=1), steps, startup=8)(start)
    return [angle_of(phi[0], height[0, 0], along[0, 0]) for phi in drops]


def drops():
    for name, normal in WALLS.items():
        for smooth in (False, True):
            found = settled_angles(normal, smooth)
            report(
                f"{name}, {'smooth' if smooth else 'sharp'}", dict(zip(ANGLES, found, strict=True))
            )


@torch.no_grad()
def anode(side=62, steps=200):
    """Label 1 coarsens on the fixed label 2."""
    labels = enn.datasets.load("sofc_anode").tensor()[..., :side, :side, :side]
    mask, start = (labels != 2).float(), (labels == 1).float()
    pde = enn.CahnHilliard(mask=mask, contact_angle=120.0, bc="neumann")
    frames = enn.Rollout(enn.RKC(pde, 1.0), steps, every=steps // 10, startup=8)(start)[0]
    clusters = ndimage.label(mask[0, 0])[0].ravel()
    before, after = (np.bincount(clusters, x.flatten().double())[1:] for x in (start, frames[-1]))
    energies = pde.energy(torch.cat([start, frames]))
    figures = {
        "clusters": len(before),
        "largest φ in the solid": (frames * (1 - mask)).abs().max().item(),
        "largest change of a cluster's mass": (abs(after - before) / np.maximum(before, 1)).max(),
        "largest change of the energy": energies.diff().max().item(),
        "energy left": (energies[-1] / energies[1]).item(),
    }
    return report("anode", figures)


def learn(true=120.0, side=48, steps=20):
    """From four frames with 1% noise, starting at 90°."""
    mask = enn.synthetic.gaussian_field((side, side), 0.7, 4.0).tensor()
    start = enn.synthetic.gaussian_field((side, side), 0.5, 3.0, seed=1).tensor()
    pde = enn.CahnHilliard(mask=mask)
    layer = enn.Rollout(enn.RKC(pde, 1.0, order=1), steps, every=steps // 4)
    start = enn.Rollout(layer.step, 4, startup=8)(start * mask)
    frames = layer(start, contact_angle=true)
    frames += 0.01 * torch.randn(frames.shape, generator=torch.Generator().manual_seed(0))
    angle = torch.tensor(90.0, requires_grad=True)
    optimizer = torch.optim.LBFGS([angle], max_iter=6, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := (layer(start, contact_angle=angle) - frames).square().sum()).backward()
        return value

    optimizer.step(loss)
    return report("learned", {"true": true, "found": angle.item()})


if __name__ == "__main__":
    for case in sys.argv[1:] or ("drops", "anode", "learn"):
        {"drops": drops, "anode": anode, "learn": learn}[case]()
