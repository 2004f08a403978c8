import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn import laws
from tests.helpers import noise

FAMILIES = {
    "well": lambda: laws.DoubleWell(5.0, 0.3, 0.7),
    "regular": laws.RegularSolution,
    "legendre": lambda: laws.Legendre([0.1, -0.2, 0.3, 0.1, 0.2], -0.1, 1.2),
    "positive": lambda: laws.Positive(laws.Legendre([0.0, 1.0, -1.0])),
    "neural": lambda: laws.Neural(4),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_derivative_matches_finite_differences_even_outside_the_unit_range(name):
    law = FAMILIES[name]()
    u = torch.tensor([-0.1, 0.0, 5e-4, 0.002, 0.3, 0.9, 1.0, 1.1]).double()
    difference = (law(u + 1e-7) - law(u - 1e-7)) / 2e-7
    torch.testing.assert_close(law.derivative(u), difference, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_law_learns_through_a_solver(name):
    law = FAMILIES[name]()
    pde = enn.CahnHilliard(free_energy=law, mobility=laws.Positive(law))
    enn.IMEX(pde, 0.1)(noise(1, 1, 8, amplitude=0.3)).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in law.parameters())


@given(st.lists(st.integers(-8, 8), min_size=1, max_size=9))
def test_the_legendre_series_is_numpys(coefficients):
    law, u = laws.Legendre(coefficients, 1.0, 3.0), torch.linspace(1, 3, 9).double()
    series = np.polynomial.Legendre(coefficients, domain=(1, 3))
    np.testing.assert_allclose(law(u).detach(), series(u.numpy()), atol=1e-11)
    np.testing.assert_allclose(law.derivative(u).detach(), series.deriv()(u.numpy()), atol=1e-10)


def test_a_regular_solution_separates_into_its_binodal():
    pde = enn.CahnHilliard(0.5, mobility=1.0, free_energy=laws.RegularSolution(3.0), bc="neumann")
    with torch.no_grad():
        end = enn.Rollout(enn.IMEX(pde, 0.1), 1500)(torch.linspace(0.2, 0.8, 20)[None, None])
    # The roots of ln(u/(1 − u)) = 3(2u − 1).
    assert end[0, 0, [0, -1]].tolist() == pytest.approx([0.07072, 0.92928], abs=1e-3)


def test_the_derivative_of_a_neural_laws_subclass_gets_the_time():
    class Timed(laws.Neural):
        def forward(self, u, t):
            return (1 + t) * super().forward(u)

    pde, u = enn.AllenCahn(free_energy=Timed(4)), torch.full((1, 1, 4), 0.3)
    assert pde(u, 0.0).all()
    torch.testing.assert_close(pde(u, 1.0), 2 * pde(u, 0.0))
