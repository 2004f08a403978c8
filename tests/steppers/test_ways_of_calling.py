"""However a layer is called, its values and gradients are those of plain eager float64."""

import copy
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from torch import func, nn
from torch.autograd import forward_ad

import evoxels_nn as enn
from tests.helpers import AXIS_KINDS, condition, examples


class Nested(enn.Equation):
    """Advection, and operators on fields derived from the state."""

    def __init__(self, diffusivity=0.1, velocity=0.2, source=None, **grid):
        super().__init__(diffusivity=diffusivity, velocity=velocity, source=source, **grid)

    def rhs(self, u, t, grid, c):
        flux = c.faces.diffusivity * grid.gradient(u**2 - 0.1 * grid.laplacian(u))
        drift = c.faces.velocity * grid.to_faces(u).map(torch.tanh)
        return grid.divergence(flux - drift) + c.source

    def symbol(self, u, grid, c):
        return -c.peak.diffusivity * grid.k2 * (2 + 0.1 * grid.k2)


class Scaled(nn.Module):
    def __init__(self, law, size):
        super().__init__()
        self.law = law
        self.register_buffer("size", torch.tensor(size))

    def forward(self, u):
        return self.size * self.law(u).sigmoid() * 2


# Each equation's coefficients, with a typical value.
EQUATIONS = {
    enn.CahnHilliard: {"epsilon": 1.0, "gamma": 0.5, "diffusivity": 0.1, "mobility": 0.3},
    enn.AllenCahn: {"gamma": 0.5, "mobility": 0.5, "curvature": 0.6, "driving_force": 0.2},
    enn.MultiPhaseField: {"epsilon": 3.0, "gamma": 0.7, "mobility": 0.5},
    enn.ReactionDiffusion: {"diffusivity": 0.4, "source": 0.2},
    enn.GrayScott: {"diffusivity_a": 0.4, "diffusivity_b": 0.2, "feed": 0.1},
    enn.SmoothedBoundary: {"diffusivity": 0.4, "flux": 0.1, "source": 0.1},
    Nested: {"diffusivity": 0.1, "velocity": 0.3, "source": 0.2},
}
STEPPERS = [
    lambda pde, dt: enn.IMEX(pde, dt),
    *[lambda pde, dt, n=n: enn.ETDRK(pde, dt, n) for n in (1, 2, 4)],
    *[lambda pde, dt, n=n: enn.RungeKutta(pde, dt, n) for n in (1, 2, 4)],
    *[lambda pde, dt, n=n: enn.RKC(pde, dt, n) for n in (1, 2)],
    lambda pde, dt: enn.Adaptive(pde, dt, rtol=1e-6, atol=1e-7, longest_step=10.0),
]
WAYS = ["checkpoint", "functional_call", "grad", "vmap", "forward", "autocast", "portable"]


def draw_coefficient(random, value, shape, channels):
    form = random.integers(8)
    if form == 0:
        return value
    if form < 5:
        size = [(), (1,), shape[:1], (1, 1, *shape[2:])][form - 1]
        values = value * (0.8 + 0.4 * torch.rand(size))
        return nn.Parameter(values) if random.random() < 0.7 else values
    if form == 5:
        return enn.laws.Positive(enn.laws.Legendre([np.log(np.expm1(value)), 0.1]))
    convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(shape) - 3]
    return Scaled(enn.laws.Neural(3) if form == 6 else convolution(channels, 1, 3, 1, 1), value)


def draw_case(seed):
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    kind = list(EQUATIONS)[random.integers(len(EQUATIONS))]
    channels = {enn.MultiPhaseField: 3, enn.GrayScott: 2}.get(kind, 1)
    space = random.integers(2, 6, random.choice([1, 2, 2, 3])).tolist()
    shape = (int(random.integers(1, 3)), channels, *space)
    given = {
        name: draw_coefficient(random, value, shape, channels)
        for name, value in EQUATIONS[kind].items()
        if random.random() < 0.6
    }
    if kind in (enn.CahnHilliard, enn.AllenCahn) and random.random() < 0.5:
        given["free_energy"] = draw_coefficient(np.random.default_rng(seed), 1.0, shape, 1)
        given["free_energy"] = given["free_energy"] if callable(given["free_energy"]) else None
    given |= {
        enn.MultiPhaseField: {"phases": 3},
        enn.SmoothedBoundary: {"mask": 0.5 + 0.5 * torch.rand(1, 1, *space)},
    }.get(kind, {})

    def wall(side):
        value = 0.05 if side == "neumann" else 0.4
        return condition(side, [value, nn.Parameter(torch.tensor(value))][random.integers(2)])

    kinds = [AXIS_KINDS[max(random.integers(-4, 10), 0)] for _ in space]
    bc = tuple(k if k == "periodic" else tuple(map(wall, k)) for k in kinds)
    pde = kind(**given, bc=bc, spacing=random.uniform(1, 2, len(space)).tolist())
    step = STEPPERS[random.integers(len(STEPPERS))](pde, nn.Parameter(torch.tensor(0.01)))
    if random.random() < 0.2:  # a hook makes a rollout treat it as any other module
        step.register_forward_hook(lambda *_: None)
    steps = int(random.integers(1, 5))
    layer = enn.Rollout(step, steps, [None, 1][random.integers(2)], int(random.integers(2)))
    u = 0.3 + 0.4 * torch.rand(shape)
    ways = {str(way) for way in random.choice(WAYS, 2)}
    if isinstance(step, enn.Adaptive):
        ways.discard("vmap")  # which it refuses
    return layer.double(), (u / u.sum(1, keepdim=True) if channels == 3 else u).double(), ways


