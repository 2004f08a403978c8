"""The media on which the solvers are compared."""

from functools import partial

import torch

import evoxels_nn as enn


def scan(name, values, side):
    """A corner of a sample, with a value for each of some labels."""
    labels = enn.VoxelFields.load(f"sample:{name}").tensor()[..., :side, :side, :side]
    return sum(value * (labels == label) for label, value in values.items()).float()


def blobs(shape, fraction, length, batch=1):
    field = partial(enn.synthetic.gaussian_field, shape, fraction, length)
    return torch.cat([field(seed=seed).tensor() for seed in range(batch)])


def _seeded():
    return torch.Generator().manual_seed(0)


def random_voxels(side):
    """Just above the threshold of percolation, 0.3116."""
    return (torch.rand(1, 1, side, side, side, generator=_seeded()) < 0.325).float()


def inclusions(side):
    return 1e-6 + blobs((side,) * 3, 0.12, 2)


def log_normal(side):
    return (3 * torch.randn(1, 1, side, side, side, generator=_seeded())).exp()


HARD = {
    "anode pores, 62³": partial(scan, "sofc_anode", {0: 1}, 62),
    "cathode pores, 96³": partial(scan, "nmc_cathode", {0: 1}, 96),
    "cathode solid, 96³": partial(scan, "nmc_cathode", {1: 1}, 96),
    "binder, 96³": partial(scan, "electrode", {170: 1}, 96),
    "15% blobs, 96³": partial(blobs, (96,) * 3, 0.15, 2),
    "random voxels, 96³": partial(random_voxels, 96),
    "anode 1 : 0.1 : 0.001, 62³": partial(scan, "sofc_anode", {0: 1, 1: 0.1, 2: 1e-3}, 62),
    "binder 1 : NMC 1e-4, 64³": partial(scan, "electrode", {170: 1, 85: 1e-4}, 64),
    "inclusions 10⁶ : 1, 64³": partial(inclusions, 64),
    "log-normal, 48³": partial(log_normal, 48),
}
LARGE = {
    "binder, 256³": partial(scan, "electrode", {170: 1}, 256),
    "particles, 256³": partial(scan, "electrode", {85: 1}, 256),
    "pores, 256³": partial(scan, "electrode", {0: 1}, 256),
    "random voxels, 128³": partial(random_voxels, 128),
    "cathode pores, 128³": partial(scan, "nmc_cathode", {0: 1}, 128),
}
EASY = {
    "70% blobs, 16²": partial(blobs, (16, 16), 0.7, 1.5),
    "70% blobs, 64²": partial(blobs, (64, 64), 0.7, 3),
    "32 of those": partial(blobs, (64, 64), 0.7, 3, 32),
    "85% blobs, 512²": partial(blobs, (512, 512), 0.85, 3),
    "60% blobs, 16³": partial(blobs, (16,) * 3, 0.6, 1.5),
    "60% blobs, 32³": partial(blobs, (32,) * 3, 0.6, 2),
    "90% blobs, 64³": partial(blobs, (64,) * 3, 0.9, 3),
    "phases 3 : 1, 16²": lambda: 1 + 2 * blobs((16, 16), 0.5, 1.5),
    "phases 3 : 1, 64³": lambda: 1 + 2 * blobs((64,) * 3, 0.5, 3),
    "phases 1000 : 1, 48³": lambda: 1e-3 + blobs((48,) * 3, 0.5, 3),
}
DESIGNS = {
    "64²": partial(blobs, (64, 64), 0.6, 3),
    "32³": partial(blobs, (32,) * 3, 0.4, 2),
}
PORES = {
    "anode, 62³": partial(scan, "sofc_anode", {0: 1}, 62),
    "cathode, 64³": partial(scan, "nmc_cathode", {0: 1}, 64),
    "electrode, 128³": partial(scan, "electrode", {0: 1}, 128),
}
SOLIDS = {
    "electrode, 128³": partial(scan, "electrode", {85: 1, 170: 1}, 128),
    "cathode, 128³": partial(scan, "nmc_cathode", {1: 1}, 128),
}
