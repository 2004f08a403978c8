"""Three equations as a user would write them. Their pictures go to runs/own_equations.

python -m recipes.own_equations [ternary ripening dendrite]
"""

import math
import sys

import torch
from scipy import ndimage

import evoxels_nn as enn
from recipes.common import report


class Ternary(enn.Equation):
    """∂c/∂t = ∇·(M ∇μ), with μ = ∂f/∂c − κ∇²c, for three fractions that sum to 1."""

    matrix_coefficients = ("mobility",)
    conserves_mass = True

    def __init__(self, free_energy, mobility, kappa=4.0, **grid):
        super().__init__(
            free_energy=free_energy, mobility=mobility, kappa=kappa, channels=3, **grid
        )

    def rhs(self, u, t, grid, c):
        mu = c.derivative.free_energy - c.kappa * grid.laplacian(u)
        return grid.divergence(c.faces.mobility.times(grid.no_flux.gradient(mu)))

    def symbol(self, u, grid, c):
        return -c.peak.mobility * c.kappa * grid.k2**2


def three_wells(u):
    return 2 * ((u * (1 - u)).square() + (u * u.roll(1, 1)).square()).sum(1, keepdim=True)


def exchange(u):
    """Mᵢⱼ = cᵢ(δᵢⱼ − cⱼ). Its rows sum to 0, so the fractions keep their sum."""
    u = u.clamp(min=0)
    identity = torch.eye(3).to(u).view(1, 3, 3, *[1] * (u.ndim - 2))
    return u[:, :, None] * (identity * u.sum(1, keepdim=True)[:, None] - u[:, None])


def ternary(side=128, steps=1500):
    start = 1 + 0.1 * torch.rand(1, 3, side, side, generator=torch.Generator().manual_seed(0))
    start /= start.sum(1, keepdim=True)
    u = enn.Rollout(enn.IMEX(Ternary(three_wells, exchange), 1.0), steps)(start)
    figures = {
        "error of the sum": (u.sum(1) - 1).abs().max().item(),
        "change of mass": (u - start).mean((2, 3)).abs().max().item(),
        "separated share": (u.amax(1) > 0.8).float().mean().item(),
    }
    return report("ternary", figures), u.argmax(1, keepdim=True)


class Ripening(enn.Equation):
    """A conserved c in channel 0, and one order parameter η per orientation of the precipitates.

    ∂c/∂t = M∇²μ and ∂η/∂t = −Lμ, with μ = ∂f/∂u − κ∇²u. The constants are those of PFHub's
    benchmark 2 (Jokisaari et al. 2017).
    """

    def __init__(self, orientations=4, mobility=5.0, kappa=3.0, **grid):
        super().__init__(
            free_energy=precipitates,
            mobility=mobility,
            kappa=kappa,
            channels=1 + orientations,
            **grid,
        )

    def rhs(self, u, t, grid, c):
        mu = c.derivative.free_energy - c.kappa * grid.laplacian(u)
        return c.mobility * torch.cat([grid.no_flux.laplacian(mu[:, :1]), -mu[:, 1:]], 1)

    def symbol(self, u, grid, c):
        conserved, ordering = grid.k2 * (4 + c.kappa * grid.k2), 10 + c.kappa * grid.k2
        return -c.mobility * torch.cat([conserved, *[ordering] * (self.channels - 1)], 1)


def precipitates(u):
    c, eta = u[:, :1], u[:, 1:]
    share = (eta**3 * (6 * eta**2 - 15 * eta + 10)).sum(1, keepdim=True)
    overlap = eta.square().sum(1, keepdim=True) ** 2 - (eta**4).sum(1, keepdim=True)
    barrier = (eta * (1 - eta)).square().sum(1, keepdim=True) + 5 * overlap
    return 2 * (c - 0.3) ** 2 * (1 - share) + 2 * (c - 0.7) ** 2 * share + barrier


def ripening(side=128, steps=3000):
    seeds = enn.synthetic.spheres((side, side), fraction=0.25, radius=4).tensor()
    particles = torch.from_numpy(ndimage.label(seeds[0, 0])[0])[None, None]
    eta = seeds * (particles % 4 == torch.arange(4).view(1, 4, 1, 1))
    start = torch.cat([0.34 + 0.4 * seeds, eta], 1)
    u = enn.Rollout(enn.IMEX(Ripening(bc="neumann"), 0.2), steps, startup=6)(start)
    is_particle = u[:, 1:].amax(1, keepdim=True) > 0.5
    figures = {
        "particles at first": particles.max().item(),
        "at last": ndimage.label(is_particle[0, 0])[1],
        "change of mass": (u - start)[:, 0].mean().abs().item(),
    }
    return report("ripening", figures), is_particle * (1 + u[:, 1:].argmax(1, keepdim=True))


class Dendrite(enn.Equation):
    """A pure melt that freezes (Kobayashi 1993), with the solid p and the temperature T.

    τ ∂p/∂t = ∇·(∂g/∂∇p) + p(1−p)(p − ½ + m(T)), with g = ½ε²|∇p|² and ε = ε₀(1 + δ cos 4θ), and
    ∂T/∂t = ∇²T + K ∂p/∂t.
    """

    def __init__(self, width=0.01, anisotropy=0.04, latent_heat=1.8, tau=3e-4, **grid):
        super().__init__(
            width=width, anisotropy=anisotropy, latent_heat=latent_heat, tau=tau, channels=2, **grid
        )

    def rhs(self, u, t, grid, c):
        p, heat = u[:, :1], u[:, 1:]
        x, y = grid.to_cells(grid.gradient(p))
        fade = (x * x + y * y + 1e-6) ** 2
        cos4, sin4 = (x**4 - 6 * (x * y) ** 2 + y**4) / fade, 4 * x * y * (x * x - y * y) / fade
        width, turning = c.width * (1 + c.anisotropy * cos4), -4 * c.width * c.anisotropy * sin4
        along = grid.divergence(grid.no_flux.to_faces(width**2) * grid.gradient(p))
        across = grid.derivative(width * turning * x, 1) - grid.derivative(width * turning * y, 0)
        force = 0.9 / math.pi * torch.atan(10 * (1 - heat))
        freezing = (along + across + p * (1 - p) * (p - 0.5 + force)) / c.tau
        return torch.cat([freezing, grid.laplacian(heat) + c.latent_heat * freezing], 1)

    def symbol(self, u, grid, c):
        return -torch.cat([c.width**2 / c.tau * grid.k2, grid.k2], 1)


def dendrite(side=200, steps=2500):
    """One quarter of it, between mirrors."""
    x, y = torch.meshgrid(*[torch.arange(side) + 0.5] * 2, indexing="ij")
    seed = (x.hypot(y) < 5).float()
    start = torch.stack([seed, 0 * seed])[None]
    p, heat = enn.Rollout(enn.IMEX(Dendrite(spacing=0.02, bc="neumann"), 1e-4), steps)(start)[0]
    figures = {
        "tip over diagonal": (p[0].sum() / (math.sqrt(2) * p.diagonal().sum())).item(),
        "change of enthalpy": (heat - 1.8 * (p - seed)).mean().abs().item(),
    }
    half = torch.cat([p.flip(0), p])
    return report("dendrite", figures), torch.cat([half.flip(1), half], 1)[None, None]


if __name__ == "__main__":
    cases = {"ternary": ternary, "ripening": ripening, "dendrite": dendrite}
    for name in sys.argv[1:] or cases:
        enn.plots.save(enn.plots.section(cases[name]()[1]), f"runs/own_equations/{name}.png")
