"""Steady states against analytic ones, conservation laws and finite differences."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.optimize import brentq
from torch import nn

import evoxels_nn as enn
from evoxels_nn.solvers.gmres import gmres
from evoxels_nn.solvers.steady.stencil import Stencil
from tests.helpers import examples, radius_from_centre

TURNING_POINT = 3.513830719
FED = (enn.Dirichlet(1.0), "neumann"), "neumann"


class Bratu(enn.Equation):
    """It has no symbol, as a user's first equation may not."""

    def __init__(self, cells, heat=1.0):
        super().__init__(heat=heat, spacing=1 / cells, bc=enn.Dirichlet(0.0))

    def rhs(self, u, t, grid, c):
        return grid.laplacian(u) + c.heat * u.exp()


class Reacting(enn.Equation):
    def __init__(self, rate=0.0, capacity=1.0, **grid):
        super().__init__(rate=rate, capacity=capacity, **grid)

    def rhs(self, u, t, grid, c):
        return (grid.laplacian(u) - c.rate * u**2) / c.capacity


def bratu(heat, x):
    theta = brentq(lambda t: t - math.sqrt(2 * heat) * math.cosh(t / 4), 0, 4.79, xtol=1e-14)
    return -2 * (torch.cosh((x - 0.5) * theta / 2) / math.cosh(theta / 4)).log()


def random(*shape):
    return torch.rand(*shape, dtype=torch.float64)


@pytest.mark.parametrize("heat", [0.5, 2.0, 3.4])
def test_bratus_solution_and_its_gradient(heat, device):
    x, given = (torch.arange(200).double() + 0.5) / 200, torch.tensor(heat, requires_grad=True)
    u = enn.Steady(Bratu(200))(torch.zeros(1, 1, 200, device=device), heat=given.to(device))
    expected = bratu(heat, x)
    assert u.dtype == torch.float32
    assert (u.cpu() - expected).abs().max() < 1e-3 * expected.max()
    u.mean().backward()
    slope = (bratu(heat + 1e-6, x) - bratu(heat - 1e-6, x)).mean() / 2e-6
    assert given.grad.item() == pytest.approx(slope.item(), rel=1e-3)


def test_there_is_none_past_the_turning_point():
    steady, guess = enn.Steady(Bratu(100)), torch.zeros(2, 1, 100)
    assert steady(guess, heat=0.999 * TURNING_POINT).max() < 1.187
    with pytest.raises(enn.ConvergenceError, match="Sample 1 reached no steady state: it runs"):
        steady(guess, heat=torch.tensor([1.0, 1.001 * TURNING_POINT]))


def test_a_source_without_an_outlet_has_none():
    with pytest.raises(enn.ConvergenceError, match="keeps drifting"):
        enn.Steady(enn.ReactionDiffusion(source=1e-3))(torch.rand(1, 1, 8, 8))


def test_a_reaction_in_a_slab_follows_thiele(device):
    pde = enn.ReactionDiffusion(source=lambda u, t: -4 * u, spacing=0.01, bc=FED)
    u = enn.Steady(pde)(torch.zeros(1, 1, 100, 3, device=device))
    assert u.mean().item() == pytest.approx(math.tanh(2) / 2, rel=2e-4)


@pytest.mark.parametrize("rate", [1.0, 1e-4, 1e-8])
def test_a_slow_reaction_is_not_taken_for_conservation(rate):
    pde = enn.ReactionDiffusion(source=lambda u, t: rate * (2 - u))
    assert (enn.Steady(pde)(random(1, 1, 12, 12)) - 2).abs().max() < 2e-6


def test_a_population_grows_away_from_extinction():
    pde = enn.ReactionDiffusion(source=lambda u, t: u * (1 - u))
    assert (enn.Steady(pde)(1e-3 * torch.rand(1, 1, 12, 12)) - 1).abs().max() < 1e-6


