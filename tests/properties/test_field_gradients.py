"""`solve(x, differentiable=True)` against finite differences."""

from functools import partial

import pytest
import torch

import evoxels_nn as enn

pytestmark = pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # narrow pores

CONTACT = [[0, 0.7], [0.7, 0]]
CASES = {
    "transport": (partial(enn.EffectiveDiffusivity, 1, (1, 2)), 1, "concentration flux"),
    "tensor": (enn.EffectiveTensor, 1, "concentration flux"),
    "conductivity": (partial(enn.EffectiveConductivity, [1, [2, 5]], CONTACT), 2, "potential flux"),
    "electrode": (partial(enn.ElectrodeTortuosity, 1), 2, "potential"),
    "impedance": (partial(enn.Impedance, [0.5, 20]), 2, "potential"),
    "mirror": (partial(enn.EffectiveStiffness, [1, 3]), 2, "strain stress"),
    "periodic": (partial(enn.EffectiveStiffness, sides="periodic"), 1, "strain stress"),
    "flow": (partial(enn.Permeability, 1), 1, "velocity pressure"),
    "flow tensor": (enn.PermeabilityTensor, 1, "velocity pressure"),
}


def soft(channels, device="cpu"):
    return 0.1 + 0.35 * torch.rand(2, channels, 5, 6, dtype=torch.float64).to(device)


def fields(name, x, rtol=1e-14):
    kind, _, names = CASES[name]
    solution = kind(rtol=rtol).solve(x, differentiable=True)
    return tuple(getattr(solution, field) for field in names.split())


@pytest.mark.parametrize("has_voids", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_gradients_match_finite_differences(name, has_voids, device):
    is_there = torch.ones(5, 6, device=device)
    if has_voids:
        is_there[1, 1:3] = is_there[3, 4] = is_there[4, 0] = 0
    x = soft(CASES[name][1], device).requires_grad_()
    options = {"eps": 1e-4, "atol": 1e-4, "rtol": 1e-3, "fast_mode": True}
    assert torch.autograd.gradcheck(lambda x: fields(name, x * is_there), [x], **options)


@pytest.mark.parametrize("name", CASES)
def test_default_settings_in_float32_are_near_and_a_blocked_sample_has_none(name):
    x, slopes = soft(CASES[name][1]), []
    x[1] = 0
    for own, rtol in ((x.clone(), 1e-12), (x.float(), 1e-4)):
        field = fields(name, own.requires_grad_(), rtol)[-1]
        (field.abs() ** 2).sum().backward()
        slopes.append(own.grad.double())
    assert (slopes[1] - slopes[0]).norm() < 0.05 * slopes[0].norm()
    assert not slopes[1][1].any()


def test_a_stress_has_gradients_by_the_moduli():
    def stress(young, poisson):
        layer = enn.EffectiveStiffness(young, poisson, rtol=1e-14)
        return layer.solve(weights, differentiable=True).stress_under(4)

    weights = torch.rand(1, 2, 3, 4, 3, dtype=torch.float64) / 2
    moduli = [torch.tensor(x).double().requires_grad_() for x in ([3.0, 1], [0.1, 0.4])]
    assert torch.autograd.gradcheck(stress, moduli, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", CASES)
def test_the_fields_are_the_same_either_way_and_have_no_gradient_unasked(name):
    kind, channels, names = CASES[name]
    x = soft(channels).requires_grad_()
    plain = kind().solve(x)
    for field, tracked in zip(names.split(), fields(name, x, 1e-4), strict=True):
        assert not getattr(plain, field).requires_grad
        torch.testing.assert_close(getattr(plain, field), tracked)


def test_other_modes_are_refused():
    x = soft(1).requires_grad_()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(fields("transport", x)[0].sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.grad(lambda x: fields("transport", x)[0].sum())(x)
