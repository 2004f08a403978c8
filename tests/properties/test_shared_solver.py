"""What every layer with a linear solve gets from `solvers/base.py` and `Iterative`."""

import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.properties import transport
from evoxels_nn.properties.charging import Charging
from evoxels_nn.properties.elasticity.equilibrium import Equilibrium
from evoxels_nn.properties.flow.stokes import Stokes
from evoxels_nn.solvers.base import RoundingError

pytestmark = pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # narrow pores

LAYERS = {
    "transport": (enn.EffectiveDiffusivity, transport._System),
    "tensor": (enn.EffectiveTensor, transport._System),
    "electrode": (enn.ElectrodeTortuosity, Charging),
    "stiffness": (enn.EffectiveStiffness, Equilibrium),
    "flow": (enn.Permeability, Stokes),
}


@pytest.fixture
def pores():
    return enn.synthetic.gaussian_field((10, 10, 10), 0.7, 1.5).tensor()


@pytest.mark.parametrize("name", LAYERS)
def test_a_solve_that_rounding_stops_goes_on_in_float64(name, pores, monkeypatch):
    layer, system = LAYERS[name]
    expected = layer(rtol=1e-6)(pores.double())
    improve, precisions = system.improve, []

    def failing_in_float32(self, x, rtol, max_iterations):
        precisions.append(x.dtype)
        if x.dtype == torch.float32:
            x[..., 0] = torch.nan
            raise RoundingError
        return improve(self, x, rtol, max_iterations)

    monkeypatch.setattr(system, "improve", failing_in_float32)
    result = layer(rtol=1e-5)(pores)
    assert precisions[:2] == [torch.float32, torch.float64]
    assert result.dtype == torch.float32
    assert (result - expected).abs().max() < 1e-3 * expected.abs().max()


@pytest.mark.parametrize("name", LAYERS)
def test_a_warm_start_saves_iterations_until_it_is_forgotten(name, pores):
    layer = LAYERS[name][0](warm_start=True)
    cold = layer.solve(pores)
    warm = layer.solve(pores)
    layer.forget()
    assert isinstance(cold, enn.Solution)
    assert warm.iterations < cold.iterations
    assert layer.solve(pores).iterations == cold.iterations
    assert (warm.effective - cold.effective).abs().max() < 1e-3 * cold.effective.abs().max()
    assert cold.error <= layer.rtol