@examples(8)
@given(seed=st.integers(0, 1000), is_soft=st.booleans(), holds_amounts=st.booleans())
def test_each_closed_pore_keeps_its_mass(seed, is_soft, holds_amounts):
    torch.manual_seed(seed)
    psi = (random(1, 1, 9, 11) < 0.55) * (0.05 + 0.95 * random(1, 1, 9, 11) if is_soft else 1.0)
    psi, start = psi.double(), random(1, 1, 9, 11)
    if holds_amounts:
        pde = enn.SmoothedBoundary(psi, bc="neumann")
        end = pde.to_concentration(enn.Steady(pde)(pde.to_state(start)))
    else:
        end = enn.Steady(Reacting(mask=psi, bc="neumann"))(start)
        torch.testing.assert_close(end[psi == 0], start[psi == 0], rtol=0, atol=1e-12)
    labels, count = ndimage.label(psi[0, 0] > 0)
    for label in range(1, count + 1):
        pore = torch.tensor(labels == label)[None, None]
        level = (psi * start)[pore].sum() / psi[pore].sum()
        assert (end[pore] - level).abs().max() < 1e-5


def test_a_reaction_keeps_its_atoms_and_reaches_equilibrium():
    signs = torch.tensor([1.0, 1, -1]).view(1, 3, 1)

    def binding(u, t):
        return signs * (u[:, 2:] - u[:, :1] * u[:, 1:2])

    start = random(2, 3, 16)
    end = enn.Steady(enn.ReactionDiffusion([1, 0.3, 0.1], binding, channels=3))(start)
    torch.testing.assert_close(end[:, 0] * end[:, 1], end[:, 2], rtol=1e-5, atol=0)
    atoms = [(u[:, :2] + u[:, 2:]).mean(2) for u in (start, end)]
    torch.testing.assert_close(*atoms, rtol=1e-6, atol=0)


def test_a_drop_keeps_its_mass_and_has_laplaces_pressure(device):
    start = (radius_from_centre(48, 2) < 13).to(device, torch.float64)
    drop = enn.Steady(enn.CahnHilliard(mobility=1.0))(start)
    assert drop.mean().item() == pytest.approx(start.mean().item(), rel=1e-6)
    far, radius = drop.min().item(), math.sqrt((drop > 0.5).sum().item() / math.pi)
    assert 6 * far * (1 - far) * (1 - 2 * far) == pytest.approx(1 / radius, rel=0.05)


def test_it_is_where_a_rollout_ends(request):
    pores = enn.synthetic.gaussian_field((12, 12), 0.7, 1.5).tensor(dtype=torch.float64)
    pde = enn.SmoothedBoundary(pores, flux=lambda c, t: -0.1 * c, bc=FED)
    rolled = enn.Rollout(enn.RKC(pde, 3.0, compiled=False), 300)(0 * pores)
    solution = enn.Steady(pde).solve(0 * pores)
    torch.testing.assert_close(solution.effective, rolled, rtol=0, atol=1e-6)
    assert solution.error <= 1e-6
    request.getfixturevalue("portable_path")
    torch.testing.assert_close(enn.Steady(pde)(0 * pores), rolled, rtol=0, atol=1e-6)


def check(function, *inputs):
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(function, inputs, atol=1e-6, rtol=1e-4, fast_mode=True)


def test_gradients_by_fields_and_walls(device):
    def steady(diffusivity, rate, wall):
        bc = (enn.Dirichlet(wall), "neumann"), "periodic"
        pde = enn.ReactionDiffusion(diffusivity, lambda u, t: -rate * u**3, bc=bc)
        return enn.Steady(pde, 1e-11)(torch.zeros_like(diffusivity))

    inputs = 0.2 + random(2, 1, 5, 4), random(2, 1, 5, 4), 0.5 + random(())
    check(steady, *(x.to(device) for x in inputs))


def test_gradients_by_the_guess_and_by_what_weighs_the_conserved_mass():
    steady = enn.Steady(Reacting(mask=torch.ones(1, 1, 4, 5), bc="neumann"), 1e-10)
    is_pore = (torch.arange(5) != 2).expand(1, 1, 4, 5)

    def solve(guess, capacity, psi):
        return steady(guess, capacity=capacity, mask=psi * is_pore)

    check(solve, random(1, 1, 4, 5), 0.5 + random(1, 1, 4, 5), 0.3 + random(1, 1, 4, 5) / 2)


