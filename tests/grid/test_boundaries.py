import pytest
import torch

import evoxels_nn as enn


def steady(pde, u):
    return enn.Rollout(enn.IMEX(pde, 1e6), 3)(u.double())


@pytest.mark.parametrize(("at", "first", "length"), [("face", 0.5, 8), ("node", 1.0, 9)])
def test_dirichlet_walls_sit_where_they_say(at, first, length):
    pde = enn.ReactionDiffusion(bc=(enn.Dirichlet(0.0, at), enn.Dirichlet(1.0, at)))
    expected = (torch.arange(8).double() + first) / length
    torch.testing.assert_close(steady(pde, torch.zeros(1, 1, 8))[0, 0], expected)


def test_the_neumann_gradient_points_outward():
    pde = enn.ReactionDiffusion(spacing=0.5, bc=((enn.Neumann(2.0), enn.Dirichlet(0.0)),))
    expected = 2 * (2 - (torch.arange(4).double() + 0.5) * 0.5)
    torch.testing.assert_close(steady(pde, torch.zeros(1, 1, 4))[0, 0], expected)


def test_boundary_values_may_differ_per_sample_and_along_the_wall():
    per_sample = enn.ReactionDiffusion(bc=enn.Dirichlet(torch.tensor([1.0, 3.0])))
    means = steady(per_sample, torch.zeros(2, 1, 4, 4)).mean((1, 2, 3))
    assert means.tolist() == pytest.approx([1, 3])
    along = torch.tensor([0.0, 1.0, 2.0]).view(1, 1, 1, 3)
    pde = enn.ReactionDiffusion(bc=((enn.Dirichlet(along), "neumann"), "periodic"))
    assert pde(torch.zeros(1, 1, 2, 3))[0, 0].tolist() == [[0, 2, 4], [0, 0, 0]]


def test_a_field_on_cells_cannot_multiply_faces_silently():
    class Careless(enn.Equation):
        def rhs(self, u, t, grid, c):
            return grid.divergence(u * grid.gradient(u))

    with pytest.raises(ValueError, match="Move it there first"):
        Careless()(torch.rand(1, 1, 4))
