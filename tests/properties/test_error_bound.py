"""`rtol` against a direct solve, on drawn masks, contrasts and spacings."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import evoxels_nn as enn
from tests.helpers import conduction_matrix, examples, stalked


def exact(field, axis, spacing, periodic):
    """D_eff from the dissipation in the clusters that join both ends, by factorisation."""
    sides = [a for a in range(field.ndim) if a != axis] if periodic else ()
    ends = np.zeros((2, *field.shape))
    for wall, end in zip(ends, (0, -1), strict=True):
        np.moveaxis(wall, axis, 0)[end] = 2 * field.take(end, axis) / spacing[axis] ** 2
    inlet, outlet = ends.reshape(2, -1)
    matrix = conduction_matrix(field, spacing, sides)
    matrix.eliminate_zeros()
    cluster = connected_components(matrix)[1]
    spans = np.isin(cluster, np.intersect1d(cluster[inlet > 0], cluster[outlet > 0]))
    if not spans.any():
        return 0.0
    matrix, inlet, outlet = matrix[spans][:, spans], inlet[spans], outlet[spans]
    c = splu((sparse.diags(inlet + outlet) - matrix).tocsc()).solve(inlet)
    faces = sparse.triu(matrix, 1).tocoo()
    heat = faces.data @ (c[faces.row] - c[faces.col]) ** 2 + inlet @ (1 - c) ** 2 + outlet @ c**2
    return heat / field.size * (field.shape[axis] * spacing[axis]) ** 2


def exact_periodic(field, axis, spacing):
    """A diagonal entry of the tensor: the least dissipation under a unit mean slope."""
    matrix = conduction_matrix(field, spacing, range(field.ndim))
    matrix.eliminate_zeros()
    above, h = np.roll(field, -1, axis), spacing[axis]
    faces = 2 * field * above / np.maximum(field + above, 1e-300)
    free = np.ones(field.size, bool)
    free[np.unique(connected_components(matrix)[1], return_index=True)[1]] = (
        False  # one per cluster
    )
    w, drive = np.zeros(field.size), (faces - np.roll(faces, 1, axis)).ravel() / h
    w[free] = splu(-matrix[free][:, free].tocsc()).solve(drive[free]) if free.any() else 0
    w, heat = w.reshape(field.shape), 0
    for a, step in enumerate(spacing):
        above = np.roll(field, -1, a)
        slope = (np.roll(w, -1, a) - w) / step + (a == axis)
        heat += (2 * field * above / np.maximum(field + above, 1e-300) * slope**2).mean()
    return heat


def draw_case(seed):
    random = np.random.default_rng(seed)
    ndim = random.choice([1, 2, 3], p=[0.05, 0.45, 0.5])
    shape = random.integers(2, (40, 48, 18)[ndim - 1], ndim)

    def ranks():
        blobs = ndimage.gaussian_filter(random.random(shape), random.choice([0, 0, 0.7, 1.5]))
        return blobs.ravel().argsort().argsort().reshape(shape) / blobs.size

    contrast, level = random.choice([1, 10, 100, 1e3, 1e6, 1e8]), ranks()
    field = [
        np.where(level < random.uniform(0.2, 0.8), 1, 1 / contrast),
        contrast ** -(level * 3 // 1 / 2),
        contrast**-level,
        level**4,
    ][random.integers(4)]
    if (kind := random.random()) < 0.2:
        field = field * stalked(random, shape)
    elif kind < 0.7:
        field = field * (ranks() < random.uniform(0.35, 0.95))
    ratio = random.choice([1, 2, 10, 100, 1e3])
    spacing = ratio ** (random.integers(0, 2, ndim) if seed % 2 else random.random(ndim))
    return field.astype("f4"), int(random.integers(ndim)), spacing.tolist(), random.random() < 0.3


def error_over_rtol(seed):
    field, axis, spacing, periodic = draw_case(seed)
    rtol, dtype = (1e-4, 1e-4, 1e-2)[seed % 3], torch.float32 if seed % 5 else torch.float64
    layer = enn.EffectiveDiffusivity(axis, spacing, "periodic" if periodic else "neumann", rtol)
    result = layer(torch.tensor(field, dtype=dtype)[None, None]).item()
    expected = exact(field.astype(float), axis, spacing, periodic)
    return abs(result - expected) / (rtol * expected or 1e-300)


@examples(60)
@given(st.integers(0, 10**9))
def test_rtol_holds_at_any_contrast_and_spacing(seed):
    assert error_over_rtol(seed) <= 1


def tensor_error_over_rtol(seed):
    field, axis, spacing, _ = draw_case(seed)
    result = enn.EffectiveTensor(spacing)(torch.tensor(field)[None, None])[0, axis, axis].item()
    expected = exact_periodic(field.astype(float), axis, spacing)
    return abs(result - expected) / (1e-4 * expected + 1e-16)


@examples(20)
@given(st.integers(0, 10**9))
def test_rtol_holds_for_the_tensor_too(seed):
    assert tensor_error_over_rtol(seed) <= 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("depth", [100, 1000])
def test_flat_voxels(depth, dtype):
    mask = enn.synthetic.gaussian_field((8, 10, 12), length=1.5).tensor(dtype=dtype)
    expected = exact(mask[0, 0].double().numpy(), 0, (depth, 1, 1), False)
    assert enn.EffectiveDiffusivity(0, (depth, 1, 1))(mask) == pytest.approx(expected, rel=1e-4)
