import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from tests.helpers import profile, radius_from_centre


@pytest.mark.parametrize("sharp", [True, False])
@pytest.mark.parametrize(("ndim", "exact"), [(2, 2 * math.pi * 20), (3, 4 * math.pi * 400)])
def test_a_ball_has_its_area(ndim, exact, sharp, device):
    depth = 20 - radius_from_centre(56, ndim).float().to(device)
    ball = (depth > 0).float() if sharp else profile(depth)
    assert enn.SurfaceArea()(ball).item() * 56**ndim == pytest.approx(exact, rel=0.03)


def test_area_follows_spacing_and_periodicity():
    slab = torch.zeros(1, 1, 4, 10, 3)
    slab[:, :, :, :5] = 1
    assert enn.SurfaceArea((1.0, 2e-7, 3.0))(slab).item() == pytest.approx(1 / 2e-6)
    assert enn.SurfaceArea(periodic=True)(slab).item() == pytest.approx(2 / 10)


@given(shape=st.lists(st.integers(1, 5), min_size=1, max_size=3), periodic=st.booleans())
def test_the_two_point_correlation_is_a_mean_over_pairs(shape, periodic):
    x = torch.rand(shape).double()
    result = enn.TwoPointCorrelation(periodic=periodic)(x[None, None])[0]
    for index in np.ndindex(*shape):
        lag = [i if i <= (n - 1) // 2 else i - n for i, n in zip(index, shape, strict=True)]
        pairs = [
            x[cell] * x[tuple(np.add(cell, lag) % shape)]
            for cell in np.ndindex(*shape)
            if periodic or all(0 <= i < n for i, n in zip(np.add(cell, lag), shape, strict=True))
        ]
        assert result[index].item() == pytest.approx(np.mean(pairs))


def test_radial_statistics_of_blurred_noise_are_gaussian():
    from scipy.ndimage import gaussian_filter

    white = np.random.default_rng(0).standard_normal((8, 1, 256, 128))
    field = torch.tensor(gaussian_filter(white, (0, 0, 4, 2), mode="wrap"))  # round in real units
    radial = enn.TwoPointCorrelation((0.5, 1.0), radial=True)(field).mean(0)
    np.testing.assert_allclose(radial[:8] / radial[0], np.exp(-(np.arange(8) ** 2) / 16), atol=0.03)
    torch.testing.assert_close(
        enn.StructureFactor()(field).mean((1, 2)), field.var((1, 2, 3), False)
    )
    # The mean of |k| under exp(−σ²k²) in 2D is √π/2σ.
    length = enn.CharacteristicLength((0.5, 1.0))(field).mean().item()
    assert length == pytest.approx(8 * math.sqrt(math.pi), rel=0.03)
    assert enn.CharacteristicLength()(torch.full((1, 1, 5, 7), 0.3)) == math.inf


@pytest.mark.parametrize(
    ("layer", "channels"),
    [
        (enn.VolumeFraction(), 1),
        (enn.SurfaceArea(0.5), 1),
        (enn.InterfacialArea(), 3),
        (enn.TriplePhaseBoundary(), 3),
        (enn.TwoPointCorrelation(radial=True, periodic=False), 1),
        (enn.StructureFactor(radial=True), 1),
        (enn.CharacteristicLength(), 1),
        (enn.EulerNumber(), 1),
        (enn.EulerNumber(3), 1),
        (enn.ChordLengths(None), 1),
        (enn.SurfaceArea(mask=torch.arange(48).view(4, 3, 4) % 7), 1),
    ],
)
def test_gradients_are_right_and_finite_where_the_field_is_flat(layer, channels, device):
    field = torch.rand(2, channels, 4, 3, 4, device=device).double().requires_grad_()
    assert torch.autograd.gradcheck(layer, field, fast_mode=True)
    torch.testing.assert_close(layer(field)[1:], layer(field[1:]))
    flat = torch.ones_like(field).requires_grad_()
    layer(flat).sum().backward()
    assert flat.grad.isfinite().all()


def test_the_percolating_fraction_counts_spanning_clusters_only():
    mask = torch.tensor([[1, 0, 0, 1], [1, 1, 0, 0], [0, 1, 0, 1]]).float()[None, None]
    shares = enn.PercolatingFraction()(torch.cat([mask, 0 * mask]))
    torch.testing.assert_close(shares, torch.tensor([[4 / 6, 0], [0, 0]]))


def test_features_too_thin_to_measure_are_announced():
    with pytest.warns(enn.AccuracyWarning, match="SurfaceArea is off by about 50%"):
        enn.SurfaceArea()((torch.arange(12) == 6).float().expand(1, 1, 4, 12))
