import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

import evoxels_nn as enn
from tests.helpers import conduction_matrix, radius_from_centre


def volume(array):
    return torch.as_tensor(np.array(array), dtype=torch.float32)[None, None]


def direct_solve(field, axis=0, spacing=None, periodic=False):
    """D_eff from the inlet flux of a sparse factorisation."""
    spacing = spacing or [1.0] * field.ndim
    sides = [a for a in range(field.ndim) if a != axis] if periodic else ()
    inlet, outlet = np.zeros((2, *field.shape))
    for wall, end in ((inlet, 0), (outlet, -1)):
        np.moveaxis(wall, axis, 0)[end] = 2 * field.take(end, axis) / spacing[axis] ** 2
    ground = 1e-15  # makes closed pores regular
    matrix = sparse.diags((inlet + outlet).ravel() + ground)
    c = spsolve((matrix - conduction_matrix(field, spacing, sides)).tocsc(), inlet.ravel())
    return inlet.ravel() @ (1 - c) / field.size * (field.shape[axis] * spacing[axis]) ** 2


@pytest.mark.parametrize(
    ("name", "values", "axis", "effective", "tau"),
    [
        ("sofc_anode", {0: 1}, 0, 0.09281991, 3.819573),
        ("sofc_anode", {0: 1}, 1, 0.06944575, 5.105171),
        ("sofc_anode", {0: 1}, 2, 0.06521459, 5.436397),
        ("sofc_anode", {1: 1}, 0, 0.03496505, 9.747934),
        ("sofc_anode", {0: 1, 1: 0.1, 2: 0.001}, 0, 0.1719880, 2.261324),
        ("nmc_cathode", {0: 1}, 0, 0.3577383, 1.620388),
        ("nmc_cathode", {0: 1}, 1, 0.3458681, 1.676000),
        ("nmc_cathode", {1: 1}, 0, 0.08515073, 4.936250),
        ("electrode", {0: 1}, 0, 0.2165936, 2.077242),
        ("sandstone", {0: 1}, 0, 0.3981210, 2.016883),
        ("sandstone", {1: 1}, 0, 0.0, math.inf),
    ],
)
def test_reference_values(name, values, axis, effective, tau, device):
    fields = enn.datasets.load(name)
    field = sum(
        value * fields.tensor(phase=label, device=device) for label, value in values.items()
    )
    result = enn.Tortuosity(axis)(field).item()
    assert result == pytest.approx(tau, rel=1e-4)
    assert field.mean().item() / result == pytest.approx(effective, rel=1e-4)


