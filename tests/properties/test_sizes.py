"""Chords, thickness, the Euler number, and the interval of a fraction."""

from itertools import groupby, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import euler_number

import evoxels_nn as enn

SEEDS = st.integers(0, 10**6)


def drawn(seed, longest):
    random = np.random.default_rng(seed)
    shape = random.integers(2, longest, random.integers(2, 4))
    blobs = ndimage.gaussian_filter(random.random(shape), random.choice([0, 1, 3]))
    image = blobs < np.quantile(blobs, random.uniform(0.2, 0.99))
    return image, torch.tensor(image).float()[None, None], random


@given(SEEDS)
def test_euler_numbers_equal_scikit_images(seed):
    image, phase, _ = drawn(seed, 12)
    for connectivity in (1, image.ndim):
        assert enn.EulerNumber(connectivity)(phase) == euler_number(image, connectivity)


def test_the_listed_values_of_real_scans(device):
    nmc = enn.datasets.load("nmc_cathode", crop=[(0, 64)] * 3)
    sofc = enn.datasets.load("sofc_anode")
    for scan, eulers, thickness in (
        (nmc, [-1385, -909], 4.66354),
        (sofc, [-2261, -4251], 2.365498),
    ):
        pores = scan.tensor(phase=0, device=device)
        assert [enn.EulerNumber(c)(pores).item() for c in (1, 3)] == eulers
        assert enn.LocalThickness()(pores)[pores > 0].mean().item() == pytest.approx(
            thickness, 1e-5
        )
    assert enn.ChordLengths()(nmc.tensor(phase=0, device=device)).item() == pytest.approx(6.71193)


@given(SEEDS)
def test_thickness_is_that_of_the_largest_ball_over_each_voxel(seed):
    image, phase, random = drawn(seed, 19)
    spacing = random.choice([1, 1, 0.7, 2.5], image.ndim)
    radii, expected = ndimage.distance_transform_edt(image, spacing), np.zeros(image.shape)
    for centre, axis in product(map(tuple, np.argwhere(image)), range(image.ndim)):
        rest = np.flatnonzero(~image[(*centre[:axis], slice(None), *centre[axis + 1 :])])
        below, above = rest[rest < centre[axis]], rest[rest > centre[axis]]
        if len(below) and len(above):
            radii[centre] = min(radii[centre], (above[0] - below[-1] - 1) * spacing[axis] / 2)
    x = np.moveaxis(np.indices(image.shape), 0, -1) * spacing
    for centre in map(tuple, np.argwhere(image)[np.argsort(radii[image])]):
        expected[((x - x[centre]) ** 2).sum(-1) < radii[centre] ** 2 - 1e-9] = 2 * radii[centre]
    np.testing.assert_allclose(enn.LocalThickness(spacing.tolist())(phase)[0, 0], expected, 1e-6)


@pytest.mark.parametrize("voxels", range(1, 8))
def test_a_plate_is_as_thick_as_it_is(voxels):
    solid = torch.zeros(1, 1, 5, 12, 6)
    solid[:, :, :, 2 : 2 + voxels] = 1
    torch.testing.assert_close(enn.LocalThickness((3.0, 10.0, 1.0))(solid), 10 * voxels * solid)


def test_radial_means_do_not_drift_in_float32():
    u = (torch.rand(1, 1, 128, 128, 128) < 0.3).float()
    layer = enn.TwoPointCorrelation(radial=True)
    torch.testing.assert_close(layer(u), layer(u.double()).float(), rtol=2e-6, atol=0)


@given(SEEDS)
def test_the_distribution_counts_whole_chords_per_place(seed):
    image, phase, _ = drawn(seed, 14)
    n, counts = image.shape[-1], np.zeros(image.shape[-1])
    for line in image.reshape(-1, n):
        for is_phase, length in [(key, len(list(run))) for key, run in groupby(line)][1:-1]:
            counts[length - 1] += is_phase / (n - length - 1)
    lengths, shares = enn.ChordLengths(-1, 0.5).distribution(phase)
    np.testing.assert_allclose(lengths, 0.5 * np.arange(1, n + 1))
    np.testing.assert_allclose(shares[0], counts / (counts.sum() or 1), atol=1e-6)


def test_the_distribution_has_a_gradient():
    soft = torch.rand(1, 1, 2, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: enn.ChordLengths(None).distribution(x)[1], soft)


def test_empty_and_full_boxes():
    both = torch.tensor([0.0, 1.0]).view(2, 1, 1, 1).expand(2, 1, 3, 4)
    assert enn.ChordLengths()(both).tolist() == [0, np.inf]
    assert enn.LocalThickness()(both).mean((1, 2, 3)).tolist() == [0, np.inf]
    assert enn.EulerNumber()(both).tolist() == [0, 1]
    with pytest.raises(ValueError, match="NaN"):
        enn.LocalThickness()(both / both)


def coverage(samples, truth):
    """The share of intervals that hold the truth, the share of none, and their width."""
    fractions, half = enn.VolumeFraction()(samples), enn.VolumeFraction().uncertainty(samples)
    known = half.isfinite()
    covered = ((fractions - truth).abs() <= half)[known].float().mean()
    return covered, 1 - known.float().mean(), half[known].mean() / fractions.std()


@pytest.mark.parametrize(("shape", "length"), [((32, 32, 32), 1.5), ((96, 96), 3)])
def test_the_interval_covers_the_fraction_of_random_fields(shape, length):
    white = np.random.default_rng(0).standard_normal((200, 1, *np.add(shape, 8)))
    smooth = ndimage.gaussian_filter(white, (0, 0, *[length] * len(shape)), mode="wrap")
    samples = torch.tensor(smooth[(..., *map(slice, shape))] > 0).float()
    covered, unknown, width = coverage(samples, 0.5)
    assert covered >= 0.9
    assert unknown <= 0.1
    assert width < 4  # standard deviations; an interval must not cover by being wide


def test_the_interval_covers_the_fraction_of_an_electrodes_crops():
    pores = enn.datasets.load("electrode").tensor(phase=0)
    cuts = product([slice(start, start + 64) for start in range(0, 256, 64)], repeat=3)
    covered, unknown, width = coverage(torch.cat([pores[..., *c] for c in cuts]), pores.mean())
    assert covered >= 0.9
    assert unknown <= 0.1
    assert width < 4