def loss_of(result):
    weights = torch.arange(result.numel()).view(result.shape).cos()
    return (weights * result**2).sum()


def plain(layer, u):
    inputs = [u.clone().requires_grad_(), *layer.parameters()]
    result = layer(inputs[0])
    return result, torch.autograd.grad(loss_of(result), inputs, materialize_grads=True)


def called_otherwise(layer, u, ways):
    layer.checkpoint = bool(ways & {"checkpoint", "functional_call"})
    if not ways & {"functional_call", "grad", "vmap", "forward"}:
        return plain(layer, u)
    weights = {name: p.detach().clone() for name, p in layer.named_parameters()}
    buffers = {name: b.clone() for name, b in layer.named_buffers()}
    for tensor in layer.state_dict().values():  # the module's own must not matter
        tensor.mul_(1.5)

    def loss(u, weights):
        result = func.functional_call(layer, (weights, buffers), (u,))
        return loss_of(result), result

    if "vmap" in ways:
        many = {name: torch.stack([0.9 * w, w]) for name, w in weights.items()}
        mapped = func.vmap(func.grad(loss, (0, 1), has_aux=True), (None, 0))
        (of_u, of_weights), result = mapped(u, many)
        return result[1], [of_u[1], *(gradient[1] for gradient in of_weights.values())]
    if "grad" in ways:
        (of_u, of_weights), result = func.grad(loss, (0, 1), has_aux=True)(u, weights)
        return result, [of_u, *of_weights.values()]
    if "forward" in ways:  # the derivative along the inputs themselves
        with forward_ad.dual_level():
            duals = {name: forward_ad.make_dual(w, w.clone()) for name, w in weights.items()}
            value, result = loss(forward_ad.make_dual(u, u.clone()), duals)
            return forward_ad.unpack_dual(result).primal, forward_ad.unpack_dual(value).tangent
    inputs = [u.clone().requires_grad_(), *(w.requires_grad_() for w in weights.values())]
    value, result = loss(inputs[0], weights)
    return result, torch.autograd.grad(value, inputs, materialize_grads=True)


def compare(seed):
    layer, u, ways = draw_case(seed)
    result, gradients = plain(layer, u)
    other, dtype = copy.deepcopy(layer), torch.float32 if "autocast" in ways else torch.float64
    portable = patch("evoxels_nn.backend.kernels.native.library", lambda: None)
    with (
        portable if "portable" in ways else nullcontext(),
        torch.autocast("cpu", torch.bfloat16, enabled="autocast" in ways),
    ):
        other_result, derivatives = called_otherwise(other.to(dtype), u.to(dtype), ways)
    is_adaptive = isinstance(layer.step, enn.Adaptive)  # whose inner steps follow the rounding
    tolerance = 1e-3 if dtype == torch.float32 else 1e-6 if is_adaptive else 1e-9
    torch.testing.assert_close(other_result.double(), result, rtol=0, atol=tolerance / 100)
    if isinstance(derivatives, torch.Tensor):
        terms = [
            (g * x).flatten() for g, x in zip(gradients, [u, *layer.parameters()], strict=True)
        ]
        assert abs(derivatives - torch.cat(terms).sum()) <= tolerance * torch.cat(terms).norm()
        return
    for found, expected in zip(derivatives, gradients, strict=True):
        slack = tolerance * (expected.abs().max().item() + 1e-2)
        torch.testing.assert_close(found.double(), expected, rtol=0, atol=slack)


@pytest.mark.filterwarnings("ignore:A rollout cannot checkpoint")
@examples(40)
@given(st.integers(0, 10**9))
@example(3169)  # a first step is checked within a checkpoint
def test_every_way_of_calling_agrees_with_plain_float64(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", enn.AccuracyWarning)  # both ways err alike
        compare(seed)
