"""No derivative is dropped, under `torch.func` or in forward mode."""

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

import evoxels_nn as enn
from tests.helpers import noise

pytestmark = pytest.mark.versions


class Parts(nn.Module):
    def forward(self, z):
        return torch.view_as_real(z)


PROPERTIES = [
    enn.Tortuosity(rtol=1e-10),
    enn.EffectiveDiffusivity(1, sides="periodic", rtol=1e-10, warm_start=True),
    enn.EffectiveTensor(rtol=1e-10),
    enn.ElectrodeTortuosity(rtol=1e-10),
    nn.Sequential(enn.Impedance([3.0], rtol=1e-10), Parts()),
    enn.EffectiveStiffness(rtol=1e-10),
    enn.PermeabilityTensor(rtol=1e-10),
    enn.ChordLengths(),
    enn.EulerNumber(),
    enn.VolumeFraction(),
    enn.SurfaceArea(),
    enn.InterfacialArea(),
    enn.TriplePhaseBoundary(),
    enn.TwoPointCorrelation(radial=True, periodic=False),
    enn.StructureFactor(radial=True),
    enn.CharacteristicLength(),
]


@pytest.mark.parametrize("layer", PROPERTIES, ids=lambda layer: type(layer).__name__)
def test_property_layers_under_every_transform(layer, device):
    channels = 3 if isinstance(layer, enn.InterfacialArea | enn.TriplePhaseBoundary) else 1
    many = 0.1 + 0.8 * torch.rand(3, 2, channels, 4, 3, dtype=torch.float64, device=device)
    u, v = many[0], many[1]
    slope = (layer(u + 1e-4 * v) - layer(u - 1e-4 * v)) / 2e-4
    close = {"rtol": 1e-4, "atol": 1e-5}
    torch.testing.assert_close(func.jvp(layer, (u,), (v,))[1], slope, **close)
    for jacobian in (func.jacrev, func.jacfwd):
        torch.testing.assert_close((jacobian(layer)(u) * v).sum((-4, -3, -2, -1)), slope, **close)
    torch.testing.assert_close(func.vmap(layer)(many), torch.stack([layer(x) for x in many]))
    gradient = func.grad(lambda x: layer(x).square().sum())
    each = torch.stack([gradient(x) for x in many])
    torch.testing.assert_close(func.vmap(gradient, 1)(many.movedim(0, 1)), each, **close)


def test_fields_and_percolation_under_vmap():
    masks = (torch.rand(3, 2, 1, 5, 5) < 0.7).double()
    for layer in (enn.PercolatingFraction(), lambda x: enn.Tortuosity().solve(x).flux):
        torch.testing.assert_close(func.vmap(layer)(masks), torch.stack([layer(x) for x in masks]))
    assert not func.grad(lambda x: (enn.PercolatingFraction()(x) + 0 * x.sum()).sum())(
        masks[0]
    ).any()
    with pytest.raises(RuntimeError, match="first derivatives only"):
        func.hessian(lambda x: enn.Tortuosity()(x).sum())(masks[0] + 1)


def test_rkc_gives_each_mapped_call_its_own_stages():
    layer = enn.Rollout(enn.RKC(enn.ReactionDiffusion(), 2.0), 2, startup=6)
    u, rates = torch.rand(2, 1, 8), torch.tensor([[0.01, 30.0], [1.0, 1.0], [5.0, 0.2]])
    mapped = func.vmap(lambda d: layer(u, diffusivity=d))(rates)
    torch.testing.assert_close(mapped, torch.stack([layer(u, diffusivity=d) for d in rates]))


def test_adaptive_refuses_vmap_with_a_remedy():
    with pytest.raises(RuntimeError, match="into the batch"):
        func.vmap(enn.Adaptive(enn.ReactionDiffusion(), 0.1))(torch.rand(2, 1, 1, 4))


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("outer", [False, True])
def test_a_step_that_has_run_compiled_keeps_its_tangent(outer):
    pde, u = enn.CahnHilliard(), noise(1, 1, 7).double()
    eager, step = enn.IMEX(pde, 1.0, False), enn.IMEX(pde, 1.0, not outer)
    step = torch.compile(step, backend="aot_eager") if outer else step
    step(u)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(step(forward_ad.make_dual(u, u - 0.5))).tangent
    slope = (eager(u + 1e-5 * (u - 0.5)) - eager(u - 1e-5 * (u - 0.5))) / 2e-5
    torch.testing.assert_close(tangent, slope)


@pytest.mark.usefixtures("traced_only")
def test_a_law_is_differentiated_in_compiled_code_inside_a_checkpoint():
    law, u = enn.laws.Neural(3), noise(1, 1, 7)
    gradients = []
    for compiled in (True, False):
        step = enn.IMEX(enn.CahnHilliard(free_energy=law), 0.5, compiled)
        loss = enn.Rollout(step, 4, checkpoint=compiled)(u).square().sum()
        gradients.append(torch.autograd.grad(loss, law.layers[0].weight))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("part", ["rate", "energy", "step"])
def test_a_backward_pass_under_autocast_keeps_a_laws_precision(part):
    pde, u = enn.CahnHilliard(free_energy=enn.laws.Neural(8)), noise(1, 1, 8, 8)
    layer, gradients = {"rate": pde, "energy": pde.energy, "step": enn.IMEX(pde, 1.0)}[part], []
    for enabled in (True, False):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            loss = layer(u).square().sum()
            gradients.append(torch.autograd.grad(loss, pde.free_energy.layers[0].weight))
            assert torch.is_autocast_enabled("cpu") == enabled
    torch.testing.assert_close(*gradients, rtol=1e-6, atol=0)


def test_parameters_with_one_entry_as_fsdp_needs_them():
    def gradients(*shape):
        values = [nn.Parameter(torch.full(shape, 0.5)) for _ in range(3)]
        pde = enn.CahnHilliard(diffusivity=values[0], bc=enn.Dirichlet(values[1]))
        loss = enn.Rollout(enn.IMEX(pde, values[2]), 2)(u).square().sum()
        return [gradient.item() for gradient in torch.autograd.grad(loss, values)]

    u = noise(3, 1, 6)
    assert gradients(1) == pytest.approx(gradients())
