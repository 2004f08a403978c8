import pytest
import torch

import evoxels_nn as enn
from recipes.thermal_noise import against_theory
from tests.helpers import noise


@pytest.mark.parametrize(
    ("equation", "stepper", "dt"),
    [
        (enn.CahnHilliard, enn.IMEX, 0.25),
        (enn.CahnHilliard, enn.ETDRK, 8.0),
        (enn.AllenCahn, enn.IMEX, 4.0),
        (enn.AllenCahn, enn.RKC, 1.0),
    ],
)
def test_the_structure_factor_is_the_linear_theorys_at_any_step(equation, stepper, dt):
    ratios = against_theory(equation, stepper, dt, samples=256, side=8, frames=10)
    assert [ratio for ratio in ratios if ratio == ratio] == pytest.approx([1] * 6, abs=0.05)


class Particles(enn.Equation):
    """Its equilibrium has the variance T/volume in each cell, independently."""

    def rhs(self, u, t, grid, c):
        return grid.laplacian(u)

    def symbol(self, u, grid, c):
        return -grid.k2

    def thermal_noise(self, u, grid, c):
        return grid.conserved_noise(u, 2 * c.temperature)


@pytest.mark.parametrize("stepper", [enn.IMEX, enn.RKC])
@pytest.mark.parametrize("wall", [enn.Dirichlet(0.0), enn.Dirichlet(0.0, "node"), enn.Robin(2, 0)])
def test_a_users_equation_has_equipartition_beside_open_walls(stepper, wall, device):
    pde = Particles(temperature=3.0, bc=((wall, "neumann"), "periodic"), spacing=(0.5, 0.8))
    u = enn.Rollout(stepper(pde, 0.5), 16)(torch.zeros(6000, 1, 3, 3, device=device))
    assert u.square().mean((0, 1, 3)).tolist() == pytest.approx([3 / 0.4] * 3, rel=0.05)


def test_in_a_mask_the_pores_reach_equipartition_and_the_solid_stays():
    mask = torch.tensor([1.0, 1, 1, 1, 0, 1, 1, 0]).view(1, 1, 8)
    u = enn.Rollout(enn.RKC(Particles(temperature=1.0, mask=mask), 1.0), 8)(
        torch.zeros(20000, 1, 8)
    )
    expected = [3 / 4] * 4 + [0, 1 / 2, 1 / 2, 0]  # each cluster keeps its mean
    assert u.square().mean((0, 1)).tolist() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("bc", ["periodic", "neumann", enn.Dirichlet(0.2), enn.Robin(1.0, 0.2)])
def test_noise_keeps_the_mass_and_follows_the_seed(bc):
    layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(temperature=0.01, bc=bc), 1.0), 3)
    u, results = noise(2, 1, 8, 8).double(), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        results.append(layer(u))
    assert torch.equal(results[0], results[1])
    assert (results[0] - results[2]).abs().max() > 0.01
    torch.testing.assert_close(results[0].mean((2, 3)), u.mean((2, 3)), atol=1e-14, rtol=0)


@pytest.mark.parametrize(("stepper", "checkpoint"), [(enn.IMEX, True), (enn.RKC, False)])
def test_gradients_are_those_of_the_same_noise(stepper, checkpoint):
    layer = enn.Rollout(stepper(enn.CahnHilliard(), 0.05, compiled=False), 4, checkpoint=checkpoint)

    def run(u, temperature):
        torch.manual_seed(0)
        return layer(u, temperature=temperature)

    inputs = noise(2, 1, 5).double(), torch.tensor([0.01, 0.02]).double()
    assert torch.autograd.gradcheck(run, [x.requires_grad_() for x in inputs])


@pytest.mark.usefixtures("traced_only")
def test_compiling_keeps_the_noise():
    u, results = noise(1, 1, 6, 6), []
    layers = [enn.IMEX(enn.CahnHilliard(temperature=0.01), 1.0, mode) for mode in (False, True)]
    for layer in (*layers, torch.compile(layers[0], backend="aot_eager")):
        torch.manual_seed(0)
        results.append(layer(u))
    torch.testing.assert_close(results[1:], results[:-1])


def test_misuse_is_named():
    with pytest.raises(ValueError, match="Adaptive cannot"):
        enn.Adaptive(enn.AllenCahn(temperature=0.1), 1.0)(noise(1, 1, 4))
    with pytest.warns(enn.AccuracyWarning, match="not in kelvin"):
        enn.IMEX(enn.CahnHilliard(temperature=300.0), 1.0)(noise(1, 1, 4))
    sharp = enn.synthetic.gaussian_field((24, 24), 0.4, 2).tensor()
    with pytest.warns(enn.StepSizeWarning, match="startup"):
        enn.Rollout(enn.IMEX(enn.CahnHilliard(temperature=1e-4), 5.0), 2)(sharp)
    with pytest.raises(ValueError, match="non-negative"):
        enn.CahnHilliard(temperature=-1.0)
    with pytest.raises(TypeError, match="called temperature"):
        Particles()
    with pytest.warns(enn.AssumptionWarning, match="thermal_noise"):
        type("Cold", (enn.Equation,), {"rhs": lambda _, u, *__: -u})(temperature=1.0)(
            noise(1, 1, 4)
        )
