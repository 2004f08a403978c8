import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.linalg import expm_multiply

import evoxels_nn as enn
from recipes import wetting
from tests.helpers import conduction_matrix, noise

pytestmark = pytest.mark.usefixtures("eager")


class Heat(enn.Equation):
    def __init__(self, inflow=None, **grid):
        super().__init__(inflow=inflow, **grid)

    def rhs(self, u, t, grid, c):
        return grid.laplacian(u) + (c.inflow * grid.surface if "inflow" in c else 0)

    def symbol(self, u, grid, c):
        return -grid.k2


def random_mask(seed, shape, smooth):
    values = torch.rand(1, 1, *shape, generator=torch.Generator().manual_seed(seed)).double()
    return (values > 0.35) * (values**8 if smooth else torch.ones_like(values))


CASES = {
    "seed": st.integers(0, 999),
    "shape": st.lists(st.integers(2, 6), min_size=1, max_size=3),
    "smooth": st.booleans(),
}


@pytest.mark.parametrize("smooth", [False, True])
def test_a_users_equation_diffuses_in_a_mask_as_its_matrix_says(smooth, device):
    psi, u = random_mask(0, (7, 8), smooth), torch.rand(1, 1, 7, 8).double()
    weights = psi.flatten().numpy()
    matrix = conduction_matrix(psi[0, 0].numpy(), (0.5, 1.0), periodic=[1])
    matrix = matrix.multiply(1 / np.where(weights > 0, weights, 1)[:, None]).tocsr()
    pde = Heat(mask=psi, spacing=(0.5, 1.0), bc=("neumann", "periodic"))
    result = enn.Rollout(enn.RKC(pde, 0.01), 50)(u.to(device)).cpu()
    np.testing.assert_allclose(
        result.flatten(), expm_multiply(0.5 * matrix, u.flatten().numpy()), atol=2e-4
    )
    assert torch.equal(result[psi == 0], u[psi == 0])


@pytest.mark.parametrize("equation", [enn.CahnHilliard, enn.AllenCahn])
@given(angle=st.floats(0, 180), **CASES)
def test_the_rate_descends_the_energy_and_ignores_the_solid(equation, angle, seed, shape, smooth):
    psi, phi = random_mask(seed, shape, smooth), noise(1, 1, *shape, amplitude=0.6).double()
    pde = equation(mask=psi, contact_angle=angle, bc="neumann")
    rate, (slope,) = pde(phi), torch.autograd.grad(pde.energy(phi.requires_grad_()), phi)
    assert (rate * slope).sum() <= 1e-12
    if equation is enn.AllenCahn:
        torch.testing.assert_close(6 * psi * (psi > 1e-6) * rate, -slope)
    assert torch.equal(pde(torch.where(psi > 0, phi, 7.0)), rate)


@given(**CASES)
def test_each_cluster_keeps_its_mass_even_with_noise(seed, shape, smooth):
    psi, phi = random_mask(seed, shape, smooth), noise(1, 1, *shape).double()
    pde = enn.CahnHilliard(mask=psi, contact_angle=50.0, temperature=1e-3, bc="neumann")
    change = (psi * (enn.RKC(pde, 0.02)(phi) - phi)).flatten()
    assert np.abs(np.bincount(ndimage.label(psi[0, 0])[0].ravel(), change)).max() < 1e-14


@pytest.mark.parametrize("floor", [0.0, 1e-4])
def test_a_disc_takes_in_its_perimeter_and_a_faint_solid_is_not_stiff(floor):
    x = torch.arange(64.0) - 31.5
    psi = (x[:, None].hypot(x) < 24).float().clamp(min=floor)[None, None]
    rate = Heat(inflow=1.0, mask=psi)(torch.zeros_like(psi))
    assert (psi * rate).sum() == pytest.approx(2 * math.pi * 24, rel=0.02)
    assert rate.max() < 4


