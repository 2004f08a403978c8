"""The CPU's kernels against the torch code that other devices run."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.linalg import eigvalsh_tridiagonal

import evoxels_nn as enn
from evoxels_nn.backend.kernels import clusters, native
from evoxels_nn.solvers import cg, stopping
from tests.properties.test_transport import direct_solve, volume

SHAPES = st.lists(st.sampled_from([1, 2, 3, 7, 8, 9, 17, 20]), min_size=1, max_size=3)


@given(shape=SHAPES, share=st.floats(0, 1), seed=st.integers(0, 1000))
def test_clusters_are_those_of_scipy(shape, share, seed):
    mask = share > np.random.default_rng(seed).random(shape).T
    (labels, count), (expected, expected_count) = clusters.label(mask), ndimage.label(mask)
    assert count == expected_count
    np.testing.assert_array_equal(labels, expected)


@pytest.mark.parametrize("sides", ["neumann", "periodic", "tensor"])
@given(shape=SHAPES, is_mask=st.booleans(), seed=st.integers(0, 1000))
def test_kernels_and_torch_give_the_same_values_and_gradients(sides, shape, is_mask, seed):
    random = np.random.default_rng(seed)
    draw, spacing = random.random((2, 1, *shape)), random.uniform(0.5, 2, len(shape))
    field = torch.tensor((draw > 0.3) * (1.0 if is_mask else draw), requires_grad=True)
    if sides == "tensor":
        layer = enn.EffectiveTensor(spacing, 1e-12)
    else:
        layer = enn.EffectiveDiffusivity(seed % len(shape), spacing, sides, 1e-12)
    result = layer(field)
    weights = torch.tensor(random.random(result.shape))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "library", lambda: None)
        expected = layer(field)
        expected_slope = torch.autograd.grad(expected, field, weights)
    torch.testing.assert_close(result, expected, rtol=1e-10, atol=1e-12)
    slope = torch.autograd.grad(result, field, weights)
    torch.testing.assert_close(slope, expected_slope, rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("portable_path")
@given(shape=SHAPES, power=st.sampled_from([0, 1, 4]), seed=st.integers(0, 1000))
def test_looking_less_often_keeps_the_error_bound(shape, power, seed):
    draw = np.random.default_rng(seed).random(shape)
    field = (draw > 0.3) * draw**power
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cg, "iterations_per_look", lambda w: 4)
        result = enn.EffectiveDiffusivity()(volume(field)).item()
    assert result == pytest.approx(direct_solve(field), rel=1e-4, abs=1e-9)


@given(count=st.integers(1, 40), seed=st.integers(0, 1000))
def test_the_lowest_ritz_value_is_that_of_the_lanczos_matrix(count, seed):
    sizes, lengths = np.random.default_rng(seed).uniform(1, 3, (2, count))
    history = stopping.Estimate(1e-4, stopping.Medium())
    history.sizes, history.lengths = sizes.tolist(), lengths.tolist()
    ratios, inverse = sizes[1:] / sizes[:-1], 1 / lengths
    diagonal, beside = inverse + np.r_[0, ratios * inverse[:-1]], np.sqrt(ratios) * inverse[:-1]
    expected = eigvalsh_tridiagonal(diagonal, beside)[0]
    assert history._lowest_ritz_value() == pytest.approx(expected, rel=1e-3)


def test_an_axis_too_long_for_the_transform_kernel():
    field = np.random.default_rng(0).uniform(0.1, 1, (2100, 3))
    result = enn.EffectiveDiffusivity()(volume(field)).item()
    assert result == pytest.approx(direct_solve(field), rel=1e-4)


@pytest.mark.skipif(native.library() is None, reason="there is no C++ compiler")
def test_a_first_solve_imports_neither_the_compiler_nor_scipy():
    code = (
        "import sys, torch, evoxels_nn as enn\n"
        "enn.Tortuosity()(torch.rand(1, 1, 9, 9, 9, requires_grad=True)).backward()\n"
        "print(sorted({'torch._dynamo', 'scipy', 'sympy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_solution_can_be_pickled():
    solution = enn.EffectiveDiffusivity().solve(torch.rand(1, 1, 5, 6))
    assert torch.equal(pickle.loads(pickle.dumps(solution)).flux, solution.flux)


def test_a_vectorised_jacobian_equals_the_plain_one():
    field, jacobian = 0.1 + torch.rand(2, 1, 5, 6), torch.autograd.functional.jacobian
    torch.testing.assert_close(
        *(jacobian(enn.Tortuosity(), field, vectorize=v) for v in (True, False))
    )
