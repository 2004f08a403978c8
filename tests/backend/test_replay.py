"""Steps that call their graph directly give what eager steps give."""

from functools import partial

import pytest
import torch
from torch import nn

import evoxels_nn as enn
from evoxels_nn.backend import hooks
from evoxels_nn.backend.compile import patches, shortcut
from evoxels_nn.backend.compile.graph_calls import Call
from evoxels_nn.steppers import checkpointing
from tests.helpers import noise

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("traced_only")]


@pytest.fixture
def replayed(monkeypatch):
    """The steps that were not called in the ordinary way."""
    steps, original = [], Call.repeat

    def noting(call, u, times, these, watch):
        steps.extend(these)
        return original(call, u, times, these, watch)

    monkeypatch.setattr(Call, "repeat", noting)
    return steps


def driven(phi, t):
    return 0.01 * torch.sin(t) * phi


def outcome(compiled, device, batch=2, steps=9, **options):
    """The frames, and their gradients by the state, the time, dt and a field."""
    torch.manual_seed(0)
    u, field = (noise(batch, 1, 8, 6).to(device, torch.float64) for _ in range(2))
    inputs = [
        x.requires_grad_()
        for x in (u, u.new_tensor(0.3), 0.4 + u.new_ones(batch).cumsum(0) / 9, field)
    ]
    layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(source=driven), 1.0, compiled), steps, **options)
    frames = layer(u, inputs[1], dt=inputs[2], diffusivity=field)
    loss = (frames * torch.rand_like(frames)).sum()
    can_repeat = patches.DONATED_BUFFERS.is_active
    first = torch.autograd.grad(loss, inputs, retain_graph=can_repeat)
    if can_repeat:
        torch.testing.assert_close(torch.autograd.grad(loss, inputs), first)
    return frames, *first


def test_all_gradients_are_those_of_eager_steps(replayed, device, monkeypatch):
    monkeypatch.setattr(checkpointing, "_NESTED_ABOVE", 10)
    nested = {"checkpoint": True, "steps": 21, "every": 7}
    for options in ({}, {"every": 3}, {"checkpoint": True}, nested, {"batch": 3}):
        replayed.clear()
        torch.testing.assert_close(
            outcome(True, device, **options), outcome(False, device, **options)
        )
        assert set(replayed) >= set(range(4, 9))


@pytest.mark.parametrize("fault", ["no halves", "another order"])
def test_a_torch_whose_passes_differ_gives_the_same_gradients(fault, monkeypatch):
    halves_of = hooks.halves_of

    class Reordered:
        def __init__(self, result):
            self.real = halves_of(result)
            self.compiled_fw = self.real.compiled_fw

        def compiled_bw(self, inputs):
            return self.real.compiled_bw(inputs)[::-1]

    monkeypatch.setattr(hooks, "halves_of", Reordered if fault != "no halves" else lambda _: None)
    torch.testing.assert_close(outcome(True, "cpu", 1), outcome(False, "cpu", 1))


def test_a_change_between_two_frames_is_seen(replayed):
    def run(compiled):
        strength = {"now": 0.0}
        pde = enn.ReactionDiffusion(source=lambda u: strength["now"] * u)
        for frame in enn.Rollout(enn.IMEX(pde, 0.1, compiled), 8, every=4).frames(u):
            strength["now"] = 1.0
            yield frame

    u = noise(1, 1, 6, 6)
    torch.testing.assert_close(list(run(True)), list(run(False)))
    assert replayed == [2, 3, 6, 7]


@pytest.mark.parametrize("stepper", [enn.RKC, partial(enn.Adaptive, method="bdf2")])
def test_stages_take_a_shortcut_that_sees_a_change_between_two_frames(stepper, monkeypatch):
    followed, follow = [], shortcut._Route.follow

    def noting(route, tensors):
        followed.append(route)
        return follow(route, tensors)

    def run(compiled):
        strength = {"now": 0.1}
        pde = enn.ReactionDiffusion(source=lambda u: -strength["now"] * u)
        for frame in enn.Rollout(stepper(pde, 0.5, compiled=compiled), 8, 4, 4).frames(u):
            strength["now"] = 0.5
            yield frame

    monkeypatch.setattr(shortcut._Route, "follow", noting)
    u = noise(2, 1, 6, 6, dtype=torch.float64)
    torch.testing.assert_close(list(run(True)), list(run(False)))
    assert len(followed) > 10


def test_a_law_that_counts_its_calls_is_called_each_time(replayed):
    class Counting(nn.Module):
        calls = 0

        def forward(self, u):
            self.calls += 1
            return 0 * u

    law = Counting()
    layer = enn.Rollout(enn.IMEX(enn.ReactionDiffusion(source=law), 0.1, True), 4, check=False)
    layer(noise(1, 1, 4))
    assert (law.calls, replayed) == (4, [])


def test_buffers_and_random_numbers_move_on_at_every_step():
    def run(compiled):
        torch.manual_seed(0)
        law = nn.Sequential(nn.BatchNorm1d(1), nn.Dropout(0.5))
        layer = enn.Rollout(
            enn.IMEX(enn.ReactionDiffusion(source=law), 0.1, compiled), 6, checkpoint=True
        )
        layer(noise(2, 1, 8)).square().sum().backward()
        return law.state_dict(), law[0].weight.grad

    torch.testing.assert_close(run(True), run(False))


def test_the_check_sees_replayed_steps(replayed):
    pde = enn.ReactionDiffusion(source=lambda u, t: u / (t < 5.5))
    with pytest.raises(enn.NonFiniteError):
        enn.Rollout(enn.IMEX(pde, 1.0, True), 10)(noise(1, 1, 4))
    assert 6 in replayed
