"""A checkpoint's second pass meets what its first one did. The reference is `checkpoint=False`."""

import random
import types
import weakref

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

import evoxels_nn as enn
from evoxels_nn.networks import NeuralStep
from evoxels_nn.steppers import checkpointing
from tests.helpers import noise

pytestmark = pytest.mark.versions

STRENGTH = 0.0


def both_ways(run):
    outcomes = []
    for checkpoint in (True, False):
        torch.manual_seed(0)
        outcomes.append(run(checkpoint, noise(2, 1, 6, 6).double().requires_grad_()))
    torch.testing.assert_close(*outcomes, rtol=1e-10, atol=0)


def rollout(checkpoint, **coefficients):
    return enn.Rollout(enn.IMEX(enn.ReactionDiffusion(**coefficients), 0.1), 9, None, 0, checkpoint)


class Model(nn.Module):
    """Its law closes over the model, so no attribute of the rollout leads to the weights."""

    def __init__(self, checkpoint):
        super().__init__()
        self.network = nn.Conv2d(1, 1, 1).double()
        self.layer = rollout(checkpoint, source=lambda u, t: self.network(u).sin())

    def forward(self, u):
        return self.layer(u)


@pytest.mark.parametrize(
    "build",
    [
        Model,
        lambda c: rollout(c, diffusivity=enn.laws.Positive(enn.laws.Legendre([-2.0, 0.0]))),
        lambda c: enn.Rollout(NeuralStep(nn.Conv2d(1, 1, 1), 1.0, scale=0.1), 9, checkpoint=c),
    ],
)
def test_weights_that_functional_call_swapped(build):
    def run(checkpoint, u):
        model = build(checkpoint).double()
        weights = {name: (p.detach() + 1).requires_grad_() for name, p in model.named_parameters()}
        loss = func.functional_call(model, weights, (u,)).square().sum()
        return torch.autograd.grad(loss, [u, *weights.values()])

    both_ways(run)


def test_variables_that_have_moved_on(monkeypatch):
    def run(checkpoint, u):
        options, table, loss = types.SimpleNamespace(), {}, 0
        for rate in (0.5, 1.0):
            options.rate = table["rate"] = rate
            monkeypatch.setitem(globals(), "STRENGTH", rate)

            def source(u, t):
                return -rate * options.rate * table["rate"] * STRENGTH * u**2  # noqa: B023

            loss = loss + rollout(checkpoint, source=source)(u).sum()
        gradient = torch.autograd.grad(loss, u)
        assert (rate, options.rate, table["rate"], STRENGTH) == (1, 1, 1, 1)
        return gradient

    both_ways(run)


@pytest.mark.parametrize("kind", ["torch", "numpy", "numpy's own", "python"])
def test_a_users_generator_is_rewound_and_then_goes_on(kind):
    def run(checkpoint, u):
        own = torch.Generator().manual_seed(3)
        np.random.seed(3)
        draw = {
            "torch": lambda: torch.rand((), generator=own).item(),
            "numpy": np.random.default_rng(3).random,
            "numpy's own": lambda: np.random.rand(),
            "python": random.Random(3).random,
        }[kind]
        loss = rollout(checkpoint, source=lambda u, t: -draw() * u**2)(u).sum()
        return torch.autograd.grad(loss, u), draw()

    both_ways(run)


def test_statistics_are_updated_once_and_the_mode_is_that_of_the_first_pass():
    def run(checkpoint, u):
        convolution = nn.utils.parametrizations.spectral_norm(nn.Conv2d(1, 2, 3, padding=1))
        network = nn.Sequential(convolution, nn.BatchNorm2d(2), nn.Dropout(), nn.Conv2d(2, 1, 1))
        layer = enn.Rollout(NeuralStep(network.double(), 1.0, scale=0.1), 9, checkpoint=checkpoint)
        loss = layer(u).square().sum()
        layer.eval()
        return torch.autograd.grad(loss, u), network.state_dict()

    both_ways(run)


def test_what_cannot_be_brought_back_is_refused():
    rates = iter(range(1000))
    layer = rollout(True, source=lambda u, t: -0.01 * next(rates) * u**2)
    with pytest.raises(RuntimeError, match=r"another result.*checkpoint=False"):
        layer(noise(1, 1, 8).requires_grad_()).sum().backward()


def test_a_network_as_free_energy_keeps_the_bound_on_memory():
    network, alive = nn.Conv1d(1, 1, 3, padding=1), weakref.WeakSet()

    def energy(u):
        hidden = network(u).tanh()
        alive.add(hidden.untyped_storage())
        return 0.1 * hidden**2

    counts = []
    for checkpoint in (True, False):
        step = enn.IMEX(enn.CahnHilliard(free_energy=energy), 0.1)
        result = enn.Rollout(step, 16, checkpoint=checkpoint)(noise(1, 1, 8).requires_grad_())
        counts.append(len(alive))
        del result
    assert counts == [0, 16]


@pytest.mark.parametrize("checkpoint", [True, "auto"])
def test_under_a_transform_a_rollout_says_that_it_stores_every_step(checkpoint, monkeypatch):
    monkeypatch.setattr(checkpointing, "CHECKPOINT_ABOVE_BYTES", 0)
    layer, u = rollout(checkpoint), noise(2, 1, 6)
    expected = torch.autograd.functional.vjp(layer, u, u)[1]
    with pytest.warns(RuntimeWarning, match="stores all 9 steps.*GB.*backward"):
        torch.testing.assert_close(func.vjp(layer, u)[1](u)[0], expected)
    with pytest.warns(RuntimeWarning, match="stores all"), forward_ad.dual_level():
        layer(forward_ad.make_dual(u.clone().requires_grad_(), u))


@pytest.mark.filterwarnings("error:A rollout cannot")
def test_a_transform_that_stores_nothing_is_quiet():
    layer, u = rollout(True), noise(2, 1, 6)
    torch.testing.assert_close(func.jvp(layer, (u,), (u,))[1], func.vmap(layer)(u[None])[0])
