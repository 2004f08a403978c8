"""Vector and matrix coefficients."""

import pytest
import torch
from torch import pi

import evoxels_nn as enn
from evoxels_nn.verify import convergence, divergence, gradient
from tests.helpers import noise


class Drift(enn.Equation):
    vector_coefficients = ("velocity",)

    def __init__(self, velocity, diffusivity=0.0, is_central=False, **grid):
        super().__init__(velocity=velocity, diffusivity=diffusivity, **grid)
        self.is_central = is_central

    def rhs(self, u, t, grid, c):
        v = c.faces.velocity
        carried = grid.to_faces(u) if self.is_central else grid.upwind(u, v)
        return grid.divergence(c.faces.diffusivity * grid.gradient(u) - v * carried)

    def symbol(self, u, grid, c):
        return -c.peak.diffusivity * grid.k2


def flow(x):
    return [1 + torch.sin(2 * pi * x[0]) / 2, torch.cos(2 * pi * x[0]) * (1 + x[1] ** 2)]


@pytest.mark.parametrize("is_central", [True, False])
def test_advection_is_of_second_order(is_central):
    def operator(u, x, t):
        return divergence(
            [0.2 * g - v * u for g, v in zip(gradient(u, x), flow(x), strict=True)], x
        )

    report = convergence(
        Drift(0, 0.2, is_central, bc=("periodic", "neumann")),
        lambda x, t: torch.sin(2 * pi * (x[0] - t)) * torch.cos(pi * x[1]),
        operator,
        duration=0.02,
        stepper=enn.ETDRK,
        coefficients=lambda x: {"velocity": torch.cat(flow(x), 1)},
    )
    assert (report.space.order, report.time.order) == pytest.approx((2, 2), abs=0.2)


def test_a_front_moves_at_its_speed_without_wiggles(device):
    u = torch.zeros(2, 1, 64, 3, device=device)
    u[:, :, 24:40] = 1
    pde = Drift(torch.tensor([[1.0, 0.3], [-0.5, 0.0]]))
    moved = enn.Rollout(enn.RungeKutta(pde, 0.25, order=2), 48)(u)
    assert -1e-6 < moved.min() < moved.max() < 1 + 1e-6
    centres = (moved[:, 0, :, 0] * torch.arange(64, device=device)).sum(1) / 16
    assert centres.tolist() == pytest.approx([31.5 + 12, 31.5 - 6], abs=0.02)


def test_every_form_of_a_vector_agrees_and_a_closed_box_keeps_its_mass():
    u, v = noise(2, 1, 5, 4), torch.tensor([0.3, -0.2])
    pde = type("Closed", (Drift,), {"conserves_mass": True})(v.tolist(), 0.1, bc="neumann")
    field = v.view(1, 2, 1, 1).expand(2, 2, 5, 4)
    for form in (v, v.expand(2, 2), field, lambda u, t: [0.3 * t, -0.2 + 0 * u], lambda u: field):
        torch.testing.assert_close(pde(u, 1.0, velocity=form), pde(u))
    assert pde(u).sum().abs() < 1e-6


class Cross(enn.Equation):
    matrix_coefficients = ("mobility",)

    def rhs(self, u, t, grid, c):
        return grid.divergence(c.faces.mobility.times(grid.gradient(c.derivative.energy)))

    def symbol(self, u, grid, c):
        return -3 * c.peak.mobility * grid.k2


def energy(u):
    return u.square().sum(1, keepdim=True) / 2 + (u[:, :1] * u[:, 1:]) ** 2


def mobility(u):
    a, b = u.unbind(1)
    return torch.stack([torch.stack([1 + a, a * b], 1), torch.stack([b / 3, 2 - b], 1)], 1)


def test_coupled_channels_are_of_second_order():
    def operator(u, x, t):
        mu = u + 2 * u * u.flip(1) ** 2
        return divergence([(mobility(u) * g[:, None]).sum(2) for g in gradient(mu, x)], x)

    def solution(x, t):
        return 0.4 + 0.2 * torch.cat(
            [torch.sin(2 * pi * x[0] + t), torch.cos(2 * pi * (x[0] + x[1]))], 1
        )

    report = convergence(Cross(channels=2, energy=energy, mobility=mobility), solution, operator)
    assert (report.space.order, report.time.order) == pytest.approx((2, 1), abs=0.15)


def test_every_form_of_a_matrix_agrees():
    u, m = noise(3, 2, 5, 4), torch.tensor([[1.0, -0.3], [0.2, 2.0]])
    pde = Cross(channels=2, energy=energy, mobility=m.tolist())
    expected = torch.einsum("ij,bj...->bi...", m, pde(u, mobility=1.0))
    field = m.view(1, 2, 2, 1, 1).expand(3, 2, 2, 5, 4)
    for form in (m.tolist(), m, m.expand(3, 2, 2), field, lambda u: field):
        torch.testing.assert_close(pde(u, mobility=form), expected)
    torch.testing.assert_close(pde(u, mobility=[1.0, 2.0]), pde(u, mobility=m.diag().diag()))


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("name", ["velocity", "mobility"])
def test_they_compile_and_have_gradients(name):
    pde = (
        Drift(0, 0.5, channels=2)
        if name == "velocity"
        else Cross(channels=2, energy=energy, mobility=1.0)
    )
    u = noise(1, 2, 4, 3).double()
    value = noise(1, *[2] * (1 + (name == "mobility")), 4, 3).double().requires_grad_()
    eager, compiled = (enn.IMEX(pde, 0.1, mode) for mode in (False, True))
    assert torch.autograd.gradcheck(lambda v: eager(u, **{name: v}), value, fast_mode=True)
    torch.testing.assert_close(compiled(u, **{name: value}), eager(u, **{name: value}))


def test_misuse_is_named():
    u = noise(1, 1, 8, 8)
    for wrong in (1.0, [1.0], torch.ones(3), torch.ones(1, 1, 8, 8)):
        with pytest.raises(ValueError, match="vector with 2 components"):
            Drift(wrong)(u)
    with pytest.raises(TypeError, match="Stack them"):
        Drift([torch.nn.Parameter(torch.ones(())), 0.0])
    with pytest.raises(ValueError, match="matrix over 2 channels"):
        Cross(channels=2, energy=energy, mobility=torch.eye(3))(noise(1, 2, 8, 8))
    with pytest.warns(enn.AccuracyWarning, match="more than a voxel"):
        enn.IMEX(Drift([3.0, 0.0], 0.1), 1.0)(u)
    enn.IMEX(Drift([3.0, 0.0], 10.0), 1.0)(u)  # diffusion damps it
