import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import evoxels_nn as enn
from evoxels_nn.steppers.etdrk import phi_functions
from tests.helpers import boundary, dense_laplacian, noise, rms

FIXED = [(enn.IMEX, 1)]
FIXED += [(partial(s, order=n), n) for s in (enn.ETDRK, enn.RungeKutta) for n in (1, 2, 4)]
FIXED += [(partial(enn.RKC, order=n, stages=s), n) for n in (1, 2) for s in (None, 5)]


@pytest.mark.parametrize(("stepper", "order"), FIXED)
@pytest.mark.parametrize(
    "pde",
    [
        enn.AllenCahn(0.5, mobility=0.02),
        enn.CahnHilliard(0.2, diffusivity=2e-3, bc=enn.Dirichlet(0.5)),
    ],
    ids=["allen-cahn", "cahn-hilliard"],
)
def test_each_fixed_step_scheme_shows_its_order(pde, stepper, order):
    def solution(x, t):
        return 0.5 + 0.3 * torch.sin(2 * torch.pi * x[0]) * torch.cos(3 * t + 1) + 0.1 * t**2

    study = enn.verify.time_order(pde, solution, stepper, lengths=[1.0], duration=0.5)
    assert study.order == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_exponential_steps_are_exact_on_diffusion_with_boundary_values(order):
    kinds, u = [("face", "neumann"), ("node", "face")], torch.rand(1, 1, 5, 4).double()
    matrix, offset = dense_laplacian((5, 4), (1.0, 1.0), kinds)
    steady = np.linalg.solve(matrix, -offset)
    expected = steady + expm(3 * matrix) @ (u.numpy().ravel() - steady)
    result = enn.ETDRK(enn.ReactionDiffusion(bc=boundary(kinds)), 3.0, order)(u)
    np.testing.assert_allclose(result.ravel(), expected, atol=1e-12)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 2e-6), (torch.float64, 1e-14)])
def test_phi_functions_keep_their_digits_near_zero(dtype, rtol):
    z = torch.tensor([0, -1e-12, -1e-6, -1e-3, -0.1, -0.99, -1.01, -5, 0.5], dtype=dtype)
    for k, values in enumerate(phi_functions(z, 3), 1):
        exact = [
            float(sum(Fraction(x) ** j / math.factorial(j + k) for j in range(60)))
            for x in z.tolist()
        ]
        np.testing.assert_allclose(values, exact, rtol=rtol)


@pytest.mark.parametrize(("order", "limit"), [(1, 0.125), (2, 0.125), (4, 0.1741)])
def test_runge_kutta_names_its_limit_and_is_stable_up_to_it(order, limit):
    pde, u = enn.ReactionDiffusion(2.0), torch.rand(1, 1, 8, 8)
    with pytest.raises(ValueError, match=f"stability limit.*dt={limit}"):
        enn.RungeKutta(pde, 1.02 * limit, order)(u)
    assert enn.Rollout(enn.RungeKutta(pde, 0.999 * limit, order), 200)(u).std() < u.std()


@pytest.mark.parametrize("order", [1, 2])
def test_rkc_finds_enough_stages_for_each_sample(order):
    pde, u = enn.ReactionDiffusion(), torch.rand(3, 1, 8, 8).double()
    rates = torch.tensor([0.01, 1.0, 100.0])
    layer = enn.Rollout(enn.RKC(pde, 5.0, order), 10, check=False)
    together = layer(u, diffusivity=rates)
    assert (together.std((1, 2, 3)) < u.std((1, 2, 3))).all()
    torch.testing.assert_close(together[:1], layer(u[:1], diffusivity=rates[0]))
    with pytest.raises(ValueError, match=r"stability limit.*stages=None"):
        enn.RKC(pde, 5.0, order, stages=3)(u)


def test_rkc_follows_a_stiffness_that_grows():
    pde = enn.ReactionDiffusion(lambda u: u**2, source=1.0)
    end = enn.Rollout(enn.RKC(pde, 0.25), 40)(noise(1, 1, 16).double() + 2)
    assert end.std() < 0.01


@pytest.mark.parametrize("method", ["tsit5", "dopri5"])
def test_adaptive_meets_its_tolerance_with_a_time_per_sample(method):
    pde = enn.ReactionDiffusion(source=lambda u, t: u * torch.cos(t))
    u, dt = torch.ones(2, 1, 3).double(), torch.tensor([0.5, 6.0]).double()
    exact = torch.exp(torch.sin(1 + dt) - math.sin(1)).view(2, 1, 1)
    errors = [rms(enn.Adaptive(pde, dt, method, r, r)(u, 1.0) - exact) for r in (1e-4, 1e-9)]
    assert errors[0] < 1e-3
    assert errors[1] < 1e-8


def test_adaptive_raises_its_failure_status():
    with pytest.raises(enn.ConvergenceError, match="REACHED_MAX_STEPS"):
        enn.Adaptive(enn.CahnHilliard(), 100.0, max_steps=5)(noise(1, 1, 16))
    blow_up = enn.ReactionDiffusion(source=lambda u, t: u**3)
    with pytest.raises(enn.ConvergenceError, match="stays finite"):
        enn.Adaptive(blow_up, 10.0, max_steps=500)(torch.ones(1, 1, 4))
