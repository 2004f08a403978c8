import math

import numpy as np
import pytest
import torch

import evoxels_nn as enn
from tests.helpers import profile, radius_from_centre


def evolve(pde, phi, dt, steps, **options):
    return enn.Rollout(enn.IMEX(pde, dt, compiled=False), steps, **options)(phi)


def pairs(a01, a02, a12):
    return [[0, a01, a02], [a01, 0, a12], [a02, a12, 0]]


@pytest.mark.parametrize("phases", [2, 3, 5])
def test_two_phases_equal_allen_cahn_and_the_others_stay_absent(phases):
    disc = profile(8 - radius_from_centre(32, 2))
    phi = torch.cat([disc, 1 - disc, *[0 * disc] * (phases - 2)], 1)
    gamma, mobility = 0.7 + 0.3 * torch.rand(2, phases, phases).double()
    gamma, mobility = gamma + gamma.T, mobility + mobility.T
    pde = enn.MultiPhaseField(phases, 3.0, gamma, mobility, torch.arange(phases) / 8)
    two = enn.AllenCahn(3.0, gamma[0, 1], mobility[0, 1], driving_force=1 / 8)
    torch.testing.assert_close(pde(phi)[:, :1], two(disc), rtol=0, atol=1e-7)
    torch.testing.assert_close(pde.energy(phi), two.energy(disc))
    assert not evolve(pde, phi, 0.1, 50)[:, 2:].any()


def test_the_rate_lowers_the_energy_and_a_uniform_matrix_is_a_number():
    phi = torch.rand(1, 5, 6, 6).double().softmax(1).requires_grad_()
    matrix = enn.MultiPhaseField(5, gamma=torch.full((5, 5), 1.5), mobility=torch.ones(5, 5))
    torch.testing.assert_close(matrix(phi), enn.MultiPhaseField(5, gamma=1.5)(phi))
    gamma = 1 + torch.rand(5, 5)
    pde = enn.MultiPhaseField(5, gamma=gamma + gamma.T)
    (mu,) = torch.autograd.grad(pde.energy(phi), phi)
    torch.testing.assert_close(pde(phi), (mu.mean(1, True) - mu) / 3, rtol=0, atol=1e-12)


def junction_angle(phi):
    """The angle between the two arcs that bound phase 0, a lens on the interface of 1 and 2."""
    x, y = np.meshgrid(*[np.arange(n) + 0.5 for n in phi.shape[1:]], indexing="ij")
    lead = (phi[0] - phi[1]).numpy()
    crossing = (lead[:, :-1] * lead[:, 1:] < 0) & (phi[2, :, :-1].numpy() < 0.01)
    before, after = lead[:, :-1][crossing], lead[:, 1:][crossing]
    px, py = x[:, :-1][crossing], y[:, :-1][crossing] + before / (before - after)
    # The arc's centre is on the mirror line x = 0.
    (twice_centre, constant), *_ = np.linalg.lstsq(np.c_[py, np.ones_like(py)], px**2 + py**2)
    radius = math.sqrt(constant + twice_centre**2 / 4)
    return 2 * math.degrees(math.acos(abs(twice_centre / 2 - phi.shape[2] / 2) / radius))


@pytest.mark.parametrize("gamma12", [1.0, 0.7, 1.3])
def test_a_lens_reaches_youngs_angle(gamma12):
    x, y = torch.meshgrid(torch.arange(48) + 0.5, torch.arange(64) - 31.5, indexing="ij")
    labels = torch.where((x / 30) ** 2 + (y / 19) ** 2 < 1, 0, torch.where(y > 0, 1, 2))
    pde = enn.MultiPhaseField(3, gamma=pairs(1, 1, gamma12), bc="neumann")
    phi, area = pde.from_labels(labels[None, None]), float((labels == 0).sum())
    layer = enn.Rollout(enn.IMEX(pde, 1.0, compiled=False), 10)
    for _ in range(130):  # a pressure holds the lens at its size, so that it comes to rest
        pressure = 0.04 + 2e-4 * (area - float(phi[0, 0].sum()))
        phi = layer(phi, bulk_energies=[-pressure, 0, 0])
    young = 2 * math.degrees(math.acos(gamma12 / 2))
    assert junction_angle(phi[0]) == pytest.approx(young, abs=3)


def test_a_slower_pair_moves_slower_by_its_ratio():
    disc = profile(14 - radius_from_centre(44, 2))
    phi = torch.cat([torch.cat([disc, 0 * disc], 2), torch.cat([0 * disc, disc], 2)], 1)
    phi = torch.cat([phi, 1 - phi.sum(1, keepdim=True)], 1)
    pde = enn.MultiPhaseField(3, mobility=pairs(1, 1, 0.25))
    areas = enn.Rollout(enn.ETDRK(pde, 0.25), 160, every=80)(phi)[0].sum((2, 3))
    fast, slow, _ = (areas[0] - areas[1]).tolist()
    assert fast / 20 == pytest.approx(2 * math.pi, rel=0.03)
    assert slow / fast == pytest.approx(0.25, rel=0.03)


def test_twenty_grains_coarsen_at_64_cubed_and_sum_to_one(device):
    pde = enn.MultiPhaseField(20)
    labels = enn.synthetic.voronoi((64, 64, 64), 20).tensor(device=device)
    start = pde.from_labels(labels)
    phi = evolve(pde, start, 1.0, 4)
    assert (phi.sum(1) - 1).abs().max() < 1e-5
    assert pde.energy(phi) < 0.7 * pde.energy(start)
    assert 0.85 < (pde.to_labels(phi) == labels).float().mean() < 1


def test_labels_convert_there_and_back():
    pde, labels = enn.MultiPhaseField(3), torch.tensor([[[170, 0, 85, 0]]])
    phi = pde.from_labels(labels, values=[0, 85, 170])
    assert phi[0].tolist() == [[0, 1, 0, 1], [0, 0, 1, 0], [1, 0, 0, 0]]
    assert torch.equal(pde.to_labels(phi, values=[0, 85, 170]), labels)