@pytest.mark.parametrize(("normal", "smooth"), [((1, 0), False), ((2, 1), True), ((1, 1), False)])
def test_a_drop_settles_at_the_contact_angle(normal, smooth):
    found = wetting.settled_angles(normal, smooth, (60.0, 135.0), side=44, radius=11, steps=70)
    assert found == pytest.approx([60, 135], abs=3)


def test_nickel_stays_out_of_the_ceramic_and_lowers_its_energy():
    figures = wetting.anode(side=20, steps=20)
    assert figures["largest φ in the solid"] == 0
    assert figures["largest change of a cluster's mass"] < 1e-6
    assert figures["largest change of the energy"] < 0


def test_a_contact_angle_is_learned_back():
    assert wetting.learn(60.0, side=32, steps=4)["found"] == pytest.approx(60, abs=2)


@pytest.mark.filterwarnings("ignore:RKC has left fine detail")
def test_the_mask_and_the_angle_have_gradients_per_sample(device):
    step = enn.RKC(enn.CahnHilliard(), 0.05, compiled=False)
    phi, psi = (noise(2, 1, 4, 5, amplitude=0.3, device=device).double() for _ in range(2))
    inputs = psi.requires_grad_(), psi.new_tensor([50.0, 110.0]).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda mask, angle: step(phi, mask=mask, contact_angle=angle), inputs, fast_mode=True
    )


def test_a_mask_of_ones_changes_nothing():
    phi, options = noise(1, 1, 6, 5), {"bc": (enn.Dirichlet(0.3), "periodic"), "curvature": 0.5}
    masked = enn.AllenCahn(
        mask=torch.ones(1, 1, 6, 5, dtype=torch.bool), contact_angle=30, **options
    )
    torch.testing.assert_close(masked(phi), enn.AllenCahn(**options)(phi))


def test_misuse_is_named():
    phi, psi = noise(1, 1, 6, 6), random_mask(0, (6, 6), False)
    with pytest.warns(enn.AccuracyWarning, match="surface of a mask.*RKC"):
        enn.IMEX(enn.CahnHilliard(mask=psi), 1.0)(phi)
    with pytest.warns(enn.AccuracyWarning, match="runs from 0 to 1"):
        enn.RKC(enn.AllenCahn(), 0.01)(phi, mask=255 * psi)
    with pytest.warns(enn.AssumptionWarning, match="radians"):
        enn.AllenCahn(mask=psi, contact_angle=math.pi / 3)
    for message, options in {
        "there is none": {"contact_angle": 60.0},
        "180": {"mask": psi, "contact_angle": 200.0},
        "from 0 to 1": {"mask": 2 * psi},
        "None, None": {"mask": psi[0, 0]},
    }.items():
        with pytest.raises(ValueError, match=message):
            enn.CahnHilliard(**options)(phi)


def _heated(c):
    return c.mask


class ReadsItsMask(Heat):
    def rhs(self, u, t, grid, c):
        return grid.laplacian(u) + _heated(c)


def test_an_equation_that_reads_its_mask_keeps_it_as_a_coefficient():
    u, psi = noise(1, 1, 6, 6), random_mask(0, (6, 6), False).float()
    with pytest.warns(enn.AssumptionWarning, match="is_confined"):
        torch.testing.assert_close(ReadsItsMask(mask=psi)(u), Heat()(u) + psi)
    confined = type("Confined", (ReadsItsMask,), {"is_confined": True})
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(confined(mask=psi)(u), Heat(mask=psi)(u) + psi)


def test_a_subclass_may_use_the_new_names_for_its_own_ends():
    class Heated(enn.CahnHilliard):
        def __init__(self):
            super().__init__()
            self.temperature = 300.0
            self.register_buffer("mask", torch.zeros(3))

    phi = noise(1, 1, 6, 6)
    assert torch.equal(enn.IMEX(Heated(), 1.0)(phi), enn.IMEX(enn.CahnHilliard(), 1.0)(phi))
