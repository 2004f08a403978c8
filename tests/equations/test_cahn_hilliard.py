import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from recipes import pfhub_1b
from tests.helpers import AXIS_KINDS, boundary, noise, rms


def test_a_closed_box_keeps_its_mass_and_loses_energy(device):
    pde, u = enn.CahnHilliard(bc="neumann"), noise(1, 1, 18, 16, 13, device=device)
    frames = enn.Rollout(enn.IMEX(pde, 1.0), 1000, every=20)(u)[0]
    assert (frames.double().mean((1, 2, 3, 4)) / u.double().mean() - 1).abs().max() < 1e-6
    energies = pde.energy(torch.cat([u, frames]).double())
    assert (energies.diff() < 0).all()
    assert energies[-1] < 0.6 * energies[0]


@given(
    kinds=st.lists(st.sampled_from(AXIS_KINDS), min_size=1, max_size=3),
    stepper=st.sampled_from([enn.IMEX, enn.ETDRK]),
)
def test_only_the_source_changes_the_mass_whatever_the_walls(kinds, stepper):
    pde = enn.CahnHilliard(source=0.01, bc=boundary(kinds, (0.1, 0.05)))
    u = noise(2, 1, *(5, 4, 3)[: len(kinds)], dtype=torch.float64)
    gain = (stepper(pde, 0.5)(u) - u).flatten(1).mean(1)
    torch.testing.assert_close(gain, torch.full_like(gain, 0.005), rtol=0, atol=1e-12)


def test_large_steps_between_wetting_walls_reach_the_state_of_small_ones():
    pde = enn.CahnHilliard(bc=((enn.Dirichlet(0.9), enn.Dirichlet(0.1)),))
    u = torch.linspace(0.9, 0.1, 16).double()[None, None] - 0.05
    fine = enn.Rollout(enn.RKC(pde, 2.0), 300, startup=8)(u)
    assert rms(enn.Rollout(enn.IMEX(pde, 5.0), 120, startup=8)(u) - fine) < 5e-3


def test_the_rate_is_the_gradient_flow_of_the_energy():
    pde = enn.CahnHilliard(2.0, 1.5, mobility=1.0, spacing=(0.5, 2.0), bc="neumann")
    u = noise(1, 1, 6, 5, dtype=torch.float64, amplitude=0.4).requires_grad_()
    (mu,) = torch.autograd.grad(pde.energy(u), u)
    torch.testing.assert_close(pde(u), enn.ReactionDiffusion(spacing=(0.5, 2.0), bc="neumann")(mu))


def test_si_units_give_the_result_of_voxel_units():
    h, u = 2e-9, noise(1, 1, 12, 12, 12)
    expected = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 20)(u)
    pde = enn.CahnHilliard(3 * h, diffusivity=h**3, spacing=h)
    torch.testing.assert_close(enn.Rollout(enn.IMEX(pde, 1.0), 20)(u), expected)


def test_pfhub_1b_follows_the_published_energies():
    np.testing.assert_allclose(pfhub_1b.energies(), pfhub_1b.PUBLISHED.mean(0), rtol=0.015)
