"""The multigrid and the tree's bound against dense matrices, on the kernels and in torch."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn.backend.kernels import native
from evoxels_nn.properties.elasticity import materials, rigid
from evoxels_nn.properties.elasticity.job import ElasticJob
from evoxels_nn.properties.elasticity.multigrid import Multigrid
from evoxels_nn.properties.elasticity.solid import hold
from evoxels_nn.solvers import potential
from evoxels_nn.solvers.multigrid import network
from evoxels_nn.solvers.multigrid.graphs import Lattice
from tests.helpers import conduction_matrix, examples

SHAPES = st.sampled_from([(40,), (2, 9), (17, 19), (3, 1, 20), (6, 7, 5), (3, 4, 17)])


def on_path(is_native):
    return patch.object(native, "library", native.library if is_native else lambda: None)


@pytest.mark.parametrize("is_native", [True, False])
@examples(12)
@given(shape=SHAPES, power=st.sampled_from([0, 6]), wraps=st.booleans(), seed=st.integers(0, 999))
def test_the_cycle_is_symmetric_and_positive_and_the_bound_holds(
    is_native, shape, power, wraps, seed
):
    random = np.random.default_rng(seed)
    cells = (random.random(shape) < random.choice([0.15, 0.6, 1])) * random.random(shape) ** power
    sink = 1e-3 * cells
    matrix = conduction_matrix(cells, [1] * len(shape), range(len(shape) * wraps)).toarray()
    nodes = cells.ravel() > 0
    matrix = torch.tensor((np.diag(sink.ravel()) - matrix)[nodes][:, nodes])
    lattice = Lattice([1.0] * len(shape), [wraps] * len(shape), torch.tensor(cells)[None, None])
    with on_path(is_native), patch.object(network, "_COARSEST", 10):
        own = network.network_of(lattice.with_sink(torch.tensor(sink)[None, None]))
        a, b = torch.tensor(random.normal(size=(2, 1, 1, *shape)) * (cells > 0))
        (of_a, size), (of_b, _) = own.precondition(a), own.precondition(b)
        bound, change = own.bound(a), own.respond(a)[0]
    packed = a.flatten()[nodes]
    torch.testing.assert_close(change.flatten()[nodes], -matrix @ packed)
    assert abs((of_a * b).sum() - (of_b * a).sum()) <= 1e-8 * of_a.abs().sum()
    exact = packed @ torch.linalg.solve(matrix, packed) / cells.size
    assert 0 <= size <= 2 * exact
    assert bound >= exact * (1 - 1e-7)


@pytest.mark.parametrize("is_native", [True, False])
def test_iterations_stay_few_near_percolation_and_on_a_log_normal_field(is_native, device):
    voxels = (torch.rand(1, 1, 32, 32, 32) < 0.34).float()
    with on_path(is_native), patch.object(potential, "_SPARSE", 2):
        for field in (voxels, (3 * torch.randn(1, 1, 20, 20, 20)).exp()):
            assert 0 < enn.EffectiveDiffusivity().solve(field.to(device)).iterations <= 20


@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.parametrize("sides", ["mirror", "periodic"])
@pytest.mark.parametrize("shape", [(23, 17), (2, 31), (10, 8, 13), (1, 7, 9)])
def test_the_coarse_stiffness_is_that_of_the_rigid_motions(shape, sides, is_native):
    """And the cycle is symmetric and positive."""
    weights = torch.rand(2, *shape).double() ** 3 * (torch.rand(shape) < 0.7) / 2
    moduli = materials.isotropic(*torch.tensor([[1, 0.1], [0.1, 0.4]]).double(), len(shape))
    job = ElasticJob(enn.EffectiveStiffness(sides=sides), (1, 2, 1.5)[: len(shape)], 1)
    with on_path(is_native), patch.object(rigid, "_COARSEST", 6):
        solid = job.solid(weights, moduli)
        held, pieces = solid.held_under(len(shape)), solid.pieces
        multigrid = Multigrid(solid, held)
        rows, columns, blocks = pieces._first_matrix(held)
        motion = torch.randn(rows.max() + 1, blocks.shape[1], dtype=torch.float64)
        u = torch.zeros(1, 1, len(shape), *solid.weights.shape[1:], dtype=torch.float64)
        pieces.hand_up(u, motion)
        a, energy = multigrid.respond(hold(u, held))
        b = multigrid.respond(hold(torch.randn_like(u), held))[0]
        (of_a, size), (of_b, _) = multigrid.precondition(a), multigrid.precondition(b)
    coarse = 2 * torch.einsum("ni,nij,nj->", motion[rows], blocks, motion[columns])
    assert coarse == pytest.approx(energy.item() * solid.weights[0].numel(), rel=1e-9)
    # Loose pieces move freely, which amplifies rounding.
    torch.testing.assert_close((of_a * b).sum(), (of_b * a).sum(), rtol=1e-3, atol=0)
    assert 0.3 * energy < size < 2 * energy


def test_the_threads_of_the_block_sweeps_agree_with_torch():
    solid = enn.synthetic.gaussian_field((31, 30, 29), 0.6, 1.5).tensor()
    layer = enn.EffectiveStiffness(rtol=1e-2, compiled=False)
    first = layer._solve(solid, needs_shear=False)
    with on_path(False):
        second = layer._solve(solid, needs_shear=False)
    assert first.iterations == second.iterations <= 20
    torch.testing.assert_close(first.effective, second.effective, rtol=1e-5, atol=1e-6)