def test_gradients_of_a_phase_field():
    steady = enn.Steady(enn.CahnHilliard(mobility=1.0, bc="neumann"), 1e-10)
    start = torch.linspace(-4, 5, 16).double().sigmoid().view(1, 1, 16)
    check(lambda guess, epsilon: steady(guess, epsilon=epsilon), start, 2.5 + random(()))


def test_a_network_in_float32_learns_through_it():
    class Law(nn.Conv1d):
        def forward(self, u, t):
            return 0.3 * super().forward(u).tanh() - u

    law, guess = Law(1, 1, 3, padding=1), torch.rand(1, 1, 9)
    steady = enn.Steady(enn.ReactionDiffusion(source=law))
    steady(guess).sum().backward()
    with torch.inference_mode():
        before = steady(guess.double()).sum()
    law.bias.data += 1e-3
    slope = (steady(guess.double()).sum() - before) / 1e-3
    assert law.bias.grad.item() == pytest.approx(slope.item(), rel=2e-3)


def test_the_graph_does_not_grow_with_the_iterations():
    def kept(heat):
        heat, pending, seen = torch.tensor(heat, requires_grad=True), [], set()
        solution = enn.Steady(Bratu(20)).solve(torch.zeros(1, 1, 20), heat=heat)
        pending.append(solution.effective.grad_fn)
        while pending:
            if (node := pending.pop()) is not None and node not in seen:
                seen.add(node)
                pending += [earlier for earlier, _ in node.next_functions]
        return solution.iterations.item(), len(seen)

    (few, small), (many, large) = kept(0.1), kept(3.5)
    assert few < many
    assert small == large


def test_what_it_cannot_do_is_refused():
    u, steady = torch.rand(1, 1, 6, 6), enn.Steady(enn.ReactionDiffusion())
    with pytest.raises(TypeError, match="the equation itself"):
        enn.Steady(enn.IMEX(enn.AllenCahn(), 1.0))
    with pytest.raises(ValueError, match="random numbers"):
        enn.Steady(enn.AllenCahn(temperature=1e-3))(u)
    with pytest.raises(ValueError, match="random numbers"):
        steady(u, source=lambda u, t: torch.randn_like(u))
    with pytest.raises(ValueError, match="not finite"):
        steady(u / 0)
    with pytest.raises(enn.ConvergenceError, match="after 1 steps"):
        enn.Steady(enn.AllenCahn(), max_iterations=1)(u)
    with pytest.raises(RuntimeError, match="pass a batch"):
        torch.func.vmap(steady)(u[None])
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(steady(u.requires_grad_()).sum(), u, create_graph=True)


@given(seed=st.integers(0, 1000), size=st.integers(1, 40))
def test_gmres_solves_each_sample(seed, size):
    torch.manual_seed(seed)
    matrices, b = torch.eye(size) + random(3, size, size) / size**0.5, random(3, 1, size)
    b[1] = 0
    x = gmres(lambda v: v @ matrices.mT, torch.clone, b, torch.full((3,), 1e-11))[0]
    torch.testing.assert_close(x[:, 0], torch.linalg.solve(matrices, b[:, 0]))


@given(shape=st.lists(st.integers(1, 8), min_size=1, max_size=3), wraps=st.booleans())
def test_a_stencil_is_found_from_its_products(shape, wraps):
    weights = random(2 * len(shape) + 1, 1, 1, *shape)
    for axis in range(0 if wraps else len(shape)):
        weights[2 * axis].select(2 + axis, 0).zero_()
        weights[2 * axis + 1].select(2 + axis, -1).zero_()

    def times(v):
        v = v.expand(1, 1, *shape)
        moved = [v.roll(shift, 2 + axis) for axis in range(len(shape)) for shift in (1, -1)]
        return (weights * torch.stack([*moved, v])).sum(0)

    stencil, (v, w) = Stencil(times, weights[0], [wraps] * len(shape)), random(2, 1, 1, *shape)
    torch.testing.assert_close(stencil.times(v), times(v))
    torch.testing.assert_close((stencil.transposed_times(w) * v).sum(), (w * times(v)).sum())
