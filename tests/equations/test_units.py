"""A run in float32 is the same in voxels and in any unit of length, time and energy."""

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import evoxels_nn as enn
from tests.helpers import examples, radius_from_centre, state_for

pytestmark = pytest.mark.usefixtures("eager")
SHAPE = (8, 8, 8)
BALL = (radius_from_centre(8, 3) < 3.2).float()


def equation(name, h, s, e):
    """One voxel is h, one unit of time s, and one of energy e."""
    gamma, mobility, diffusivity = e / h**2, h**4 / (e * s), h**2 / s
    interface = {"epsilon": 3 * h, "gamma": gamma, "spacing": h}
    conserved = interface | {"diffusivity": 0.05 * h**5 / (e * s)}
    moving = interface | {"mobility": mobility}
    return {
        "CahnHilliard": lambda: enn.CahnHilliard(**conserved, source=0.01 / s),
        "wetting": lambda: enn.CahnHilliard(**conserved, mask=BALL, contact_angle=60.0),
        "noisy CahnHilliard": lambda: enn.CahnHilliard(**conserved, temperature=0.004 * e),
        "AllenCahn": lambda: enn.AllenCahn(**moving, curvature=0.5, driving_force=0.1 * e / h**3),
        "noisy AllenCahn": lambda: enn.AllenCahn(**moving, temperature=0.004 * e),
        "MultiPhaseField": lambda: enn.MultiPhaseField(3, **moving),
        "GrainGrowth": lambda: enn.GrainGrowth(**moving, slots=3),
        "ReactionDiffusion": lambda: enn.ReactionDiffusion(
            diffusivity, lambda u, t: torch.cos(t / s) * u / s, spacing=h, bc=enn.Neumann(0.1 / h)
        ),
        "GrayScott": lambda: gray_scott(h),
        "SmoothedBoundary": lambda: enn.SmoothedBoundary(
            0.2 + 0.8 * BALL, diffusivity, flux=0.1 * h / s, source=0.05 / s, spacing=h
        ),
        "Intercalation": lambda: enn.Intercalation(
            BALL, 0.01 / s, 4.5, h**2, 0.01 * h / s, 0.1 * diffusivity, spacing=h
        ),
    }[name]()


def gray_scott(h):
    return enn.GrayScott(h**2, 0.5 * h**2, spacing=h)


def run(name, h, s, e, device):
    s = 1.0 if name == "GrayScott" else s  # whose reaction sets the unit of time
    torch.manual_seed(0)
    pde = equation(name, h, s, e)
    u = state_for(pde, 1, SHAPE)
    is_local = name in ("wetting", "GrainGrowth", "Intercalation")
    step = (enn.RKC if is_local else enn.IMEX)(pde, 0.05 * s).to(device)
    return enn.Rollout(step, 3, check=name != "GrainGrowth")(u.to(device)) - u.to(device)


NAMES = ["CahnHilliard", "wetting", "noisy CahnHilliard", "AllenCahn", "noisy AllenCahn"]
NAMES += ["MultiPhaseField", "GrainGrowth", "ReactionDiffusion", "GrayScott", "SmoothedBoundary"]
NAMES += ["Intercalation"]


@pytest.mark.parametrize("name", NAMES)
def test_the_units_change_nothing(name, device):
    expected = run(name, 1.0, 1.0, 1.0, device)

    @examples(6)
    @given(st.floats(-9, 0), st.floats(-6, 3), st.floats(-2, 1))
    @example(-9, -6, 0)
    @example(-9, 3, 0)
    def holds(length, time, tension):
        found = run(name, 10**length, 10**time, 10 ** (tension + 2 * length), device)
        assert (found - expected).abs().max() < 1e-3 * expected.abs().max()

    holds()


def test_a_number_that_float32_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="float64"):
        enn.CahnHilliard(diffusivity=1e-46)(torch.rand(1, 1, 4))


@pytest.mark.parametrize("current", [1e-6, 1e-7])
def test_a_slow_charge_is_taken_up_whole(current, device):
    solid = BALL[:, :, 4].to(device)
    layer = enn.Rollout(enn.RKC(enn.Intercalation(solid, current, interaction=1.0), 0.1), 200)
    gain = (layer(0.6 * solid) - 0.6 * solid).double().sum() / solid.sum()
    assert gain.item() == pytest.approx(20 * current, 0.02)


def test_a_supply_that_rounding_would_swallow_warns():
    solid = BALL[:, :, 4]
    for pde in enn.Intercalation(solid, 1e-8, interaction=1.0), enn.ReactionDiffusion(source=1e-8):
        with pytest.warns(enn.AccuracyWarning, match="rounds much of it away"):
            enn.Rollout(enn.RKC(pde, 0.1), 2)(0.6 * solid)
