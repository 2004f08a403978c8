import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from recipes import intercalation
from tests.helpers import radius_from_centre

pytestmark = pytest.mark.usefixtures("eager")
SLAB = torch.tensor([0.0, 0, 0, 1, 1, 0, 0, 0]).double().view(1, 1, 8)  # both cells are alike


def uniform_particle(c, current, omega=4.5, rate=0.01):
    mu = math.log(c / (1 - c)) + omega * (1 - 2 * c)
    return -mu - 2 * math.asinh(current / (2 * rate * (1 - c) * math.exp(mu / 2)))


@pytest.mark.parametrize(("start", "current"), [(0.05, 0.004), (0.95, -0.004), (0.3, 0.0)])
def test_a_uniform_particle_follows_its_formula(start, current, device):
    pde = enn.Intercalation(SLAB, current)
    frames = enn.Rollout(enn.RKC(pde, 5.0), 40, every=8)(start * SLAB.to(device))[0]
    fillings = [start + current * 40 * n for n in range(1, 6)]
    assert frames[:, 0, 3].tolist() == pytest.approx(fillings, abs=1e-12)
    expected = [uniform_particle(c, current) for c in fillings]
    assert pde.voltage(frames).tolist() == pytest.approx(expected, abs=1e-9)


@given(st.integers(0, 999), st.floats(-0.1, 0.1), st.booleans())
def test_the_charge_is_the_current_and_no_cell_passes_its_limits(seed, current, is_smooth):
    torch.manual_seed(seed)
    mask, c = torch.rand(2, 1, 1, 5, 6).double()
    mask, c = (mask > 0.3) * (mask if is_smooth else 1.0), (1.4 * c - 0.2).clamp(0, 1)
    rate = enn.Intercalation(mask, current, gradient_penalty=0.5, spacing=(1.0, 2.0))(c)
    assert (mask * rate).sum() / mask.sum() == pytest.approx(current, abs=1e-6)
    assert (rate[c == 0] >= -1e-12).all()
    assert (rate[c == 1] <= 1e-12).all()


def test_inside_it_is_cahn_hilliard_with_a_regular_solution():
    x = torch.arange(200).double().view(1, 1, -1)
    c, mask = 0.5 + 0.3 * torch.sin(x * math.pi / 50), (x > 2).double()
    pde = enn.CahnHilliard(2.0, free_energy=enn.laws.RegularSolution(4.5))
    ours = enn.Intercalation(mask, 0.0)(c)
    torch.testing.assert_close(ours[..., 9:-9], pde(c).detach()[..., 9:-9], atol=2e-5, rtol=0)


def test_a_law_for_the_free_energy_gives_the_same_and_learns():
    solid = enn.synthetic.spheres((12, 12), radius=3).tensor()
    law, found = enn.laws.RegularSolution(4.5), []
    omega = torch.tensor(4.5, requires_grad=True)
    for options in ({"free_energy": law}, {"interaction": omega}):
        pde = enn.Intercalation(solid, 0.005, **options)
        found.append(pde.voltage(enn.Rollout(enn.RKC(pde, 1.0), 5)(0.02 * solid)))
        found[-1].backward()
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)
    assert law.omega.grad == pytest.approx(omega.grad.item(), rel=1e-3)


def test_fast_kinetics_get_more_stages_and_the_current_may_vary():
    solid = enn.synthetic.spheres((12, 12), radius=3).tensor()
    pde = enn.Intercalation(solid, lambda c, t: 0.002 * t, rate_constant=1.0)
    c = enn.Rollout(enn.RKC(pde, 1.0), 6)(0.01 * solid)
    assert c[solid > 0].mean() == pytest.approx(0.01 + 0.001 * 36, abs=1e-6)


def test_units_do_not_matter():
    solid = enn.synthetic.spheres((12, 12), radius=3).tensor()
    found = []
    for h in (1.0, 1e-8):
        pde = enn.Intercalation(solid, 0.001, 4.5, 4 * h**2, 0.01 * h, h**2, spacing=h)
        found.append(pde.voltage(enn.RKC(pde, 1.0)(0.05 * solid)))
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)


def test_the_cathode_has_its_reference_voltage():
    figures = intercalation.discharge(fillings=[0.25], dt=2.5)
    assert figures["V at 0.25"] == pytest.approx(-1.031, abs=0.01)
    assert 0 < figures["least c"] < figures["largest c"] < 1
    assert figures["error of the charge"] < 1e-5


def test_rate_constants_of_two_particles_are_learned():
    errors = intercalation.learn((0.008, 0.016), steps=12, iterations=6)
    assert max(map(abs, errors.values())) < 0.1


@pytest.mark.parametrize(
    ("message", "options", "start"),
    [
        ("full or empty after a time of 5", {"current": 0.1}, 0.5),
        ("full or empty", {"current": -0.01}, 0.01),
        ("no surface", {"mask": torch.ones(1, 1, 8)}, 0.5),
        ("no surface", {"rate_constant": 0.0}, 0.5),
        ("is a filling", {}, 2.0),
        (r"current\(c, t\)", {"current": lambda c: 0.001 * c}, 0.5),
    ],
)
def test_a_run_that_cannot_end_well_is_refused(message, options, start):
    pde = enn.Intercalation(**{"mask": SLAB, "current": 0.001} | options)
    with pytest.raises(ValueError, match=message):
        enn.Rollout(enn.RKC(pde, 1.0), 10)(start * SLAB)


def with_open_circuit_curve(zero, **options):
    """The voltage of a ball at 1C, where U(c) = 4.4 − 0.9c volts is counted from `zero`."""
    kt, ball = 0.025693, (radius_from_centre(20, 3) <= 8).double()
    settings = {"gradient_penalty": 0.0, "rate_constant": 1.1e-9, "diffusivity": 4e-15}
    pde = enn.Intercalation(
        ball,
        0.6 / 3600,
        free_energy=lambda c: (0.45 * c * c - (4.4 - zero) * c) / kt,
        spacing=5e-6 / 8,
        **settings | options,
    )
    return zero + kt * pde.voltage(0.35 * ball).item()


def test_the_zero_of_an_open_circuit_curve_changes_nothing():
    inflow, exchange = 0.6 / 3600 * 5e-6 / 3, 1.1e-9 * (0.35 * 0.65) ** 0.5
    butler_volmer = 4.4 - 0.9 * 0.35 - 2 * 0.025693 * math.asinh(inflow / (2 * exchange))
    for zero in (0.0, 3.42, 4.2):
        found = with_open_circuit_curve(zero, kinetics="concentration")
        assert found == pytest.approx(butler_volmer, abs=1e-3)
        with pytest.warns(enn.AssumptionWarning, match='kinetics="concentration"'):
            unstated = with_open_circuit_curve(zero)
        assert unstated == pytest.approx(with_open_circuit_curve(3.95, kinetics="activity"))
