"""The modes between Robin walls, against a dense eigensolver."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from evoxels_nn.grid import robin

OPENNESS = st.one_of(
    st.sampled_from([0.0, 1.0, 2.0]),
    st.floats(-15, 0).map(lambda power: 10**power),
    st.floats(-15, 0).map(lambda power: 2 - 10**power),
)


def second_difference(n, low, high):
    cell = torch.arange(n)
    diagonal = 2 + (low - 1) * (cell == 0) + (high - 1) * (cell == n - 1)
    return diagonal.diag() - ((cell[:, None] - cell).abs() == 1).double()


def values_and_vectors(n, low, high):
    table = robin._table(n, low.view(1, 1, 1), high.view(1, 1, 1))[0, 0]
    cell = torch.arange(n).double()
    cosines = torch.cos((cell[:, None] + 0.5) * cell * math.pi / n)
    return table[0], (cosines / cosines.norm(dim=0)).T @ table[1:]


@given(n=st.sampled_from([1, 2, 3, 10, 200]), low=OPENNESS, high=OPENNESS)
def test_the_modes_diagonalise_the_laplacian(n, low, high):
    ends = torch.tensor([low, high], dtype=torch.float64)
    values, vectors = values_and_vectors(n, *ends)
    matrix, close = second_difference(n, *ends), {"atol": 1e-11, "rtol": 0}
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrix), **close)
    torch.testing.assert_close(vectors @ vectors.T, torch.eye(n).double(), **close)
    torch.testing.assert_close(vectors.T @ values.diag() @ vectors, matrix, **close)


@pytest.mark.parametrize("ends", [(0.0, 0.0), (1e-6, 0.0), (0.4, 1.0), (1.9, 2.0)])
def test_an_implicit_step_has_the_gradient_of_a_dense_solve(ends):
    ends, n = torch.tensor(ends, dtype=torch.float64, requires_grad=True), 12
    u, weights = torch.rand(2, n, dtype=torch.float64)
    values, vectors = values_and_vectors(n, *ends)
    ours = vectors.T @ (vectors @ u / (1 + 5 * values))
    dense = torch.linalg.solve(torch.eye(n) + 5 * second_difference(n, *ends), u)
    found, expected = (torch.autograd.grad(x @ weights, ends)[0] for x in (ours, dense))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)
