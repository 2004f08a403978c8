"""Manufactured solutions against the continuous equations, written out afresh."""

import math

import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.verify import divergence, gradient, laplacian, space_order
from recipes import pfhub_7a

PI, EPSILON = math.pi, 0.3
# Along axis 0: the walls, for a state at `rest`, and the wave that they allow.
WALLS = {
    "periodic": (lambda rest: "periodic", torch.sin, 2 * PI),
    "no-flux": (lambda rest: "neumann", torch.cos, PI),
    "face": (lambda rest: enn.Dirichlet(rest), torch.sin, PI),
    "node": (lambda rest: enn.Dirichlet(rest, "node"), torch.sin, PI),
    "mixed": (lambda rest: (enn.Dirichlet(rest), "neumann"), torch.sin, PI / 2),
}


def well(phi):
    return 18 / EPSILON * phi * (1 - phi) * (1 - 2 * phi)


def flow(conductivity, potential, x):
    return divergence([conductivity * slope for slope in gradient(potential, x)], x)


def length(vector):
    return sum(component**2 for component in vector).sqrt()


def cahn_hilliard(bc):
    def operator(phi, x, t):
        mu = 2 * (well(phi) - 2 * EPSILON * laplacian(phi, x))
        return flow(1e-3 * phi * (1 - phi), mu, x)

    return enn.CahnHilliard(EPSILON, 2.0, 1e-3, bc=bc), operator, None


def allen_cahn(bc):
    def operator(phi, x, t):
        return 0.1 * 2 * (laplacian(phi, x) - well(phi) / (2 * EPSILON))

    return enn.AllenCahn(EPSILON, 2.0, 0.1, bc=bc), operator, None


def reaction_diffusion(bc):
    def diffusivity(x):
        return 0.2 + 0.1 * torch.sin(2 * PI * x[0] + 1) * torch.cos(2 * PI * x[1])

    def operator(u, x, t):
        return flow(diffusivity(x), u.log(), x) + t * u

    pde = enn.ReactionDiffusion(source=lambda u, t: t * u, chemical_potential=torch.log, bc=bc)
    return pde, operator, lambda x: {"diffusivity": diffusivity(x)}


def nonlinear_diffusion(bc):
    pde = enn.ReactionDiffusion(lambda u: u**2, bc=bc)
    return pde, lambda u, x, t: flow(u**2, u, x), None


def gray_scott(bc):
    def operator(u, x, t):
        a, b = u.split(1, 1)
        rate_a = 0.2 * laplacian(a, x) - a * b**2 + 0.5 * (1 - a)
        return torch.cat([rate_a, 0.1 * laplacian(b, x) + a * b**2 - 0.7 * b], 1)

    return enn.GrayScott(0.2, 0.1, 0.5, 0.7, bc=bc), operator, None


def psi(x):
    return 0.6 + 0.3 * torch.cos(2 * PI * x[0]) * torch.cos(2 * PI * x[1])


def smoothed_boundary(bc):
    def operator(z, x, t):
        inflow = length(gradient(psi(x), x)) * 0.1 * (1 + t) * z / psi(x)
        return flow(0.2 * psi(x), z / psi(x), x) + inflow + 0.3 * psi(x)

    pde = enn.SmoothedBoundary(1.0, 0.2, lambda c, t: 0.1 * (1 + t) * c, 0.3, bc=bc)
    return pde, operator, lambda x: {"mask": psi(x)}


def multi_phase(bc):
    """Three phases with γαβ = σα + σβ have the energy Σ σα (ε|∇φα|² + f(φα))."""
    sigma = torch.tensor([0.5, 0.4, 0.8]).double()
    mobility = torch.tensor([[0, 0.1, 0.05], [0.1, 0, 0.08], [0.05, 0.08, 0]]).double()

    def operator(phi, x, t):
        mu = sigma.view(1, 3, 1, 1) * (well(phi) - 2 * EPSILON * laplacian(phi, x))
        pairs = mobility.view(1, 3, 3, 1, 1) * (mu[:, None] - mu[:, :, None])
        return pairs.sum(2) / (3 * EPSILON)

    return enn.MultiPhaseField(3, EPSILON, sigma + sigma[:, None], mobility, bc=bc), operator, None


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize(
    "case",
    [
        cahn_hilliard,
        allen_cahn,
        reaction_diffusion,
        nonlinear_diffusion,
        gray_scott,
        smoothed_boundary,
        multi_phase,
    ],
)
def test_every_equation_is_second_order_in_space(case, walls):
    make_wall, wave, k = WALLS[walls]
    rest = 1 / 3 if case is multi_phase else 0.5
    pde, operator, fields = case((make_wall(rest), "periodic"))

    def solution(x, t):
        shape = wave(k * x[0])
        if case is cahn_hilliard and walls in ("face", "node", "mixed"):
            # An overtone, weighted so that μ has no flux at the wall.
            stiffness = [2 * EPSILON * ((n * k) ** 2 + 4 * PI**2) - 9 / EPSILON for n in (1, 3)]
            shape = shape - stiffness[0] / (3 * stiffness[1]) * wave(3 * k * x[0])
        phases = [2 * PI * channel / 3 for channel in range(pde.channels)]
        u = torch.cat([shape * torch.cos(2 * PI * x[1] + phase) for phase in phases], 1)
        u = rest + 0.2 * (1 - t) * u
        return psi(x) * u if case is smoothed_boundary else u

    study = space_order(pde, solution, operator, cells=(24, 48), steps=5, coefficients=fields)
    assert study.order == pytest.approx(2, abs=0.15)


def test_the_normal_derivative_and_the_driving_force_are_second_order():
    def solution(x, t):  # never flat, so that the normal is smooth
        return 0.2 + 0.6 * x[0] + 0.05 * torch.sin(PI * x[0]) * torch.cos(2 * PI * x[1])

    def operator(phi, x, t):
        slope = gradient(phi, x)
        size = length(slope)
        along_normal = sum(a * b for a, b in zip(gradient(size, x), slope, strict=True)) / size
        smoothing = 0.25 * laplacian(phi, x) + 0.75 * along_normal
        return 0.1 * (smoothing - well(phi) / (2 * EPSILON) + 2 * size)

    bc = ((enn.Dirichlet(0.2), enn.Dirichlet(0.8)), "periodic")
    pde = enn.AllenCahn(EPSILON, 1.0, 0.1, curvature=0.25, driving_force=2.0, bc=bc)
    assert space_order(pde, solution, operator).order == pytest.approx(2, abs=0.15)


def test_a_wrong_equation_shows_no_order_and_the_report_plots(tmp_path):
    def solution(x, t):
        return torch.sin(2 * PI * x[0]) * torch.cos(t)

    pde = enn.ReactionDiffusion(0.11)
    report = enn.verify.convergence(
        pde, solution, lambda u, x, t: 0.1 * laplacian(u, x), lengths=[1.0]
    )
    assert abs(report.space.order) < 0.2
    assert [ax.get_title() for ax in report.plot().axes] == [
        f"order {study.order:.2f}" for study in (report.space, report.time)
    ]


def test_pfhub_7a_is_second_order():
    assert pfhub_7a.measure(cells=(100, 200), duration=1.0).order == pytest.approx(2, abs=0.2)
