import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import expit
from torch import nn

import evoxels_nn as enn

F64 = {"dtype": torch.float64}


def test_a_threshold_gives_zeros_and_ones_and_the_slope_of_a_sigmoid(device):
    x = torch.randn(2, 3, 5, 4, device=device, requires_grad=True)
    result = enn.Segmented(0.2, width=0.5)(x)
    assert torch.equal(result, (x > 0.2).float())
    result.sum().backward()
    torch.testing.assert_close(x.grad, 0.5 / torch.cosh(x - 0.2) ** 2)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=3), st.integers(1, 40), st.booleans())
def test_a_fraction_is_exact_and_takes_the_highest_voxels(shares, n, has_ties):
    x = torch.randn(len(shares), 2, n, 3, requires_grad=True)
    values = x.round() if has_ties else x
    result = enn.Segmented()(values, fraction=torch.tensor(shares, **F64))
    assert set(result.unique().tolist()) <= {0.0, 1.0}
    assert result.sum((2, 3)).tolist() == [[round(3 * n * share)] * 2 for share in shares]
    lowest_one = values.masked_fill(result == 0, torch.inf).amin((2, 3))
    assert (lowest_one >= values.masked_fill(result == 1, -torch.inf).amax((2, 3))).all()
    assert torch.autograd.grad(result, x, torch.rand_like(x))[0].isfinite().all()


def test_the_gradient_at_a_fraction_is_that_of_a_sigmoid_whose_level_keeps_it():
    x, weights, change = torch.rand(3, 1, 1, 30, **F64)

    def smooth(values):
        level = brentq(lambda a: expit((values - a) / 0.1).sum() - 12, -2, 3, xtol=1e-14)
        return np.sum(expit((values - level) / 0.1) * weights.numpy())

    slope = (smooth((x + 1e-5 * change).numpy()) - smooth((x - 1e-5 * change).numpy())) / 2e-5
    (gradient,) = torch.autograd.grad(enn.Segmented(fraction=0.4)(x.requires_grad_()), x, weights)
    assert (gradient * change).sum().item() == pytest.approx(slope, rel=1e-4)


def trained_tortuosity(cut, target, seed, shape=(32, 32)):
    """Of the best structure that a plain loop finds."""
    torch.manual_seed(seed)
    convolution, wide = (nn.Conv2d, nn.Conv3d)[len(shape) - 2], {"padding": 2}
    network = nn.Sequential(convolution(4, 8, 5, **wide), nn.Tanh(), convolution(8, 1, 5, **wide))
    latent = torch.randn(1, 4, *[n // 4 for n in shape])
    latent = nn.functional.interpolate(
        latent, shape, mode=("bilinear", "trilinear")[len(shape) - 2]
    )
    optimiser = torch.optim.Adam(network.parameters(), 2e-3)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 100)
    for _ in range(100):
        tau = enn.Tortuosity()(cut(network(latent) + 0.6))
        optimiser.zero_grad()
        (tau / target).log().square().sum().backward()
        optimiser.step()
        decay.step()
    return enn.Tortuosity()(cut(network(latent) + 0.6).detach().bool().float()).item()


@pytest.mark.parametrize("options", [{}, {"fraction": 0.7}])
def test_a_users_network_meets_its_target_on_the_segmented_structure(options):
    assert trained_tortuosity(enn.Segmented(**options), 1.6, 0) == pytest.approx(1.6, rel=0.03)


def test_nan_is_handed_on():
    assert enn.Segmented()(torch.tensor([[[torch.nan, 1.0]]])).isnan().tolist() == [[[True, False]]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fraction": 40}, "1 − fraction"),
        ({"fraction": [0.4]}, "a number, or a tensor"),
        ({"fraction": 0.4, "threshold": 0.0}, "one of them"),
        ({"fraction": torch.tensor(0.4, requires_grad=True)}, "no gradient"),
        ({"width": 0}, "positive"),
        ({"threshold": None}, "must be a number"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        enn.Segmented(**options)
