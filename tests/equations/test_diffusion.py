import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import expm_multiply

import evoxels_nn as enn
from recipes import gray_scott
from tests.helpers import conduction_matrix, profile, radius_from_centre, rms


@pytest.mark.parametrize("as_law", [False, True])
def test_layers_in_series_carry_the_harmonic_mean_flux(as_law):
    field = torch.tensor([1.0] * 5 + [10.0] * 5).double()[None, None]
    bc = ((enn.Dirichlet(1.0), enn.Dirichlet(0.0)),)
    pde = enn.ReactionDiffusion((lambda u: field) if as_law else field, bc=bc)
    u = enn.Rollout(enn.IMEX(pde, 100.0), 300)(0 * field)[0, 0]
    inflow, outflow = 1 * (1 - u[0]) / 0.5, 10 * u[-1] / 0.5
    assert [10 * inflow, 10 * outflow] == pytest.approx([20 / 11] * 2)


def test_a_law_of_position_and_state_conserves_mass():
    field, u = torch.rand(2, 1, 1, 7, 6).double()
    rate = enn.ReactionDiffusion(lambda c: field * (1 + c), bc=("neumann", "periodic"))(u)
    assert abs(rate.sum()) < 1e-12 < rate.abs().max()


def test_gray_scott_agrees_with_scipy():
    start = torch.rand(1, 2, 8, 7).double()
    laplacian = conduction_matrix(np.ones((8, 7)), periodic=(0, 1))

    def rate(t, y):
        a, b = y.reshape(2, -1)
        rate_a = laplacian @ a - a * b**2 + 0.055 * (1 - a)
        return np.r_[rate_a, 0.5 * laplacian @ b + a * b**2 - 0.117 * b]

    expected = solve_ivp(rate, (0, 10), start.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    result = enn.Rollout(enn.ETDRK(enn.GrayScott(), 0.05, order=4), 200)(start)
    np.testing.assert_allclose(result.ravel(), expected, atol=1e-6)


def test_the_gray_scott_recipe_grows_a_pattern():
    b = gray_scott.grow(size=64, steps=2000)[0, 1]
    assert b.std() > 0.08
    assert 0.2 < (b > 0.2).float().mean() < 0.8


def pores(blur, size=62):
    mask = enn.datasets.load("sofc_anode", crop=[(0, size)] * 3)["image"] == 0
    return torch.tensor(gaussian_filter(mask.astype(np.float32), blur))[None, None]


@pytest.mark.parametrize("stepper", [enn.IMEX, enn.RKC])
@pytest.mark.parametrize("blur", [0, 1])
def test_a_real_mask_is_stable_and_conserving_at_any_step(blur, stepper):
    pde = enn.SmoothedBoundary(pores(blur), bc="neumann")
    z = pde.to_state((torch.arange(62) < 31).float().expand(1, 1, 62, 62, 62))
    for dt in (0.01, 0.1, 1.0, 10.0):
        end = enn.Rollout(stepper(pde, dt, compiled=False), 6, check=False)(z)
        assert abs(end.double().sum() / z.double().sum() - 1) < 1e-6
        assert -0.5 < end.min() <= end.max() < 1.5


@pytest.mark.parametrize("blur", [0, 1])
def test_rkc_in_real_pores_matches_the_matrix_exponential(blur):
    psi = pores(blur, 20).double()
    psi[psi < 1e-5] = 0
    pde, pore = enn.SmoothedBoundary(psi, bc="neumann"), psi.numpy().ravel() > 0
    start = (torch.arange(20) < 10).double().expand_as(psi)
    matrix = conduction_matrix(psi[0, 0].numpy())[pore][:, pore]
    matrix = matrix.multiply(1 / psi.numpy().ravel()[pore, None])
    expected = expm_multiply(20 * matrix.tocsr(), start.numpy().ravel()[pore])
    z = enn.Rollout(enn.RKC(pde, 1.0), 20, startup=4)(pde.to_state(start))
    assert rms(pde.to_concentration(z).ravel()[pore] - torch.tensor(expected)) < 1e-3
    assert not z.ravel()[~pore].any()


@pytest.mark.parametrize("sharp", [False, True])
def test_constant_flux_into_a_sphere_gives_the_analytic_uptake(sharp):
    distance = 14 - radius_from_centre(40, 3).float()
    psi = (distance > 0).float() if sharp else profile(distance, 2.0)
    pde = enn.SmoothedBoundary(psi, flux=0.01, spacing=0.5)
    z = enn.Rollout(enn.RKC(pde, 1.0, compiled=False), 2, startup=2)(0 * psi)
    in_pores = pde.to_state(pde.to_concentration(z)).sum() * 0.5**3
    assert in_pores == pytest.approx(4 * math.pi * 7**2 * 0.01 * 2, rel=0.03)


def test_the_mask_has_a_gradient():
    step, z = enn.RKC(enn.SmoothedBoundary(1.0, flux=0.2), 0.1), torch.rand(1, 1, 4, 3).double()
    mask = (0.2 + 0.7 * torch.rand_like(z)).requires_grad_()
    assert torch.autograd.gradcheck(lambda m: step(z, mask=m), mask)
    sharp = (mask.detach() > 0.5).float().requires_grad_()
    step(z * sharp, mask=sharp).square().sum().backward()
    assert sharp.grad.isfinite().all()
