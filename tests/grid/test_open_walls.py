"""Robin walls, boundary values that move, and the Poisson solve."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import evoxels_nn as enn
from evoxels_nn.grid import Boundaries
from evoxels_nn.training.grids import RecordedGrid, boundaries_from, differences
from evoxels_nn.verify import convergence, laplacian
from tests.helpers import AXIS_KINDS, boundary, dense_laplacian, noise

ORDERS = [(enn.IMEX, 1), (enn.ETDRK, 2), (enn.RKC, 2)]


@pytest.mark.parametrize(("stepper", "order"), ORDERS)
def test_a_slab_cools_through_robin_walls_as_its_first_mode(stepper, order):
    k = brentq(lambda k: k * math.tan(k) - 3, 0, 1.5)
    pde = enn.ReactionDiffusion(bc=[("neumann", enn.Robin(3.0, 0.2))])

    def solution(x, t):
        return 0.2 + torch.cos(k * x[0]) * torch.exp(-k * k * t)

    report = convergence(pde, solution, lengths=[1.0], stepper=stepper)
    assert (report.space.order, report.time.order) == pytest.approx((2, order), abs=0.15)


def wave(x, t):
    return torch.exp(-x) * torch.cos(2 * t - x)  # into a half space whose surface oscillates


def slope(x, t):
    return torch.exp(-x) * (torch.sin(2 * t - x) - torch.cos(2 * t - x))


@pytest.mark.parametrize(("stepper", "order"), ORDERS)
@pytest.mark.parametrize("far", ["neumann", "robin"])
def test_moving_boundary_values_keep_the_orders(stepper, order, far):
    one = torch.tensor(1.0).double()
    wall = enn.Neumann(lambda t: slope(one, t))
    wall = enn.Robin(2.0, lambda t: wave(one, t) + slope(one, t) / 2) if far == "robin" else wall
    pde = enn.ReactionDiffusion(bc=[(enn.Dirichlet(lambda t: torch.cos(2 * t)), wall)])
    report = convergence(pde, lambda x, t: wave(x[0], t), lengths=[1.0], stepper=stepper)
    assert (report.space.order, report.time.order) == pytest.approx((2, order), abs=0.2)


class Squared(enn.Equation):
    def rhs(self, u, t, grid, c):
        return grid.laplacian(u**2)

    def symbol(self, u, grid, c):
        return -8 * grid.k2


def test_a_derived_field_inherits_a_moving_robin_wall():
    pde = Squared(bc=[(enn.Dirichlet(lambda t: 1 + t), enn.Robin(1.0, lambda t: 2 * math.e + t))])
    report = convergence(
        pde, lambda x, t: x[0].exp() + t, lambda u, x, t: laplacian(u**2, x), lengths=[1.0]
    )
    assert report.space.order == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("path", ["native", "portable"])
@pytest.mark.parametrize("other", ["periodic", (enn.Robin(0.3, 1.0), enn.Dirichlet(0.0))])
def test_imex_is_backward_euler_for_any_transfer(path, other, device, request):
    if path == "portable":
        request.getfixturevalue("portable_path")
    transfer = torch.tensor([0.0, 0.01, 1.0, 1e6]).double()
    pde = enn.ReactionDiffusion(bc=(enn.Robin(transfer, 2.0), other, "periodic"), spacing=0.7)
    u = torch.rand(4, 1, 5, 6, 4, device=device).double()
    after = enn.IMEX(pde, 50.0)(u)
    torch.testing.assert_close(after - u, 50 * pde(after))


def test_transfer_and_a_moving_value_have_gradients():
    def run(transfer, speed):
        pde = enn.ReactionDiffusion(bc=enn.Robin(transfer, lambda t: speed * t))
        return enn.Rollout(enn.ETDRK(pde, 0.5), 4, checkpoint=True)(torch.ones(1, 1, 3, 4).double())

    assert torch.autograd.gradcheck(
        run, torch.tensor([0.7, 0.2]).double().requires_grad_().unbind()
    )


def test_a_module_of_time_is_saved_and_learned():
    class Ramp(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.speed = torch.nn.Parameter(torch.tensor(1.0))

        def forward(self, t):
            return self.speed * t

    pde = enn.ReactionDiffusion(bc=enn.Neumann(Ramp()))
    enn.Rollout(enn.RKC(pde, 0.5), 4)(torch.zeros(1, 1, 5)).sum().backward()
    assert [p.grad.item() for p in pde.parameters()] == pytest.approx([2 * 2**2 / 2])


@pytest.mark.usefixtures("traced_only")
def test_such_walls_compile():
    pde = Squared(bc=(enn.Robin(0.5, lambda t: t.sin()), enn.Dirichlet(lambda t: 1 - t)))
    u = noise(2, 1, 5, 4)
    results = [enn.Rollout(enn.IMEX(pde, 0.1, mode), 3)(u) for mode in (False, True)]
    whole = torch.compile(enn.Rollout(enn.IMEX(pde, 0.1), 3), backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(results, [whole(u)] * 2)


def test_data_remember_their_robin_walls():
    pde = enn.ReactionDiffusion(bc=("periodic", (enn.Robin(0.5, 2.0), enn.Robin(1e-5, 0.0))))
    assert repr(boundaries_from(repr(pde.bc))) == repr(pde.bc)
    for other in ("neumann", (enn.Robin(0.6, 2.0), enn.Robin(1e-5, 0.0))):
        assert differences(pde, RecordedGrid(bc=repr(Boundaries(("periodic", other)))), 2)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="non-negative"):
        enn.Robin(-1.0, 0.0)
    with pytest.raises(TypeError, match="transfer cannot be a function"):
        enn.Robin(torch.sin, 0.0)
    patchy = enn.Robin(torch.tensor([0.0, 0, 9, 9]).view(1, 1, 1, 4), 1.0)
    with pytest.warns(enn.AccuracyWarning, match="transfer.*RKC"):
        enn.IMEX(enn.ReactionDiffusion(bc=(patchy, "neumann")), 5.0)(noise(1, 1, 4, 4))


class Potential(enn.Equation):
    def __init__(self, electrodes, **grid):
        super().__init__(**grid)
        self.electrodes = Boundaries(electrodes)

    def rhs(self, u, t, grid, c):
        return grid.bounded_by(self.electrodes, u).poisson(u)


@given(st.lists(st.tuples(st.sampled_from(AXIS_KINDS), st.integers(1, 5)), min_size=1, max_size=3))
def test_poisson_inverts_the_laplacian_between_walls_of_its_own(axes):
    kinds, shape = zip(*axes, strict=True)
    spacing, source = (0.5, 1.0, 1.7)[: len(shape)], torch.rand(1, 1, *shape).double()
    matrix, offset = dense_laplacian(shape, spacing, kinds)
    expected = np.linalg.pinv(matrix.round(12), 1e-9) @ (source.flatten().numpy() - offset)
    found = Potential(boundary(kinds), spacing=spacing, bc=enn.Dirichlet(3.0))(source)
    np.testing.assert_allclose(found.flatten(), expected, atol=1e-8)
