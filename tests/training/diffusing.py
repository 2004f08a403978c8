"""Frames of plain diffusion with D = 0.1, from a formula."""

import numpy as np
import torch

import evoxels_nn as enn

TIMES = [0.0, 2.0, 4.0, 6.0, 8.0]


def exact_step(diffusivity):
    return enn.ETDRK(enn.ReactionDiffusion(diffusivity), 2.0, order=1)


def diffusing(side, times=TIMES, seed=0):
    """`(1, time, 1, side, side)`, with a standard deviation of 0.2 at first."""
    k2 = 2 - 2 * np.cos(2 * np.pi * np.arange(side) / side)
    k2 = k2[:, None] + k2
    modes = np.fft.fft2(np.random.default_rng(seed).standard_normal((side, side))) * np.exp(-k2)
    modes *= 0.2 / np.fft.ifft2(modes).real.std()
    frames = [0.5 + np.fft.ifft2(modes * np.exp(-0.1 * k2 * t)).real for t in times]
    return torch.tensor(np.stack(frames), dtype=torch.float32)[None, :, None]


def noisy(values, size, seed=0):
    return values + size * torch.randn(values.shape, generator=torch.Generator().manual_seed(seed))
