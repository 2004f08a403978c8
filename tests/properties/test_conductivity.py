"""Conductivity against layers, dilute spheres and finite differences."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import func, nn

import evoxels_nn as enn
from tests.helpers import radius_from_centre


def channels(labels, count=2):
    return torch.stack([torch.as_tensor(labels) == n for n in range(count)])[None].double()


def between_two(resistance):
    return [[0, resistance], [resistance, 0]]


@given(
    seed=st.integers(0, 1000),
    axis=st.integers(0, 2),
    sides=st.sampled_from(["neumann", "periodic"]),
)
def test_layers_are_exact_in_si_units(seed, axis, sides):
    random = np.random.default_rng(seed)
    order, spacing = random.integers(3, size=7), random.uniform(1, 3, 3) * 1e-7
    k, r = 10 ** random.uniform(-1, 2, (3, 3)), np.triu(10 ** random.uniform(-9, -6, (3, 3)), 1)
    labels = np.moveaxis(np.broadcast_to(order[:, None, None], (7, 3, 2)), 0, axis).copy()
    series = (spacing[axis] / k[order, axis]).sum() + (r + r.T)[order[1:], order[:-1]].sum()
    other = (axis + 1) % 3
    for along, expected in ((axis, 7 * spacing[axis] / series), (other, k[order, other].mean())):
        layer = enn.EffectiveConductivity(k, r + r.T, along, spacing, sides, 1e-10)
        assert layer(channels(labels, 3)).item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("inner", "relative"), [(10, 0.1), (10, 0.5), (1000, 0.3), (1000, 3)])
def test_dilute_spheres_follow_hasselman_and_johnson(inner, relative, device):
    sphere = (radius_from_centre(40, 3) < 10).float().to(device)
    share = sphere.mean().item()
    resistance = relative * 40 * (0.75 * share / math.pi) ** (1 / 3)
    apparent = inner / (1 + inner * relative)
    rise = 3 * share * (apparent - 1) / (apparent + 2 - share * (apparent - 1))
    layer = enn.EffectiveConductivity([1, inner], between_two(resistance))
    found = layer(torch.cat([1 - sphere, sphere], 1)).item()
    assert found == pytest.approx(1 + rise, rel=0.005)
    assert found - 1 == pytest.approx(rise, rel=0.1)  # a staircase's area would be far off


@pytest.mark.parametrize("slope", [0, 0.5, 1])
def test_a_slanted_contact_conducts_by_its_true_area(slope):
    i, j = np.indices((96, 60))
    layer = enn.EffectiveConductivity([1e6, 1e6], between_two(1.0))
    found = layer(channels(i > 15.2 + slope * j)).item()
    assert found == pytest.approx(96 * math.hypot(1, slope), rel=0.02)


def test_a_blurred_contact_resists_as_a_sharp_one():
    second = torch.linspace(-8, 8, 20).double().sigmoid().view(1, 1, 20)
    layer = enn.EffectiveConductivity([1, 1], between_two(5.0))
    assert layer(torch.cat([1 - second, second], 1)).item() == pytest.approx(20 / 25, rel=1e-3)


@pytest.mark.parametrize("sides", ["neumann", "periodic"])
def test_without_contacts_it_is_the_diffusivity_of_the_mixture(sides, device):
    weights = channels(torch.randint(3, (9, 8, 7)), 3).to(device)
    mask = (torch.arange(9) > 1).view(9, 1, 1).expand(9, 8, 7).to(device)
    setting = 1, (1e-6, 2e-6, 3e-6), sides, 1e-12
    ours = enn.EffectiveConductivity([0, 2, 30], None, *setting).solve(weights, mask)
    plain = enn.EffectiveDiffusivity(*setting).solve(
        2 * weights[:, 1:2] + 30 * weights[:, 2:], mask
    )
    torch.testing.assert_close(ours.effective, plain.effective)
    torch.testing.assert_close(ours.potential, plain.concentration, rtol=0, atol=1e-5)
    torch.testing.assert_close(ours.flux, plain.flux, rtol=0, atol=1e-5 * plain.flux.abs().max())


def test_a_phase_that_conducts_along_one_axis_blocks_the_other():
    weights = channels(np.indices((5, 4))[0] == 2).requires_grad_()
    across = enn.EffectiveConductivity([1, [0, 6]])(weights)
    across.backward()
    assert across.item() == 0
    assert not weights.grad.any()
    assert enn.EffectiveConductivity([1, [0, 6]], axis=1)(weights).item() == pytest.approx(2, 1e-4)


def test_gradients_by_weights_conductivities_and_resistances(device):
    def effective(weights, k, upper):
        matrix = upper.triu(1) + upper.triu(1).T
        return enn.EffectiveConductivity(k, matrix, 1, (1, 2), rtol=1e-14)(weights)

    inputs = 0.05 + torch.rand(2, 3, 4, 5) / 4, 1 + torch.rand(3, 2), 0.1 + torch.rand(3, 3)
    inputs = [x.to(device, torch.float64).requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(effective, inputs, atol=1e-6, fast_mode=True)


def test_a_resistance_is_learned_from_one_measurement():
    weights = channels(radius_from_centre(16, 2)[0, 0] < 5).float()
    measured = enn.EffectiveConductivity([1, 20], between_two(2.0))(weights)
    layer = enn.EffectiveConductivity([1, 20], nn.Parameter(torch.zeros(2, 2)), warm_start=True)
    for _ in range(8):  # Newton's method
        miss = (layer(weights) - measured).sum()
        (slope,) = torch.autograd.grad(miss, layer.interface_resistance)
        layer.interface_resistance.data -= miss.detach() * slope / slope.square().sum()
    assert layer.interface_resistance[0, 1].item() == pytest.approx(2, rel=5e-3)
    assert set(layer.state_dict()) == {"conductivity", "interface_resistance"}
    torch.testing.assert_close(
        func.vmap(layer)(weights[None])[0], layer(weights), rtol=1e-4, atol=0
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, -2],), "non-negative"),
        (([1, 2, 3],), "one channel of weights for each phase"),
        (([1, [1, 2, 3]],), "one for each space axis"),
        (([[1, 2], [1, 2, 3]],), "one for each axis"),
        (([1, 2], 0.5), r"\[\[0, R\], \[R, 0\]\]"),
        (([1, 2], [[0, 1e-8], [0, 0]]), "symmetric"),
        (([1, 2], [[1, 0], [0, 0]]), "diagonal of 0"),
        (([1, 2], between_two(-1)), "non-negative"),
    ],
)
def test_impossible_materials_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        enn.EffectiveConductivity(*arguments)(channels(torch.eye(3)))
