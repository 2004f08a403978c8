"""A layer behaves like nn.Conv3d."""

import copy
import io
import pickle
import subprocess
import sys
from functools import partial

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import evoxels_nn as enn
from tests.helpers import LOCAL_EQUATIONS, make_equation, noise, state_for

pytestmark = pytest.mark.versions

WALLS = ((enn.Dirichlet(0.5), "neumann"), "periodic", enn.Neumann(0.01))


def make_layer(compiled="auto", **options):
    pde = enn.CahnHilliard(diffusivity=nn.Parameter(torch.tensor(1.0)), **options)
    return enn.Rollout(enn.IMEX(pde, 0.5, compiled), 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_layer_takes_any_shape_and_follows_its_input(dtype, device):
    layer = make_layer()
    for space in [(8,), (1,), (7, 1), (13, 6), (5, 1, 9), (8, 8, 8)]:
        u = noise(2, 1, *space, dtype=dtype, device=device)
        before, result = u.clone(), layer(u)
        assert (result.shape, result.dtype, result.device) == (u.shape, dtype, u.device)
        assert torch.equal(u, before)
    assert layer(u[:0]).shape == (0, 1, 8, 8, 8)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_compute_in_float32(half, device):
    layer = make_layer(free_energy=enn.laws.Neural(4), bc="neumann").to(device)
    u = noise(1, 1, 8, 8, device=device).to(half)
    expected = layer(u.float())
    assert torch.equal(layer(u), expected)
    with torch.autocast(device, half):
        assert torch.equal(layer(u.float()), expected)
        assert layer.step.pde(u).dtype == layer.step.pde.energy(u).dtype == torch.float32


def test_memory_layout_does_not_matter():
    layer, u = make_layer(), noise(2, 1, 6, 7)
    assert torch.equal(layer(u.mT.contiguous().mT), layer(u))


def test_state_dict_holds_parameters_and_tensor_coefficients_only():
    def build(value):
        wall = enn.Dirichlet(nn.Parameter(torch.tensor(value)))
        return make_layer(gamma=torch.tensor(2 * value), bc=wall)

    layer, other, u = build(0.5), build(0.4), noise(1, 1, 6, 6)
    expected = layer(u)
    assert set(layer.state_dict()) == {
        "step.pde.diffusivity",
        "step.pde.gamma",
        "step.pde.bc.axes.0.0.value",
    }
    stored = io.BytesIO()
    torch.save(layer.state_dict(), stored)
    other.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    assert torch.equal(other(u), expected)


def test_a_compiled_layer_copies_pickles_moves_and_prints(device):
    layer, u = make_layer(True), noise(1, 1, 12, device=device)
    expected = layer(u)
    assert list(layer.state_dict()) == ["step.pde.diffusivity"]
    for clone in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(clone(u), expected)
    with torch.inference_mode():
        torch.testing.assert_close(layer(u.clone()), expected)
    assert layer.to(device, torch.float64).step.pde.diffusivity.dtype == torch.float64
    assert all(text in repr(layer) for text in ("steps=2", "dt=0.5", "diffusivity=Parameter(1)"))


@pytest.mark.parametrize("compiled", [False, True])
def test_an_autodiff_free_energy_works_in_every_grad_mode(compiled):
    u = noise(1, 1, 12, amplitude=0.2)
    expected = make_layer(False)(u)
    layer = make_layer(compiled, free_energy=lambda phi: 3 * (phi * (1 - phi)) ** 2)
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(layer(u.clone()), expected)


def test_an_outer_compile_takes_a_short_rollout_whole_and_still_checks(device):
    layer, u = make_layer(), noise(1, 1, 12, device=device)
    whole = torch.compile(nn.Sequential(layer, nn.ReLU()), fullgraph=True)
    results = [model(u) for model in (whole, layer)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(
        *(torch.autograd.grad(r.square().sum(), layer.parameters()) for r in results)
    )
    with pytest.raises(enn.NonFiniteError):
        whole(u * torch.nan)


BDF2 = partial(enn.Adaptive, method="bdf2")


@pytest.mark.parametrize(
    "stepper", [enn.IMEX, enn.ETDRK, enn.RungeKutta, enn.RKC, enn.Adaptive, BDF2]
)
@pytest.mark.parametrize("steps", [1, 40])
def test_an_outer_compile_accepts_every_stepper_and_long_rollouts(stepper, steps):
    torch.compiler.reset()
    layer, u = enn.Rollout(stepper(enn.ReactionDiffusion(), 0.1), steps), noise(1, 1, 12)
    torch.testing.assert_close(torch.compile(layer, backend="aot_eager")(u), layer(u))


def test_samples_do_not_affect_one_another(device):
    layer = make_layer(mobility=lambda phi: 0.1 + phi**2)
    u, rates = noise(3, 1, 8, 8, device=device), torch.tensor([0.1, 1.0, 5.0])
    together = layer(u, diffusivity=rates)
    for i in range(3):
        torch.testing.assert_close(together[i : i + 1], layer(u[i : i + 1], diffusivity=rates[i]))
    torch.testing.assert_close(torch.vmap(layer)(u[:, None])[:, 0], layer(u))


def test_nothing_derived_from_a_parameter_is_cached():
    layer, u = make_layer(), noise(1, 1, 8, 8)
    layer(u)
    with torch.no_grad():
        layer.step.pde.diffusivity.fill_(3.0)
    assert torch.equal(layer(u), make_layer()(u, diffusivity=3.0))


@pytest.mark.parametrize("bc", ["periodic", WALLS])
def test_the_step_runs_and_traces_whole_on_fake_cuda_tensors(bc):
    step, graphs = enn.IMEX(enn.CahnHilliard(bc=bc), 1.0), []

    def record(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    with FakeTensorMode():  # any host synchronisation raises here
        u = torch.empty(2, 1, 8, 7, 6, device="cuda")
        for model in (enn.Rollout(step, 3), torch.compile(step, backend=record, fullgraph=True)):
            result = model(u)
            assert (result.device.type, result.shape) == ("cuda", u.shape)
    assert len(graphs) == 1


@pytest.mark.parametrize("stepper", [enn.IMEX, enn.ETDRK, enn.RungeKutta, enn.RKC])
def test_forward_and_backward_run_on_the_meta_device(stepper):
    pde = enn.CahnHilliard(diffusivity=nn.Parameter(torch.tensor(1.0)), bc=copy.deepcopy(WALLS))
    layer = enn.Rollout(stepper(pde, 1e-3), 2, startup=1).to("meta")
    u = torch.empty(2, 1, 8, 7, 6, device="meta", requires_grad=True)
    layer(u).sum().backward()
    assert (u.grad.shape, pde.diffusivity.grad.device.type) == (u.shape, "meta")


@pytest.mark.parametrize("name", LOCAL_EQUATIONS)
@pytest.mark.filterwarnings("ignore:More grains meet", "ignore:RKC has left")  # of a noisy start
def test_equations_in_masks_and_lists_keep_the_contract(name, device):
    pde = make_equation(name, bc="neumann")
    layer, u = enn.Rollout(enn.RKC(pde, 0.05), 2), state_for(pde, 3, device=device)
    before, expected = u.clone(), layer(u)
    assert torch.equal(u, before)
    assert (expected.shape, expected.device, layer(u[:0]).shape) == (u.shape, u.device, u[:0].shape)
    torch.testing.assert_close(layer(u.double()), expected.double(), atol=1e-5, rtol=0)
    torch.testing.assert_close(torch.vmap(layer)(u[:, None])[:, 0], expected)
    torch.testing.assert_close(layer(u.mT.contiguous().mT), expected)
    clone = copy.deepcopy(layer)
    clone.load_state_dict(layer.state_dict())
    for mode in (torch.inference_mode(), torch.autocast(device, torch.bfloat16)):
        with mode:
            torch.testing.assert_close(clone(u.clone()), expected)
    torch.compiler.reset()
    euler = enn.Rollout(enn.RungeKutta(pde, 0.01, order=1), 1)
    torch.testing.assert_close(torch.compile(euler, backend="eager")(u), euler(u))
    on_meta = u.to("meta").requires_grad_()
    clone.to("meta")(on_meta).sum().backward()
    assert on_meta.grad.shape == u.shape


def test_importing_the_package_and_a_first_rollout_load_no_heavy_extras():
    code = (
        "import sys, torch, evoxels_nn as enn\n"
        "layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 4, checkpoint=True)\n"
        "layer(torch.full((1, 1, 8, 8), 0.5))\n"
        "print(sorted({'lightning', 'wandb', 'matplotlib', 'torch._dynamo'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
