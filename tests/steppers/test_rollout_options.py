"""Frames at chosen steps, truncated gradients, and samples that fail."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.autograd import forward_ad

import evoxels_nn as enn
from tests.helpers import LOCAL_EQUATIONS, make_equation, noise, state_for

F64 = {"dtype": torch.float64}


def forced(rate=0.7):
    rate = nn.Parameter(torch.tensor(rate, **F64))
    return enn.ReactionDiffusion(rate, source=lambda u, t: torch.cos(t) - u**2)


@given(st.sets(st.integers(0, 9)), st.integers(1, 9), st.integers(1, 11), st.booleans())
def test_frames_and_truncation_are_those_of_a_loop(numbers, last, truncate, checkpoint):
    at = sorted({n for n in numbers if n < last} | {last})
    step, start = enn.IMEX(forced(), 0.1), noise(2, 1, 5, **F64).requires_grad_()
    states = [start]
    for index in range(last):
        states = [u.detach() for u in states] if index == last - truncate > 0 else states
        states.append(step(states[-1], 0.3 + 0.1 * index))
    layer = enn.Rollout(step, 9, checkpoint=checkpoint, at=at, truncate=truncate)
    both = layer(start, 0.3), torch.stack([states[n] for n in at], 1)
    torch.testing.assert_close(*both)
    torch.testing.assert_close(torch.stack(list(layer.frames(start, 0.3)), 1), both[1])
    inputs = start, step.pde.diffusivity
    found = [torch.autograd.grad(x.square().sum(), inputs, materialize_grads=True) for x in both]
    torch.testing.assert_close(*found)


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("kind", ["compiled", "hybrid", "bdf2"])
def test_truncation_of_a_decay_has_the_exact_gradient(kind, device):
    rate = nn.Parameter(torch.tensor(1.0, device=device, **F64))
    pde = enn.ReactionDiffusion(source=lambda u, t: -rate * u)
    step = enn.RungeKutta(pde, 0.1, compiled=kind == "compiled")
    if kind == "hybrid":
        step = enn.networks.HybridStep(step, lambda x: 0 * x[:, :1])
    if kind == "bdf2":
        step = enn.Adaptive(pde, 0.1, "bdf2", rtol=1e-6, atol=1e-8)
    u = torch.ones(1, 1, 3, device=device, **F64)
    frames = enn.Rollout(step, 10, at=[2, 8, 10], truncate=4)(u)[0, :, 0, 0]
    torch.testing.assert_close(frames, (-u.new_tensor([0.2, 0.8, 1.0])).exp(), rtol=1e-4, atol=0)
    slopes = [torch.autograd.grad(frame, rate, retain_graph=True)[0] for frame in frames]
    exact = -u.new_tensor([0.0, 0.2, 0.4]) * frames
    torch.testing.assert_close(torch.stack(slopes), exact, rtol=0.02, atol=0)


def test_truncation_stores_only_the_last_steps_and_cuts_tangents():
    def saved(steps, truncate):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            enn.Rollout(enn.IMEX(forced(), 0.1), steps, truncate=truncate)(noise(1, 1, 64, **F64))
        return sum(sizes)

    assert saved(40, 2) == saved(2, None) > 0
    with forward_ad.dual_level():
        u = forward_ad.make_dual(noise(1, 1, 4, **F64), torch.ones(1, 1, 4, **F64))
        result = enn.Rollout(enn.IMEX(forced(), 0.1), 4, every=1, truncate=2)(u)
        assert forward_ad.unpack_dual(result).tangent is None


@pytest.mark.filterwarnings("ignore:More grains meet")
@pytest.mark.parametrize("name", LOCAL_EQUATIONS)
def test_truncation_leaves_the_values_as_they_are(name):
    pde = make_equation(name)
    step, u = enn.RKC(pde, 0.02), state_for(pde, 2, **F64)
    torch.testing.assert_close(enn.Rollout(step, 5, truncate=2)(u), enn.Rollout(step, 5)(u))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": [2], "every": 2}, "one of them"),
        ({"at": [3, 2]}, "must rise"),
        ({"at": []}, "must rise"),
        ({"at": [5]}, "steps=4"),
        ({"at": [0.5]}, "whole number"),
        ({"at": 2}, r"at=\[2\]"),
        ({"truncate": 0}, "at least 1"),
        ({"on_failure": "skip"}, "'raise', 'nan'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        enn.Rollout(enn.IMEX(forced(), 0.1), 4, **options)


def test_a_pickle_from_before_the_options_runs():
    layer, u = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 2), noise(1, 1, 4)
    expected = layer(u)
    del layer.at, layer.truncate, layer.on_failure
    assert torch.equal(pickle.loads(pickle.dumps(layer))(u), expected)


class Explosive(enn.Equation):
    """∂u/∂t = D∇²u + r·u² blows up near t = 1/(r·u)."""

    def __init__(self):
        super().__init__(diffusivity=nn.Parameter(torch.tensor(0.5, **F64)), rate=0.1)

    def rhs(self, u, t, grid, c):
        return c.diffusivity * grid.laplacian(u) + c.rate * u**2

    def symbol(self, u, grid, c):
        return -c.diffusivity * grid.k2


def hybrid(pde):
    network = nn.Conv1d(3, 1, 1).double()
    solver = enn.Rollout(enn.IMEX(pde, 0.05), 2)
    return enn.networks.HybridStep(solver, network, ["rate"], scale=0.1)


class Wrapped(nn.Module):
    """A user's own step, which knows of no dt."""

    def __init__(self, pde):
        super().__init__()
        self.pde = pde

    def forward(self, u, *, rate):
        return u + 0.1 * self.pde(u, rate=rate)


