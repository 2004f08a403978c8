"""Two equations with exact wave numbers, which the tests and the `waves` benchmark share."""

import torch

import evoxels_nn as enn


class KdV(enn.Equation):
    """∂u/∂t = −∂³u/∂x³ − 6u ∂u/∂x"""

    def rhs(self, u, t, grid, c):
        (k,) = grid.wavevector
        return grid.filter(u, 1j * k**3) - grid.filter(3 * u**2, 1j * k)

    def symbol(self, u, grid, c):
        (k,) = grid.wavevector
        return 1j * k**3


class KuramotoSivashinsky(enn.Equation):
    """∂u/∂t = −∇²u − ∇⁴u − u Σ ∂u/∂xᵢ"""

    def rhs(self, u, t, grid, c):
        slope = 1j * sum(grid.wavevector)
        return grid.filter(u, self.symbol(u, grid, c)) - grid.filter(u**2 / 2, slope)

    def symbol(self, u, grid, c):
        k2 = sum(k**2 for k in grid.wavevector)
        return k2 - k2**2


def soliton(n, length, t, speed=2.0):
    """An exact solution of `KdV`, while it is far from the ends."""
    x = torch.arange(n, dtype=torch.float64).view(1, 1, n) * length / n - length / 2
    return speed / 2 / torch.cosh(speed**0.5 / 2 * (x - speed * t)) ** 2
