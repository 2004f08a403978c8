"""Gray–Scott patterns from a few seeds; writes runs/gray_scott.png.

python -m recipes.gray_scott
"""

import torch

import evoxels_nn as enn


def grow(size=192, steps=6000):
    seeds = enn.synthetic.spheres((size, size), fraction=0.05, radius=6).tensor()
    start = torch.cat([1 - 0.5 * seeds, 0.5 * seeds], 1)
    return enn.Rollout(enn.IMEX(enn.GrayScott(), dt=1.0), steps)(start)


if __name__ == "__main__":
    enn.plots.save(enn.plots.section(grow()[:, 1:]), "runs/gray_scott.png")
