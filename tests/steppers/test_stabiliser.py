import math
import pickle

import pytest
import torch
from torch import nn

import evoxels_nn as enn
from tests.helpers import noise, rms

F64 = {"dtype": torch.float64}
WAVE = torch.cos(torch.arange(8, **F64) * math.pi / 2)[None, None]  # which decays at the rate 2


@pytest.mark.parametrize("factor", [0.0, 0.6, 1.0, 3.0])
def test_a_wave_decays_as_the_formulas_say(factor, device):
    u, z = WAVE.to(device), -2 * 0.4
    step = enn.IMEX(enn.ReactionDiffusion(), 0.4, stabiliser=factor)
    torch.testing.assert_close(step(u), (1 + z / (1 - factor * z)) * u)
    gain = math.expm1(factor * z) / factor if factor else z
    step = enn.ETDRK(enn.ReactionDiffusion(), 0.4, 1, stabiliser=factor)
    torch.testing.assert_close(step(u), (1 + gain) * u)


@pytest.mark.parametrize("order", [2, 4])
def test_it_leaves_the_order_as_it_is(order):
    def error(steps):
        step = enn.ETDRK(enn.ReactionDiffusion(), 1 / steps, order, stabiliser=2.0)
        return rms(enn.Rollout(step, steps)(WAVE) - math.exp(-2) * WAVE)

    assert math.log2(error(32) / error(64)) == pytest.approx(order, abs=0.15)


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("compiled", [False, True])
def test_it_is_a_coefficient_in_every_form(compiled):
    pde, u = enn.ReactionDiffusion([1.0, 1.0], channels=2), WAVE.repeat(2, 2, 1)
    step = enn.IMEX(pde, 0.5, compiled, stabiliser=[1.0, 3.0])
    torch.testing.assert_close(step(u)[0, :, 0], torch.tensor([0.5, 0.75], **F64))
    each = step(u, stabiliser=torch.tensor([1.0, 3.0]))
    torch.testing.assert_close(each[:, 0, 0], torch.tensor([0.5, 0.75], **F64))
    learned = enn.IMEX(pde, 0.5, compiled, stabiliser=nn.Parameter(torch.tensor(1.0)))
    enn.Rollout(learned, 4)(u)[0, 0, 0].backward()
    assert learned.stabiliser.grad.item() == pytest.approx(4 * 0.5**3 / 4)  # of (σ/(1 + σ))⁴
    assert list(learned.state_dict()) == ["stabiliser"]


def test_thermal_noise_keeps_its_equilibrium():
    pde = enn.AllenCahn(free_energy=lambda phi: 3 * phi**2, temperature=1e-3)
    u = torch.zeros(64, 1, 64)
    found = [enn.Rollout(enn.IMEX(pde, 0.5, stabiliser=s), 40)(u).var() for s in (0.3, 2.0)]
    exact = (1e-3 / (6 + 6 * (2 * torch.sin(torch.arange(64) * math.pi / 64)) ** 2)).mean()
    assert all(abs(variance / exact - 1) < 0.08 for variance in found)


def test_an_equation_keeps_its_own_coefficient_of_that_name():
    class Decay(enn.Equation):
        def rhs(self, u, t, grid, c):
            return -c.stabiliser * u

        def symbol(self, u, grid, c):
            return -1.0

    result = enn.IMEX(Decay(stabiliser=1.0), 1.0)(WAVE, stabiliser=0.5)
    torch.testing.assert_close(result, 0.75 * WAVE)


def test_a_pickle_from_before_it_loads():
    step = enn.IMEX(enn.ReactionDiffusion(), 0.5)
    del step.stabiliser
    torch.testing.assert_close(pickle.loads(pickle.dumps(step))(WAVE), WAVE / 2)


def test_misuse_is_named():
    pde, u = enn.CahnHilliard(), noise(2, 1, 8, 8)
    with pytest.raises(ValueError, match="non-negative"):
        enn.IMEX(pde, 1.0, stabiliser=-1)
    with pytest.raises(TypeError, match="number, a tensor or a parameter"):
        enn.IMEX(pde, 1.0, stabiliser=nn.Identity())
    with pytest.raises(ValueError, match="cannot be a field"):
        enn.IMEX(pde, 1.0)(u, stabiliser=u)
    with pytest.raises(TypeError, match="no coefficient 'stabiliser'"):
        enn.RKC(pde, 1.0)(u, stabiliser=2.0)
    with pytest.warns(enn.AccuracyWarning, match="stabiliser must not be negative"):
        enn.IMEX(pde, 1e-3)(u, stabiliser=torch.tensor(-0.1))
    with pytest.raises(enn.NonFiniteError, match="raise the stabiliser"):
        enn.Rollout(enn.IMEX(enn.ReactionDiffusion(), 9.0, stabiliser=0.01), 99)(u)