@settings(max_examples=60)
@given(
    shape=st.lists(st.integers(1, 14), min_size=1, max_size=3),
    kind=st.sampled_from(["binary", "phases", "soft"]),
    periodic=st.booleans(),
    rtol=st.sampled_from([1e-2, 1e-4]),
    seed=st.integers(0, 1000),
)
def test_rtol_bounds_the_error_against_a_direct_solve(shape, kind, periodic, rtol, seed):
    random = np.random.default_rng(seed)
    draw, axis = random.random(shape), seed % len(shape)
    field = {"binary": draw < 0.62, "phases": 0.03 ** (draw * 3 // 1), "soft": draw**4}[kind] * 1.0
    spacing = random.uniform(0.5, 2, len(shape)).tolist()
    layer = enn.EffectiveDiffusivity(axis, spacing, "periodic" if periodic else "neumann", rtol)
    expected = direct_solve(field, axis, spacing, periodic)
    assert layer(volume(field)).item() == pytest.approx(expected, rel=rtol, abs=1e-9)


def test_open_space_and_straight_channels_have_no_tortuosity():
    channels = torch.zeros(1, 1, 15, 28, 15)
    channels[..., 2:5, 3:9] = channels[..., 20, 11] = 1
    for field in (torch.ones(1, 1, 4, 4, 4), torch.ones(1, 1, 40, 40, 40), channels):
        assert enn.Tortuosity()(field).item() == pytest.approx(1, rel=1e-6)


def blocked(kind):
    field = np.zeros((8, 8, 8))
    if kind == "cross-plane":
        field[:4] = field[5:] = 1
    elif kind == "dead end":
        field[:7, 3, 3] = 1
    elif kind == "cavity":
        field[2:6, 2:6, 2:6] = 1
    elif kind == "diagonal":
        field[range(8), range(8), 3] = 1
    return volume(field)


@pytest.mark.parametrize("kind", ["cross-plane", "dead end", "cavity", "diagonal", "solid"])
def test_a_blocked_sample_is_exactly_zero_and_spoils_no_other(kind, device):
    healthy = torch.rand(1, 1, 8, 8, 8, device=device).requires_grad_()
    batch = torch.cat([blocked(kind).to(device), healthy.detach()]).requires_grad_()
    assert enn.EffectiveDiffusivity()(batch)[0] == 0
    assert not enn.EffectiveTensor()(batch)[0, 0].any()
    tau, alone = enn.Tortuosity()(batch), enn.Tortuosity()(healthy)
    assert tau[0] == math.inf
    (tau.square().sum() + alone.square().sum()).backward()
    assert not batch.grad[0].any()
    torch.testing.assert_close((tau[1:], batch.grad[1:]), (alone, healthy.grad))


@pytest.mark.parametrize("low", [1e-4, 1e-7])
def test_layers_of_high_contrast_in_series(low):
    field = torch.ones(1, 1, 20, 6, 6)
    field[:, :, 10:] = low
    assert enn.EffectiveDiffusivity()(field).item() == pytest.approx(2 / (1 + 1 / low), rel=1e-5)


@pytest.mark.parametrize("n", [9, 41])
def test_a_serpentine_is_a_chain_of_unit_resistors(n):
    field = np.zeros((n, n))
    field[1:-1:2] = 1
    field[0::4, 0] = field[2::4, -1] = 1
    expected = 1 / field.sum()  # a conductance of 1/length, in a square box
    assert enn.EffectiveDiffusivity()(volume(field)).item() == pytest.approx(expected, rel=1e-4)


def test_si_units_scale_the_diffusivity_and_leave_the_tortuosity():
    field = (torch.rand(1, 1, 12, 12, 12) < 0.6).float()
    tiny = (1e-12 * field).requires_grad_()
    scaled = enn.EffectiveDiffusivity(spacing=1e-8)(tiny)
    torch.testing.assert_close(scaled * 1e12, enn.EffectiveDiffusivity()(field))
    tau = enn.Tortuosity(spacing=1e-8)(tiny)
    torch.testing.assert_close(tau, enn.Tortuosity()(field))
    assert torch.autograd.grad(tau, tiny)[0].isfinite().all()


def test_a_path_that_leaves_through_a_side_needs_periodic_sides():
    field = volume([[1, 0, 0, 0], [1, 0, 0, 1], [0, 0, 0, 1]])
    assert enn.EffectiveDiffusivity()(field) == 0
    assert enn.EffectiveDiffusivity(sides="periodic")(field).item() == pytest.approx(3 / 4 / 4)


@given(seed=st.integers(0, 1000), ndim=st.integers(2, 3))
def test_the_tensor_is_symmetric_and_within_the_wiener_bounds(seed, ndim):
    field = volume(np.random.default_rng(seed).random((7, 6, 5)[:ndim]) ** 2 + 0.01)
    tensor = enn.EffectiveTensor(spacing=(1.0, 0.7, 1.5)[:ndim])(field)[0]
    assert torch.equal(tensor, tensor.T)
    values = torch.linalg.eigvalsh(tensor)
    assert 1 / (1 / field).mean() < values[0] <= values[-1] < field.mean()


def test_the_tensor_of_a_laminate_and_of_a_diagonal_channel():
    layers = torch.tensor([1.0, 5.0, 5.0, 0.2]).double().view(1, 1, 1, 4, 1).expand(1, 1, 3, 4, 2)
    along, across = layers.mean(), 1 / (1 / layers).mean()
    expected = torch.stack([along, across, along]).diag()
    torch.testing.assert_close(enn.EffectiveTensor()(layers)[0], expected, rtol=1e-12, atol=1e-12)
    staircase = volume(np.eye(6) + np.roll(np.eye(6), 1, 1))  # one loop of 12 resistors
    torch.testing.assert_close(enn.EffectiveTensor()(staircase)[0], torch.full((2, 2), 1 / 12))


@pytest.mark.parametrize("inside", [0.0, 3.0])
def test_a_dilute_sphere_follows_maxwell(inside):
    ball = radius_from_centre(40, 3) < 8
    share, contrast = ball.double().mean(), (inside - 1) / (inside + 2)
    maxwell = (1 + 2 * contrast * share) / (1 - contrast * share)
    tensor = enn.EffectiveTensor()(torch.where(ball, inside, 1.0))[0]
    torch.testing.assert_close(tensor, maxwell * torch.eye(3), rtol=0.01, atol=1e-5)
    assert (tensor[0, 0] - 1) / (maxwell - 1) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "layer",
    [
        enn.EffectiveDiffusivity(1, (1.0, 0.5, 2.0), rtol=1e-13),
        enn.Tortuosity(2, sides="periodic", rtol=1e-13),
        enn.EffectiveTensor((1.0, 0.5, 2.0), rtol=1e-13),
    ],
    ids=lambda layer: type(layer).__name__,
)
def test_gradients_match_finite_differences_and_are_finite_on_a_mask(layer):
    field = (0.05 + torch.rand(2, 1, 3, 2, 3).double()).requires_grad_()
    assert torch.autograd.gradcheck(layer, field, atol=1e-7, rtol=1e-5)
    mask = (torch.rand(1, 1, 6, 6, 6) < 0.6).float().requires_grad_()
    layer(mask).sum().backward()
    assert mask.grad.isfinite().all()
    assert mask.grad.any()


def test_the_gradient_on_a_mask_predicts_scaling_and_ignores_closed_pores():
    mask = volume([[1, 0, 0, 0], [1, 0, 1, 0], [1, 0, 1, 0], [1, 0, 0, 0]]).requires_grad_()
    effective = enn.EffectiveDiffusivity()(mask)
    effective.backward()
    assert (mask.grad * mask).sum().item() == pytest.approx(effective.item())
    assert not mask.grad[..., 2].any()


def test_the_fields_carry_the_effective_flux():
    mask = enn.synthetic.gaussian_field((10, 16, 12), 0.6, 1.5).tensor().double()
    solution = enn.EffectiveDiffusivity(1, (1.0, 0.5, 2.0), rtol=1e-12).solve(3 * mask)
    through_planes = solution.flux[0, 1].mean((0, 2))
    torch.testing.assert_close(through_planes, solution.effective.expand(16) / 8, rtol=1e-5, atol=0)
    c = solution.concentration
    assert c.shape == mask.shape
    assert not c[mask == 0].any()
    inflow = 3 * mask[:, :, :, 0] * (1 - c[:, :, :, 0]) / 0.25
    assert inflow.mean().item() == pytest.approx(solution.effective.item() / 8, rel=1e-5)
    periodic = enn.EffectiveTensor(rtol=1e-12).solve(mask)
    torch.testing.assert_close(periodic.flux.mean((3, 4, 5)), periodic.effective, atol=1e-6, rtol=0)


def test_a_warm_start_saves_iterations_and_keeps_the_accuracy():
    field = 0.01 + enn.synthetic.gaussian_field((24, 24, 24), 0.4, 2).tensor()
    layer = enn.EffectiveDiffusivity(warm_start=True)
    cold = layer.solve(field)
    changed = field * (1 + 0.02 * torch.randn_like(field))
    warm, exact = layer.solve(changed), enn.EffectiveDiffusivity(rtol=1e-10)(changed.double())
    assert warm.iterations < 0.6 * cold.iterations
    assert abs(warm.effective / exact - 1) <= 1e-4
    assert not layer.state_dict()


@pytest.mark.slow
def test_compiled_matches_eager_in_every_mode(device):
    field = torch.rand(2, 1, 9, 7, device=device).requires_grad_()
    values = [enn.Tortuosity(compiled=mode)(field) for mode in (True, False)]
    torch.testing.assert_close(*values)
    slopes = [torch.autograd.grad(value.sum(), field) for value in values]
    torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-3)
    with torch.inference_mode(), torch.autocast(device, torch.bfloat16):
        torch.testing.assert_close(enn.Tortuosity(compiled=True)(field.clone()), values[0])


