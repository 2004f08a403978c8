import math

import pytest
import torch

import evoxels_nn as enn
from tests.helpers import profile, radius_from_centre

X = torch.arange(80).double()[None, None] + 0.5


def octant(n, ndim):
    """Between no-flux walls, one corner of a ball stands for all of it."""
    return radius_from_centre(2 * n, ndim)[(..., *[slice(n, None)] * ndim)]


@pytest.mark.parametrize(("ndim", "unit_volume"), [(2, math.pi), (3, 4 * math.pi / 3)])
def test_a_ball_shrinks_by_its_curvature(ndim, unit_volume):
    mobility, gamma = 0.5, 1.5
    pde = enn.AllenCahn(4.0, gamma, mobility, bc="neumann")
    layer = enn.Rollout(enn.ETDRK(pde, 0.5, compiled=False), 80, every=40)
    frames = layer(profile(20 - octant(28, ndim), 4.0).float())[0]
    squared_radius = (frames.flatten(1).sum(1) * 2**ndim / unit_volume) ** (2 / ndim)
    rate = -squared_radius.diff().item() / 20
    assert rate == pytest.approx(2 * (ndim - 1) * mobility * gamma, rel=0.03)


def test_without_curvature_a_sphere_keeps_its_volume():
    u, lifetime = profile(12 - octant(20, 3)).float(), 12**2 / 4
    kept, shrunk = (
        enn.Rollout(enn.IMEX(enn.AllenCahn(curvature=k, bc="neumann"), lifetime / 144), 144)(u)
        for k in (0.0, 1.0)
    )
    assert abs(kept.sum() / u.sum() - 1) < 0.02
    assert shrunk.sum() < 0.1 * u.sum()


def test_a_flat_front_moves_at_mobility_times_driving_force():
    pde = enn.AllenCahn(mobility=2.0, driving_force=0.1, bc="neumann")
    frames = enn.Rollout(enn.ETDRK(pde, 0.1), 600, every=300)(profile(20 - X))[0]
    assert frames.sum((1, 2)).diff().item() / 30 == pytest.approx(0.2, rel=0.02)


@pytest.mark.parametrize("equation", [enn.AllenCahn, enn.CahnHilliard])
def test_a_flat_interface_has_the_energy_gamma(equation):
    pde = equation(3.0, 2.5, spacing=0.5, bc="neumann")
    relaxed = enn.Rollout(enn.IMEX(pde, 0.1), 200)(profile(20 - X / 2, 2.5))
    assert pde.energy(relaxed).item() == pytest.approx(2.5, rel=0.005)
