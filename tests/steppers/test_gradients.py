from functools import partial
from itertools import product

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import evoxels_nn as enn
from tests.helpers import EQUATIONS, LOCAL_EQUATIONS, make_equation, noise, state_for

pytestmark = pytest.mark.versions

TIGHT = {"rtol": 1e-8, "atol": 1e-10, "compiled": False, "longest_step": 1.0}  # no law has a pulse
STEPPERS = {
    "IMEX": lambda pde, dt: enn.IMEX(pde, dt, compiled=False),
    **{f"ETDRK{n}": lambda pde, dt, n=n: enn.ETDRK(pde, dt, n, False) for n in (1, 2, 4)},
    **{f"RK{n}": lambda pde, dt, n=n: enn.RungeKutta(pde, dt, n, False) for n in (1, 2, 4)},
    **{f"RKC{n}": lambda pde, dt, n=n: enn.RKC(pde, dt, n, compiled=False) for n in (1, 2)},
    **{method: partial(enn.Adaptive, method=method, **TIGHT) for method in ("tsit5", "dopri5")},
}


def leaf(*shape, low=0.8):
    return (low + 0.4 * torch.rand(shape, dtype=torch.float64)).requires_grad_()


@pytest.mark.parametrize(
    ("name", "stepper"),
    [
        *product(EQUATIONS, STEPPERS),
        *product(LOCAL_EQUATIONS, ["RK1", "RK4", "RKC1", "RKC2", "tsit5"]),
    ],
)
@pytest.mark.filterwarnings("ignore:More grains meet")
def test_every_equation_with_every_stepper(name, stepper, device):
    pde = make_equation(name, bc=("neumann", "periodic"))
    step = STEPPERS[stepper](pde, 0.05)
    u = state_for(pde, 2, dtype=torch.float64, device=device).requires_grad_()
    key = next(n for n in pde.coefficient_names if n.startswith(("diffusivity", "mobility")))
    values = torch.tensor([0.1, 0.2]).double().requires_grad_()
    dt = torch.tensor(0.05).double().requires_grad_()

    def run(u, values, dt):
        return step(u, 0.3, dt=dt, **{key: values})

    together = run(u, values, dt)
    assert (together.shape, together.dtype) == (u.shape, u.dtype)
    alone = torch.cat([run(u[i : i + 1], values[i], dt) for i in range(2)])
    torch.testing.assert_close(together, alone, rtol=0, atol=1e-12)
    assert gradcheck(run, (u, values, dt), fast_mode=True)


@pytest.mark.parametrize("form", ["constant", "per-sample", "field", "broadcast", "law"])
@pytest.mark.parametrize("name", ["epsilon", "gamma", "diffusivity", "mobility", "source"])
def test_first_second_and_forward_derivatives_for_every_coefficient_form(name, form):
    shape = {"per-sample": (2,), "field": (2, 1, 4, 3), "broadcast": (1, 1, 1, 3)}.get(form, ())
    step = enn.IMEX(enn.CahnHilliard(bc=("neumann", "periodic")), 0.1, compiled=False)

    def run(u, value):
        given = (lambda phi, t=0.0: value * (1 + phi**2) + t) if form == "law" else value
        return step(u, 0.5, **{name: given})

    inputs = (leaf(2, 1, 4, 3, low=0.3), leaf(*shape))
    assert gradcheck(run, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("equation", [enn.CahnHilliard, enn.ReactionDiffusion])
def test_derivatives_for_boundary_values_and_dt_through_a_rollout(equation):
    def run(u, face, node, slope, dt):
        bc = ((enn.Dirichlet(face), enn.Dirichlet(node, "node")), enn.Neumann(slope / 10))
        pde = equation(bc=bc, source=lambda u, t: torch.sin(t) * u)
        return enn.Rollout(enn.IMEX(pde, dt / 10, compiled=False), 2, startup=1)(u)

    inputs = (leaf(2, 1, 3, 3, low=0.3), leaf(low=0.3), leaf(2, low=0.3), leaf(1, 1, 3, 1), leaf())
    assert gradcheck(run, inputs, check_forward_ad=True)
    assert gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_derivatives_through_a_free_energy_that_is_itself_differentiated(checkpoint):
    step = enn.IMEX(enn.CahnHilliard(), 0.5, compiled=False)
    layer = enn.Rollout(step, 4, checkpoint=checkpoint)

    def run(u, height):
        return layer(u, free_energy=lambda phi: height * (phi * (1 - phi)) ** 2)

    assert gradcheck(run, (leaf(1, 1, 6, low=0.3), leaf()), check_forward_ad=not checkpoint)


@pytest.mark.parametrize("stepper", ["IMEX", "RK2", "RKC2"])
def test_torch_func_agrees_with_autograd(stepper):
    layer = enn.Rollout(STEPPERS[stepper](enn.AllenCahn(), 0.1), 2)
    u = noise(1, 1, 5, dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(layer, u)
    torch.testing.assert_close(torch.func.jacrev(layer)(u), expected)
    torch.testing.assert_close(torch.func.jacfwd(layer)(u), expected)


@pytest.mark.parametrize("value", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("name", EQUATIONS)
def test_gradients_are_finite_on_a_constant_field(name, value):
    pde = make_equation(name)
    u = torch.full((1, pde.channels, 6, 5), value)
    if name == "MultiPhaseField":
        u[:, 1], u[:, 2] = 1 - value, 0
    u.requires_grad_()
    enn.IMEX(pde, 0.1)(u).square().sum().backward()
    assert u.grad.isfinite().all()
