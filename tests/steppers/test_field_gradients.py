"""Gradients by a coefficient field, of which a spectral step takes the peak."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn.distributed.partition import WHOLE
from tests.helpers import noise

pytestmark = pytest.mark.usefixtures("eager")


@pytest.mark.parametrize("stepper", [enn.IMEX, enn.ETDRK])
def test_no_voxel_takes_the_whole_gradient(stepper, device):
    x = torch.arange(64.0, device=device).double() * 2 * torch.pi / 64
    field = 1 + 0.1 * torch.sin(x[:, None] + 0.01) * torch.sin(x + 0.02) + 0.01 * x[:, None].sin()
    u = 0.3 + 0.4 * torch.rand(1, 1, 64, 64).to(x)
    u = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 20)(u)

    def gradient(kind):
        layer, learned = enn.Rollout(kind(enn.CahnHilliard(), 1.0), 10), field.clone()[None, None]
        error = layer(u, diffusivity=learned.requires_grad_()) - layer(u, diffusivity=1.5)
        return torch.autograd.grad(error.square().mean(), learned)[0].flatten()

    found = gradient(stepper)
    assert found.square().max() < 0.05 * found.square().sum()
    assert torch.cosine_similarity(found, gradient(enn.RKC), 0) > 0.95


@pytest.mark.parametrize("stepper", [enn.IMEX, enn.ETDRK])
def test_the_gradient_is_that_of_the_step_itself(stepper):
    u, field = (noise(2, 1, 4, 3, amplitude=0.1, dtype=torch.float64) for _ in range(2))
    step = stepper(enn.CahnHilliard(), 1.0)
    assert torch.autograd.gradcheck(lambda d: step(u, diffusivity=d), field.requires_grad_())


def test_a_uniform_field_steps_as_its_number_does():
    u, step = noise(1, 1, 6, 5, dtype=torch.float64), enn.IMEX(enn.CahnHilliard(), 1.0)
    found = step(u, diffusivity=torch.full_like(u, 1.7))
    torch.testing.assert_close(found, step(u, diffusivity=1.7), rtol=1e-14, atol=0)


@given(st.floats(0, 1), st.floats(-30, 30))
def test_the_smooth_peak_stays_between_half_the_largest_value_and_that(rest, exponent):
    field = torch.full((1, 1, 50_000), rest)
    field[..., 7] = 1
    assert 0.5 < WHOLE.smooth_peak(field * 10**exponent).item() / 10**exponent <= 1 + 1e-6


def test_the_limit_of_stability_takes_the_true_peak():
    field = torch.full((1, 1, 4000), 0.8)
    field[..., 7:10] = 1
    with pytest.raises(ValueError, match=r"which is dt=0\.5\."):
        enn.RungeKutta(enn.ReactionDiffusion(field), 0.51, order=1)(noise(1, 1, 4000))


@pytest.mark.compiles
def test_a_vectorised_jacobian_of_a_compiled_rollout():
    u, step = torch.rand(1, 1, 17), enn.IMEX(enn.ReactionDiffusion(), 0.5, compiled=True)
    found = torch.autograd.functional.jacobian(enn.Rollout(step, 5), u, vectorize=True)
    one = torch.eye(17)
    laplacian = one.roll(1, 0) - 2 * one + one.roll(-1, 0)
    torch.testing.assert_close(found.view(17, 17), (one - 0.5 * laplacian).matrix_power(-5))
