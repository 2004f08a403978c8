"""Without gradients, faces are deferred. With them they are plain, and serve as the reference."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn.grid.deferred import DeferredFaces
from evoxels_nn.grid.operators import plain_grid
from tests.helpers import AXIS_KINDS, EQUATIONS, boundary, make_equation, peak_bytes, state_for


def both_ways(pde, u):
    return pde(u), pde(u.clone().requires_grad_()).detach()


@pytest.mark.parametrize("name", EQUATIONS)
@given(
    axes=st.lists(st.tuples(st.sampled_from(AXIS_KINDS), st.integers(1, 5)), min_size=1, max_size=3)
)
def test_every_equation_has_the_same_rate_both_ways(name, axes):
    kinds, shape = zip(*axes, strict=True)
    bc = boundary(kinds, (torch.tensor([0.7, 0.2]), -0.4))
    pde = make_equation(name, shape, bc=bc, spacing=(0.5, 1.0, 1.7)[: len(shape)])
    torch.testing.assert_close(*both_ways(pde, state_for(pde, 2, shape, dtype=torch.float64)))


class WithFlux(enn.Equation):
    def __init__(self, flux):
        super().__init__(bc=("neumann", "periodic"), spacing=(0.5, 2.0))
        self.make = flux

    def rhs(self, u, t, grid, c):
        return grid.divergence(self.make(u, grid))


def changes_the_field_afterwards(u, grid):
    v = 2 * u
    flux = grid.gradient(v)
    v += u.flip(-1)
    return flux + grid.gradient(v)


def changes_a_factor_afterwards(u, grid):
    factor = torch.tensor(2.0)
    flux = factor * grid.gradient(u)
    factor += 1
    return factor * flux


def edits_one_side(u, grid):
    flux = grid.gradient(u)
    doubled = 2 * flux
    flux.low[0][:, :, 0] = 5.0
    flux.high[1] = flux.high[1] + u
    return flux * 3 + doubled


def closes_over_a_loop(u, grid):
    parts = [grid.gradient(u).map(lambda face: face * k * u) for k in (1, 2)]  # noqa: B023
    return parts[0] - parts[1]


def reuses_faces_many_times(u, grid):
    flux = grid.gradient(u)
    for _ in range(300):
        flux = 0.4 * flux + flux * 0.6
    return flux


def reuses_kept_faces(u, grid):
    slope = grid.gradient(u).kept()
    return slope * 2 + -slope * slope + (1 - slope) / grid.to_faces(u)


@pytest.mark.parametrize(
    "flux",
    [
        changes_the_field_afterwards,
        changes_a_factor_afterwards,
        edits_one_side,
        closes_over_a_loop,
        reuses_faces_many_times,
        reuses_kept_faces,
        lambda u, grid: grid.gradient(u).map(lambda face: face.mul_(2)),
        lambda u, grid: torch.tensor(2.0) / torch.exp(grid.to_faces(u)) ** 2,
        lambda u, grid: grid.harmonic(u[:1, :, :, :1]) * grid.gradient(u),
    ],
)
def test_a_users_equation_cannot_tell_the_difference(flux):
    torch.testing.assert_close(*both_ways(WithFlux(flux), 1 + torch.rand(2, 1, 4, 5).double()))


def test_faces_made_without_gradients_stay_so_and_a_learned_factor_gets_its_own():
    u, factor = torch.rand(1, 1, 6, requires_grad=True), torch.tensor(2.0, requires_grad=True)
    grid = plain_grid(u, periodic=True)
    with torch.no_grad():
        slope = grid.gradient(u)
    assert isinstance(slope, DeferredFaces)
    (grid.divergence(factor * slope) * u.detach()).sum().backward()
    assert u.grad is None
    torch.testing.assert_close(factor.grad, -(u - u.roll(1, -1)).square().sum())


@pytest.mark.parametrize("bc", ["periodic", "neumann"])
@pytest.mark.usefixtures("portable_path")
def test_eager_cahn_hilliard_needs_at_most_30_bytes_per_voxel(bc):
    pde, u = enn.CahnHilliard(bc=bc), 0.4 + 0.2 * torch.rand(1, 1, 40, 40, 40)
    for run in (enn.IMEX(pde, 1.0), enn.Rollout(enn.IMEX(pde, 1.0), 3), pde.energy):
        assert 8 < peak_bytes(run, u) / u.numel() <= 30


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has dropped jit.trace")
@pytest.mark.filterwarnings("ignore")
def test_a_traced_step_serves_other_inputs():
    step, (u, other) = enn.IMEX(enn.CahnHilliard(bc="neumann"), 1.0), torch.rand(2, 1, 1, 7, 9)
    torch.testing.assert_close(torch.jit.trace(step, u)(other), step(other))
