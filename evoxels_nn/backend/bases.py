"""Eigenvectors of the compact Laplacian along one axis.

A basis is named "periodic", or "LOW-HIGH" after its two walls ("neumann", "face" or "node").
Every eigenvector is a sampled cosine, v_k(i) = amplitude_k · cos(2π·wave_k·i/period + phase_k).
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

SKIP = "-"  # in place of a basis, leaves that axis as it is
Array = TypeVar("Array", np.ndarray, Tensor)


class Modes(NamedTuple):
    period: int
    wave: np.ndarray
    phase: np.ndarray
    amplitude: np.ndarray

    def angles(self, cells: np.ndarray) -> np.ndarray:
        """The cosine's argument, `(modes, cells)`, reduced in integers to keep every digit."""
        turns = np.outer(self.wave, cells) % self.period / self.period
        return 2 * np.pi * turns + self.phase[:, None]

    def sampled(self, cells: np.ndarray) -> np.ndarray:
        """The eigenvectors as rows; over all cells, an orthogonal matrix."""
        return self.amplitude[:, None] * np.cos(self.angles(cells))


def waves(basis: str, n: int) -> tuple[int, int, int]:
    """The period, the first wave number and the step between wave numbers."""
    if basis == "periodic":
        return n, 0, 1
    walls = basis.split("-")
    return 4 * n + 2 * walls.count("node"), 2 - walls.count("neumann"), 2


def eigenvalues(basis: str, n: int, spacing: float, device: torch.device) -> Tensor:
    """The eigenvalues of minus the second difference, in float64."""
    period, first, step = waves(basis, n)
    wave = torch.arange(first, first + n * step, step, dtype=torch.float64, device=device)
    return (2 * torch.sin(wave * (math.pi / period))) ** 2 / spacing**2


def modes(basis: str, n: int) -> Modes:
    period, first, step = waves(basis, n)
    wave = first + step * np.arange(n)
    if basis == "periodic":  # Hartley's cos + sin
        return Modes(period, wave, np.full(n, -np.pi / 4), np.full(n, math.sqrt(2 / n)))
    return Modes(period, wave, *wall_phase_and_amplitude(basis, period, wave))


def wall_phase_and_amplitude(basis: str, period: int, wave: Array) -> tuple[Array, Array]:
    low = basis.split("-")[0]
    distance_to_wall = 1.0 if low == "node" else 0.5
    phase = 2 * math.pi * wave / period * distance_to_wall - (low != "neumann") * math.pi / 2
    constant_or_alternating = 2 * wave % period == 0
    return phase, ((0 * wave + 8 - 4 * constant_or_alternating) / period) ** 0.5