def test_failures_name_their_cause():
    field = torch.rand(1, 1, 12, 12)
    with pytest.raises(enn.ConvergenceError, match=r"2 iterations: its error estimate is \d"):
        enn.Tortuosity(max_iterations=2)(field)
    with pytest.raises(ValueError, match="non-negative"):
        enn.Tortuosity()(field - 0.5)
    with pytest.raises(ValueError, match="NaN or infinity"):
        enn.EffectiveTensor()(field / 0)
    with pytest.raises(ValueError, match="Choose from 0 to 1"):
        enn.Tortuosity(axis=2)(field)


@pytest.mark.parametrize("layer", [enn.EffectiveDiffusivity, enn.Tortuosity, enn.EffectiveTensor])
def test_a_second_derivative_is_refused_and_not_taken_for_zero(layer, device):
    field = (0.5 + torch.rand(1, 1, 5, 6, device=device)).requires_grad_()
    value = layer()(field).sum()
    (plain,) = torch.autograd.grad(value, field, retain_graph=True)
    (gradient,) = torch.autograd.grad(value, field, create_graph=True)
    torch.testing.assert_close(gradient, plain)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        (value + gradient.square().sum()).backward()


@pytest.mark.parametrize("path", ["kernels", "portable_path"])
def test_the_gradient_at_a_void_is_the_gain_of_letting_it_conduct(path, request):
    if path != "kernels":
        request.getfixturevalue(path)
    field = 0.5 + torch.rand(1, 1, 6, 5, dtype=torch.float64)
    field[..., 2, 1:3] = field[..., 4, 4] = 0
    layer = enn.EffectiveDiffusivity(spacing=(1, 2), rtol=1e-14)
    (slope,) = torch.autograd.grad(layer(field.requires_grad_()), field)
    for i, j in ((2, 1), (4, 4)):
        opened = field.detach().clone()
        opened[..., i, j] = 1e-6
        gain = (layer(opened) - layer(field)).item() / 1e-6
        assert slope[0, 0, i, j].item() == pytest.approx(gain, rel=1e-3)
