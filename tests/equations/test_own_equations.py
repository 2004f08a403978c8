"""Equations and laws that break what the built-in ones can take for granted."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import evoxels_nn as enn
from tests.helpers import boundary, dense_laplacian, noise, state_for


def equation(rhs, symbol=lambda grid, c: -grid.k2, **options):
    class Own(enn.Equation):
        def rhs(self, u, t, grid, c):
            return rhs(u, grid, c)

        def symbol(self, u, grid, c):
            return symbol(grid, c)

    return Own(**options)


def network():
    def convolution(a, b):
        return nn.Conv2d(a, b, 3, padding=1)

    layers = nn.Sequential(convolution(1, 3), nn.Tanh(), convolution(3, 1))
    return layers.double().requires_grad_(False)


@pytest.mark.parametrize("shift", [0.0, 0.3])
@pytest.mark.parametrize("form", ["field", "law", "harmonic"])
def test_a_signed_velocity_on_faces(form, shift):
    x = ((torch.arange(128).double() + 0.5) * torch.pi / 64)[None, None]
    v, u = torch.sin(x + shift), 2 + torch.cos(x)

    def rhs(u, grid, c):
        speed = grid.harmonic(c.v) if form == "harmonic" else c.faces.v
        return -grid.divergence(speed * grid.to_faces(u))

    rate = equation(rhs, v=(lambda u: v) if form == "law" else v, spacing=torch.pi / 64)(u)
    torch.testing.assert_close(rate, v * torch.sin(x) - u * torch.cos(x + shift), rtol=0, atol=5e-3)


def test_a_positive_sample_beside_a_signed_one_keeps_its_harmonic_mean():
    pde = equation(lambda u, grid, c: grid.divergence(c.faces.k * grid.gradient(u)), k=1.0)
    u, k = torch.rand(2, 1, 6), torch.tensor([[[1, 0, 2, 5, 1, 1.0]], [[1, -1, 2, 5, 1, 1]]])
    torch.testing.assert_close(pde(u, k=k)[:1], enn.ReactionDiffusion(k[:1])(u[:1]))


class Blurred(enn.laws.Legendre):
    def forward(self, u):
        return super().forward(u + 0.3 * u.roll(1, -1) ** 2)


@pytest.mark.parametrize("bc", ["periodic", "neumann"])
def test_whatever_sees_neighbours_conserves_mass(bc):
    u, net = noise(1, 1, 6, 7, amplitude=0.3).double(), network()

    def mapped(u, grid, c):
        return grid.divergence(grid.to_faces(u).map(net) * grid.gradient(u))

    laws = enn.laws.Positive(net), Blurred([1.0, 0.5]).requires_grad_(False)
    for pde in (*(enn.CahnHilliard(mobility=law, bc=bc) for law in laws), equation(mapped, bc=bc)):
        assert abs(pde(u).sum()) < 1e-12 < pde(u).abs().max()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_network_as_free_energy_gets_its_functional_derivative(mode):
    u, v = torch.rand(2, 1, 1, 6, 7).double()
    law = enn.laws.Positive(network())
    with mode():
        weight = torch.tensor(2.0)
        for energy in (law, lambda u: weight * law(u)):
            pde = enn.AllenCahn(epsilon=0.5, free_energy=energy)  # so that ∂φ/∂t = −δF/δφ
            slope = (pde.energy(u + 1e-5 * v) - pde.energy(u - 1e-5 * v)) / 2e-5
            assert float((pde(u) * v).sum()) == pytest.approx(-float(slope), rel=1e-7)


@pytest.mark.parametrize("name", ["epsilon", "gamma"])
@pytest.mark.parametrize("bc", ["periodic", "neumann"])
def test_fields_of_epsilon_and_gamma_descend_the_energy(name, bc):
    field, u, v = 0.5 + torch.rand(3, 1, 1, 6, 5).double()
    pde = enn.AllenCahn(bc=bc, **{name: field})
    slope = (pde.energy(u + 1e-5 * v) - pde.energy(u - 1e-5 * v)) / 2e-5
    assert float((2 * pde.epsilon * pde(u) * v).sum()) == pytest.approx(-float(slope), rel=1e-7)
    two = enn.MultiPhaseField(2, bc=bc, **{name: field})
    torch.testing.assert_close(two(torch.cat([u, 1 - u], 1))[:, :1], pde(u))
    conserved = enn.CahnHilliard(mobility=1.0, bc=bc, **{name: field})
    mu = -2 * pde.epsilon * pde(u)
    torch.testing.assert_close(conserved(u), enn.ReactionDiffusion(bc=bc)(mu))


def test_a_uniform_field_of_epsilon_changes_nothing_among_many_phases():
    for gamma in ([1.0, 0.8, 1.3], [[0, 1, 0.8], [1, 0, 1.2], [0.8, 1.2, 0]]):
        pde = enn.MultiPhaseField(3, gamma=gamma)
        u = state_for(pde, 1, dtype=torch.float64)
        torch.testing.assert_close(pde(u, epsilon=torch.full_like(u[:, :1], 3)), pde(u))
    with pytest.warns(enn.AccuracyWarning, match="need not fall"):
        pde.energy(u, epsilon=lambda phi: 3 + phi)


@pytest.mark.parametrize("batch", [1, 2, 3])
@pytest.mark.parametrize("stepper", [enn.IMEX, enn.ETDRK, enn.RKC])
@pytest.mark.parametrize("join", [torch.cat, torch.stack])
def test_symbols_that_are_joined_along_the_wrong_axis(join, stepper, batch):
    def symbol(grid, c):
        return join([-grid.k2, -50 * grid.k2])

    pde = equation(lambda u, grid, c: grid.laplacian(u), symbol, channels=2)
    with pytest.raises(ValueError, match=r"Own.symbol returned the shape.*dim=1"):
        stepper(pde, 1.0)(torch.rand(batch, 2, 4, 4))


def test_other_symbols():
    def step(symbol, **given):
        pde = equation(lambda u, grid, c: c.k * grid.laplacian(u), symbol, k=1.0, channels=2)
        return enn.IMEX(pde, 0.1)(u, **given)

    u, rates = torch.rand(2, 2, 6), torch.tensor([1.0, 2.0])
    expected = enn.IMEX(enn.ReactionDiffusion(rates, channels=2), 0.1)(u)
    torch.testing.assert_close(step(lambda grid, c: -c.peak.k * grid.k2, k=rates), expected)
    euler = enn.RungeKutta(enn.ReactionDiffusion(channels=2), 0.1, 1)(u)
    torch.testing.assert_close(step(lambda grid, c: 0), euler)
    with pytest.raises(ValueError, match="would make a real field complex"):
        step(lambda grid, c: 1j * grid.k2)
    with pytest.warns(enn.AccuracyWarning, match="c.peak"):
        step(lambda grid, c: -c.k * grid.k2, k=1 + u)


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize("kinds", [[("face", "node"), "periodic"], [("neumann", "face")] * 2])
def test_nested_operators_see_the_walls_of_their_argument(kinds, grad):
    u, options = torch.rand(1, 1, 5, 4).double().requires_grad_(grad), {"bc": boundary(kinds)}
    matrix, offset = dense_laplacian((5, 4), (1, 1), kinds)
    inner = matrix @ u.detach().numpy().ravel() + offset
    for rhs, expected in [
        (lambda u, grid, c: grid.laplacian(grid.laplacian(u)), matrix @ inner),
        (lambda u, grid, c: grid.laplacian(u + grid.laplacian(u)), inner + matrix @ inner),
        (lambda u, grid, c: grid.laplacian(1 - 2 * u), -2 * inner),
        (lambda u, grid, c: grid.laplacian(u[:, :1]), inner),
        (lambda u, grid, c: grid.as_given.laplacian(2 * u), 2 * inner - offset),
    ]:
        np.testing.assert_allclose(
            equation(rhs, **options)(u).detach().ravel(), expected, atol=1e-12
        )
    cubic = equation(lambda u, grid, c: grid.laplacian(u**3), **options)
    built_in = enn.ReactionDiffusion(chemical_potential=lambda u: u**3, **options)
    torch.testing.assert_close(cubic(u), built_in(u))


@pytest.mark.usefixtures("traced_only")
def test_a_state_that_equals_its_walls_stays_in_compiled_code():
    def rhs(u, grid, c):
        inner = grid.gradient(grid.laplacian(u) - u**3).map(torch.tanh)
        return -grid.divergence(inner) + 0 * c.source

    pde = equation(rhs, lambda grid, c: -(grid.k2**2), source=nn.Tanh(), bc=enn.Dirichlet(0.7))
    u = torch.full((1, 1, 4, 5), 0.7)
    whole = torch.compile(enn.ETDRK(pde, 1.0), fullgraph=True, backend="aot_eager")
    for step in (enn.IMEX(pde, 1.0, compiled=True), whole):
        torch.testing.assert_close(step(u), u)


@pytest.mark.parametrize("bc", ["periodic", "neumann", enn.Dirichlet(0.5)])
@pytest.mark.parametrize("draw", [torch.randn_like, lambda faces: faces.map(torch.randn_like)])
def test_noise_on_faces_conserves_mass_and_has_its_variance(draw, bc):
    class Cook(enn.CahnHilliard):
        def rhs(self, u, t, grid, c):
            return grid.divergence(draw(grid.to_faces(u)))

    rate = Cook(bc=bc)(torch.full((1, 1, 64, 64), 0.5).double())
    assert abs(rate.sum()) < 1e-10
    assert rate[..., 1:-1, 1:-1].var() == pytest.approx(4, rel=0.1)


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("how", ["eager", "own generator", "compiled", "outer"])
@pytest.mark.parametrize("stepper", [enn.ETDRK, enn.RungeKutta, enn.RKC, enn.Adaptive])
def test_every_stage_of_a_step_sees_the_same_noise(stepper, how):
    own, u = torch.Generator().manual_seed(1), torch.zeros(1, 1, 50)

    def source(u, t):
        return (
            torch.randn(u.shape, generator=own) if how == "own generator" else torch.randn_like(u)
        )

    torch.manual_seed(1)
    layer = enn.Rollout(
        stepper(enn.ReactionDiffusion(0.0, source), 0.5, compiled=how == "compiled"), 3
    )
    result = (torch.compile(layer, backend="aot_eager") if how == "outer" else layer)(u)
    torch.manual_seed(1)
    torch.testing.assert_close(result, sum(0.5 * torch.randn(u.shape) for _ in range(3)))


def test_a_law_made_inside_a_compiled_model_is_traced_whole_and_its_noise_announced():
    step, u = enn.ETDRK(enn.ReactionDiffusion(), 0.1), torch.linspace(0, 1, 12)[None, None]

    def model(u, draw):
        strength = u.mean()
        return step(u, source=lambda u, t: strength * draw(u))

    whole = torch.compile(model, backend="aot_eager", fullgraph=torch.__version__ >= "2.14")
    torch.testing.assert_close(whole(u, torch.sin), model(u, torch.sin))
    with pytest.warns(enn.AccuracyWarning, match="each stage of a step draws its own"):
        whole(u, torch.randn_like)


def test_noise_from_numpy_is_the_same_in_every_stage_too():
    pde = enn.ReactionDiffusion(0.0, lambda u, t: torch.from_numpy(np.random.randn(*u.shape)))
    np.random.seed(0)
    assert enn.ETDRK(pde, 1.0)(torch.zeros(1, 1, 4000)).var() == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize(
    "law",
    [enn.laws.Neural(3), enn.laws.DoubleWell(), nn.Tanh(), torch.sin, partial(torch.mul, 2.0)],
    ids=lambda law: type(law).__name__,
)
def test_a_law_of_the_state_alone_serves_as_a_source(law):
    u = noise(1, 1, 6)
    timed = enn.RKC(enn.ReactionDiffusion(source=lambda u, t: law(u)), 0.1)
    torch.testing.assert_close(enn.RKC(enn.ReactionDiffusion(source=law), 0.1)(u), timed(u))
