"""Second derivatives through compiled steps, against finite differences and eager code."""

import pytest
import torch
from torch import nn
from torch.autograd import gradgradcheck

import evoxels_nn as enn
from evoxels_nn.backend.compile import compilation, costs
from tests.helpers import EQUATIONS, LOCAL_EQUATIONS, make_equation, noise, state_for

F64 = {"dtype": torch.float64}
STEPPERS = {
    "IMEX": lambda pde: enn.IMEX(pde, 0.5),
    "ETDRK": lambda pde: enn.ETDRK(pde, 0.5),
    "RungeKutta": lambda pde: enn.RungeKutta(pde, 0.01),
    "RKC": lambda pde: enn.RKC(pde, 0.05),
    "Adaptive": lambda pde: enn.Adaptive(pde, 0.02),
    "BDF2": lambda pde: enn.Adaptive(pde, 0.02, "bdf2"),
}


@pytest.fixture
def at_once(monkeypatch, fresh_policy, device):
    """Has "auto" compile at the first step. It must have done so by the end."""
    monkeypatch.setattr(costs, "BREAK_EVEN", 0.0)
    yield
    assert any(
        variant.compiled and not variant.failed for variant in compilation._variants.values()
    )


def check_by_differences(name, device):
    layer = enn.Rollout(STEPPERS[name](enn.CahnHilliard()), 4)
    u = noise(1, 1, 4, 3, device=device, **F64).requires_grad_()
    rate = torch.tensor(0.7, requires_grad=True, device=device, **F64)
    assert gradgradcheck(lambda u, d: layer(u, diffusivity=d), (u, rate), fast_mode=True)


@pytest.mark.usefixtures("traced_only", "at_once")
@pytest.mark.parametrize("name", STEPPERS)
def test_every_default_stepper_passes_gradgradcheck_once_it_is_traced(name, device):
    check_by_differences(name, device)


@pytest.mark.slow
@pytest.mark.usefixtures("at_once")
@pytest.mark.parametrize(
    "name", [pytest.param("IMEX", marks=pytest.mark.compiles), *[*STEPPERS][1:]]
)
def test_every_default_stepper_passes_gradgradcheck_once_it_has_compiled(name, device):
    check_by_differences(name, device)


def penalty_gradients(step, u, steps=4, checkpoint=False):
    """Of a gradient penalty, by the state and by all parameters."""
    u = u.clone().requires_grad_()
    torch.manual_seed(1)
    result = enn.Rollout(step, steps, checkpoint=checkpoint, check=False)(u)
    (slope,) = torch.autograd.grad(result.pow(3).sum(), u, create_graph=True)
    loss = slope.square().sum() + result.square().sum()
    return torch.autograd.grad(loss, [u, *step.parameters()])


def assert_as_eager(make_step, u, **options):
    found = []
    for compiled in (True, False):
        torch.manual_seed(0)
        found.append(penalty_gradients(make_step(compiled), u, **options))
    torch.testing.assert_close(*found)


def learned(value):
    return nn.Parameter(torch.tensor(value, **F64))


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("name", [*EQUATIONS[1:], *LOCAL_EQUATIONS[2:]])
def test_each_equation_has_the_second_derivatives_of_eager_code(name):
    pde = make_equation(name)
    u = state_for(pde, 2, **F64)
    assert_as_eager(lambda compiled: enn.RungeKutta(pde, learned(0.002), 1, compiled), u)


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("is_portable", [False, True])
@pytest.mark.versions
def test_a_penalty_reaches_a_neural_law_between_walls(checkpoint, is_portable, request):
    if is_portable:
        request.getfixturevalue("portable_path")

    def make_step(compiled):
        law = enn.laws.Positive(enn.laws.Neural(4).double())
        pde = enn.CahnHilliard(learned(2.0), mobility=law, bc=("neumann", "periodic"))
        return enn.IMEX(pde, 0.1, compiled)

    assert_as_eager(make_step, noise(2, 1, 5, 4, **F64), steps=7, checkpoint=checkpoint)


def with_network(compiled):
    layers = nn.Conv1d(1, 3, 1), nn.BatchNorm1d(3), nn.Tanh(), nn.Dropout(), nn.Conv1d(3, 1, 1)
    return enn.IMEX(enn.ReactionDiffusion(source=nn.Sequential(*layers).double()), 0.1, compiled)


@pytest.mark.parametrize(
    "backend", ["traced_only", pytest.param("fresh_policy", marks=pytest.mark.slow)]
)
@pytest.mark.versions
def test_dropout_and_running_statistics_are_repeated_as_they_were(backend, request):
    request.getfixturevalue(backend)
    u = noise(2, 1, 6, **F64)
    assert_as_eager(with_network, u)
    penalty_gradients(step := with_network(True), u)
    assert step.pde.source[1].num_batches_tracked == 4


@pytest.mark.usefixtures("traced_only")
def test_meta_learning_sees_the_weights_that_functional_call_has_swapped_back():
    u, found = noise(2, 1, 6, **F64), []
    for compiled in (True, False):
        torch.manual_seed(0)
        network = nn.Conv1d(1, 1, 1).double()
        layer = enn.Rollout(enn.IMEX(enn.AllenCahn(driving_force=network), 0.1, compiled), 4)
        weights = dict(layer.named_parameters())
        for _ in range(2):
            loss = torch.func.functional_call(layer, weights, u).square().sum()
            slopes = torch.autograd.grad(loss, list(weights.values()), create_graph=True)
            weights = {n: w - 0.1 * g for (n, w), g in zip(weights.items(), slopes, strict=True)}
        outer = torch.func.functional_call(layer, weights, u).square().sum()
        found.append(torch.autograd.grad(outer, list(network.parameters())))
    torch.testing.assert_close(*found)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, u):
        ctx.save_for_backward(u)
        return u**3

    @staticmethod
    def backward(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient


@pytest.mark.usefixtures("traced_only")
@pytest.mark.versions
def test_a_custom_autograd_function_in_compiled_code_names_the_remedy():
    u = noise(1, 1, 7).requires_grad_()
    step = enn.IMEX(enn.ReactionDiffusion(source=lambda u: Cube.apply(u)), 0.1, True)
    loss = enn.Rollout(step, 5)(u).square().sum()
    with pytest.warns(enn.AccuracyWarning, match="compiled=False"):
        torch.autograd.grad(loss, u, create_graph=True)
