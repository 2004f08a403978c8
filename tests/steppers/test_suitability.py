"""A stepper that does not suit its problem says why, and one that does is quiet."""

import math
import warnings

import pytest
import torch

import evoxels_nn as enn
from tests.helpers import noise

MASK = enn.synthetic.gaussian_field((24, 24)).tensor()
HALF = (torch.arange(24) < 12).float().expand_as(MASK)


class Own(enn.Equation):
    def rhs(self, u, t, grid, c):
        return grid.divergence(c.faces.k * grid.gradient(u)) + c.rate * u

    def symbol(self, u, grid, c):
        return -c.peak.k * grid.k2


def said(layer, u, **given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", enn.AccuracyWarning)
        layer(u, **given)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("stepper", [enn.IMEX, enn.ETDRK])
@pytest.mark.parametrize(
    ("pde", "name"),
    [
        (enn.SmoothedBoundary(MASK), "mask"),
        (enn.ReactionDiffusion(MASK + 1e-3), "diffusivity"),
        (enn.ReactionDiffusion(lambda u: MASK * (1 + u)), "diffusivity"),
        (enn.CahnHilliard(diffusivity=MASK), "diffusivity"),
        (Own(k=MASK, rate=0.0), "k"),
    ],
)
def test_a_spectral_stepper_on_a_mask_names_the_mask(pde, name, stepper):
    step = stepper(pde, 1.0)
    for layer in (step, enn.Rollout(step, 10, startup=8)):
        message = said(layer, MASK * HALF)
        assert f"{name} is a mask" in message
        assert "Use RKC" in message
        assert "try" not in message


def test_the_advised_stepper_is_quiet_and_keeps_out_of_the_solid():
    layer = enn.Rollout(enn.RKC(enn.SmoothedBoundary(MASK), 1.0), 10, startup=6)
    assert not (layer(MASK * HALF) * (1 - MASK)).any()


def test_fields_that_do_no_harm_are_quiet():
    for pde, dt in [
        (enn.ReactionDiffusion(1 + MASK), 1.0),
        (enn.ReactionDiffusion(MASK), 0.01),
        (Own(k=1.0, rate=-0.1 * MASK), 1.0),
        (enn.CahnHilliard(mobility=lambda phi: (phi * (1 - phi)).relu()), 1.0),
    ]:
        assert not said(enn.Rollout(enn.IMEX(pde, dt), 10, startup=6), HALF)


@pytest.mark.parametrize("pde", [enn.ReactionDiffusion(), enn.AllenCahn()])
def test_rkc_from_a_sharp_start_warns_and_its_advice_helps(pde):
    exact = enn.Adaptive(pde, 8.0)(MASK)
    for layer in (enn.RKC(pde, 2.0), enn.Rollout(enn.RKC(pde, 2.0), 4)):
        assert "startup" in said(layer, MASK)
    assert (enn.Rollout(enn.RKC(pde, 2.0), 4, check=False)(MASK) - exact).abs().max() > 0.2
    assert (enn.Rollout(enn.RKC(pde, 2.0), 4, startup=6)(MASK) - exact).abs().max() < 0.03


def test_advice_on_startup_never_lowers_it():
    def advice(startup, dt):
        return said(enn.Rollout(enn.IMEX(enn.CahnHilliard(), dt), 3, startup=startup), MASK)

    assert "(now 2; try 6)" in advice(2, 10.0)
    assert "(now 8; try 12)" in advice(8, 1000.0)
    late = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 200.0), 30, startup=8)
    message = said(late, noise(1, 1, 24, 24, amplitude=1e-3))
    assert "Lower dt" in message
    assert "startup" not in message


def test_an_unstable_step_is_seen_in_an_equation_of_unknown_range():
    layer = enn.Rollout(enn.IMEX(Own(k=1.0, rate=-2.1), 1.0), 20)
    assert "swings from step to step" in said(layer, HALF)
    assert not said(layer, HALF, dt=0.3)


def test_species_that_turn_into_each_other_limit_the_step():
    pde = enn.ReactionDiffusion(0.0, lambda u, t: 3 * (u.flip(1) - u), channels=2)
    u = torch.cat([HALF, 0 * HALF], 1)  # their difference decays at the rate 6
    assert "reactions are faster" in said(enn.Rollout(enn.ETDRK(pde, 0.4), 8), u)
    assert not said(enn.Rollout(enn.ETDRK(pde, 0.3), 8), u)
    with pytest.raises(ValueError, match=r"dt=0\.3333"):
        enn.RungeKutta(pde, 0.4, order=2)(u)


def test_the_checks_leave_imex_one_call_of_the_source_per_step():
    rates = iter([1.0, 2.0, 3.0])
    step = enn.IMEX(enn.ReactionDiffusion(source=lambda u, t: next(rates)), 1.0)
    assert enn.Rollout(step, 3)(0 * HALF).mean() == pytest.approx(6)


def test_an_outer_compile_still_sees_a_step_past_the_limit():
    layer = enn.Rollout(enn.RungeKutta(enn.ReactionDiffusion(source=0.0), 0.3, order=1), 1)
    assert "stability limit" in said(torch.compile(layer, fullgraph=True, backend="eager"), HALF)


def test_lengths_in_metres_give_the_right_step_or_a_remedy():
    def step(h):
        return enn.IMEX(enn.CahnHilliard(3 * h, diffusivity=h**3, spacing=h), 1.0)(u)

    u = noise(1, 1, 8, 8)
    torch.testing.assert_close(step(2e-10), step(1.0))
    with pytest.raises(ValueError, match="nanometres"):
        step(1e-11)


def test_a_negative_tensor_coefficient_is_named():
    layer = enn.Rollout(enn.IMEX(enn.ReactionDiffusion(), 0.01), 2)
    assert "diffusivity must not be negative" in said(layer, HALF, diffusivity=torch.tensor(-1.0))


def test_adaptive_controls_the_error_of_one_voxel_among_many():
    u = torch.zeros(1, 1, 40_000, dtype=torch.float64)
    u[..., 0] = 1
    pde = enn.ReactionDiffusion(0.0, source=lambda u, t: 5 * u * torch.cos(5 * t))
    result = enn.Adaptive(pde, 2.0)(u)[0, 0, 0]
    assert result == pytest.approx(enn.Adaptive(pde, 2.0)(u[..., :1]).item(), rel=1e-9)
    assert result == pytest.approx(math.exp(math.sin(10)), rel=2e-3)