STEPS = {
    "IMEX": lambda pde: enn.IMEX(pde, 0.1),
    "ETDRK": lambda pde: enn.ETDRK(pde, 0.1),
    "RungeKutta": lambda pde: enn.RungeKutta(pde, 0.1),
    "RKC": lambda pde: enn.RKC(pde, 0.1),
    "Adaptive": lambda pde: enn.Adaptive(pde, 0.1, max_steps=40),
    "BDF2": lambda pde: enn.Adaptive(pde, 0.1, "bdf2", max_steps=80),
    "hybrid": hybrid,
    "own": Wrapped,
}


def assert_others_unharmed(step, cause, device="cpu", **options):
    step = step.to(device)
    u = noise(8, 1, 6, device=device, **F64)
    rate = torch.linspace(0.1, 0.3, 8, device=device, **F64)
    {"state": u, "rate": rate, "input": u, "nan": rate}[cause][3] = {"state": 1e4, "rate": 1e4}.get(
        cause, torch.nan
    )
    sound, found = torch.arange(8, device=device) != 3, []
    inputs = [u.requires_grad_(), rate.requires_grad_(), *step.parameters()]
    with pytest.warns(enn.SampleWarning, match=r"samples \[3\] of 8 have failed"):
        result = enn.Rollout(step, 12, 4, on_failure="nan", **options)(u, rate=rate)
    assert result[3].isnan().all()
    without = enn.Rollout(step, 12, 4, **options)(u[sound], rate=rate[sound])
    torch.testing.assert_close(result[sound], without, rtol=1e-12, atol=1e-12)
    for loss in (result.square().nansum(), without.square().sum()):
        found.append(torch.autograd.grad(loss, inputs))
    torch.testing.assert_close(*found, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("cause", ["state", "rate", "input", "nan"])
@pytest.mark.parametrize("name", STEPS)
def test_seven_samples_do_not_notice_that_the_eighth_fails(name, cause, device):
    assert_others_unharmed(STEPS[name](Explosive()), cause, device)


@pytest.mark.parametrize(
    "backend", ["traced_only", pytest.param("fresh_policy", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("options", [{}, {"checkpoint": True, "check": False}])
def test_nor_do_they_when_compiled_and_checkpointed(backend, options, request, device):
    request.getfixturevalue(backend)
    assert_others_unharmed(enn.IMEX(Explosive(), 0.1, True), "rate", device, **options)


@pytest.mark.parametrize("shape", [(9,), (12, 10), (6, 7, 8)])
def test_a_phase_field_with_too_long_a_step_fails_alone(shape):
    step, u = enn.IMEX(enn.CahnHilliard(bc="neumann"), 0.5), noise(3, 1, *shape, amplitude=0.2)
    source = nn.Parameter(torch.zeros(()))
    options = {"source": source, "mobility": 0.25, "dt": torch.tensor([0.5, 1e3, 0.5])}
    with pytest.warns(enn.SampleWarning, match=r"\[1\] of 3.*Lower dt"):
        result = enn.Rollout(step, 40, on_failure="nan")(u, **options)
    assert torch.equal(result[::2], enn.Rollout(step, 40)(u[::2], **options | {"dt": 0.5}))
    result[::2].mean().backward()
    assert source.grad.item() == pytest.approx(20, rel=1e-4)


def test_the_others_draw_the_same_noise():
    layer = enn.Rollout(enn.IMEX(enn.AllenCahn(temperature=1e-4), 0.1), 3, on_failure="nan")
    u = noise(3, 1, 8)
    torch.manual_seed(1)
    expected = layer(u)
    u[1, 0, 2] = torch.inf
    torch.manual_seed(1)
    with pytest.warns(enn.SampleWarning):
        torch.testing.assert_close(layer(u)[::2], expected[::2])


def test_if_all_fail_every_parameter_still_gets_a_gradient():
    step = enn.IMEX(Explosive(), 0.1)
    with pytest.warns(enn.SampleWarning, match=r"\[0, 1\] of 2"):
        result = enn.Rollout(step, 20, on_failure="nan")(noise(2, 1, 4, **F64), rate=1e3)
    result.nansum().backward()
    assert result.isnan().all()
    assert step.pde.diffusivity.grad == 0


def test_what_cannot_be_set_aside_raises():
    layer = enn.Rollout(enn.IMEX(forced(), 0.1), 2, on_failure="nan")
    u, hidden = noise(2, 1, 4, **F64), torch.tensor([0.0, torch.nan]).view(2, 1, 1)
    with pytest.raises(enn.NonFiniteError, match="aside has not helped"):
        layer(u, source=lambda u: hidden * u)
    with pytest.raises(TypeError, match="no coefficient"):
        layer(u, speed=1.0)
    with pytest.raises(ValueError, match="Call the rollout itself"):
        layer.frames(u)
    with pytest.raises(RuntimeError, match="into the batch"):
        torch.func.vmap(layer)(u[None])
