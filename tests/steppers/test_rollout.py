import warnings

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import evoxels_nn as enn
from evoxels_nn.steppers import checkpointing
from tests.helpers import noise, rms


def test_every_and_frames_give_the_states_of_a_plain_loop(device):
    step = enn.IMEX(enn.ReactionDiffusion(source=lambda u, t: torch.cos(t)), 0.25)
    states = [torch.rand(2, 1, 6, device=device)]
    for index in range(6):
        states.append(step(states[-1], 1 + 0.25 * index, diffusivity=2.0))
    layer, expected = enn.Rollout(step, 6, every=2), torch.stack(states[2::2], 1)
    torch.testing.assert_close(layer(states[0], 1.0, diffusivity=2.0), expected)
    frames = layer.frames(states[0], 1.0, diffusivity=2.0)
    torch.testing.assert_close(torch.stack(list(frames), 1), expected)
    torch.testing.assert_close(enn.Rollout(step, 6)(states[0], 1.0, diffusivity=2.0), states[-1])


class Recorder(nn.Module):
    dt = 8.0

    def __init__(self):
        super().__init__()
        self.calls = []

    def forward(self, u, t=0.0, dt=dt, gain=1.0):
        self.calls.append((float(t), float(dt)))
        return gain * u


def test_startup_grades_the_first_step_of_any_module():
    step = Recorder()
    result = enn.Rollout(step, 2, startup=3)(torch.ones(1, 1, 1), 10.0, gain=2.0)
    assert step.calls == [(10, 1), (11, 1), (12, 2), (14, 4), (18, 8)]
    assert result.item() == 32


def test_a_plain_network_and_a_hooked_stepper_roll_out():
    network, u = nn.Conv1d(1, 1, 3, padding=1), torch.rand(1, 1, 5)
    torch.testing.assert_close(enn.Rollout(network, 2)(u), network(network(u)))
    step = enn.IMEX(enn.ReactionDiffusion(), 1.0)
    step.register_forward_hook(lambda module, inputs, output: output + 1)
    assert enn.Rollout(step, 3)(0 * u).mean() == pytest.approx(3)


def test_checkpointing_saves_far_less():
    def saved_bytes(checkpoint):
        sizes = []
        layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0, False), 64, checkpoint=checkpoint)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.nbytes), id):
            layer(noise(1, 1, 16, 16).requires_grad_())
        return sum(sizes)

    assert saved_bytes(True) <= 11 * 1024 < saved_bytes(False) / 50


def test_a_parameter_hidden_in_a_closure_is_checkpointed_too():
    rate, outcomes = nn.Parameter(torch.tensor(0.5)), []
    step, u = enn.IMEX(enn.ReactionDiffusion(source=lambda u, t: -rate * u), 0.1), noise(1, 1, 16)
    for checkpoint in (True, False):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, s=saved: s.append(x) or x, lambda x: x
        ):
            loss = enn.Rollout(step, 64, checkpoint=checkpoint)(u).sum()
        outcomes.append((len(saved), torch.autograd.grad(loss, rate)))
    assert outcomes[0][0] < outcomes[1][0] / 4
    torch.testing.assert_close(outcomes[0][1], outcomes[1][1])


class Sine(nn.Module):
    """Saves exactly its input, and counts its calls."""

    calls = 0

    def forward(self, u):
        self.calls += 1
        return u.sin()


@pytest.mark.parametrize(
    ("checkpoint", "room", "repeated"),
    [("auto", 0, 100), ("auto", 35, 72), ("auto", 500, 9), (True, 500, 100)],
)
def test_auto_spares_the_last_steps_that_fit_its_budget(
    checkpoint, room, repeated, monkeypatch, device
):
    u = torch.rand(1, 1, 32, device=device, requires_grad=True)
    monkeypatch.setattr(checkpointing, "CHECKPOINT_ABOVE_BYTES", 0)
    monkeypatch.setattr(checkpointing, "STORED_BYTES", room * u.nbytes)
    layers = [enn.Rollout(Sine(), 100, checkpoint=mode) for mode in (checkpoint, False)]
    torch.testing.assert_close(*(torch.autograd.grad(layer(u).sum(), u) for layer in layers))
    assert [layer.step.calls for layer in layers] == [100 + repeated, 100]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_frames_can_go_on_without_gradients(mode):
    layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 8, every=4, checkpoint=True)
    u = noise(1, 1, 8).requires_grad_()
    frames = layer.frames(u)
    next(frames)
    with mode():
        last = next(frames)
    torch.testing.assert_close(last, layer(u)[:, -1])


def test_a_checkpointed_rollout_fits_inside_another_checkpoint(monkeypatch):
    monkeypatch.setattr(checkpointing, "CHECKPOINT_ABOVE_BYTES", 0)
    u = noise(1, 1, 8).requires_grad_()
    gradients = []
    for inner, outer in (("auto", True), (False, False)):
        step = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 9, checkpoint=inner)
        result = enn.Rollout(step, 4, checkpoint=outer)(u)
        gradients.append(torch.autograd.grad(result.square().sum(), u))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(("check", "reads"), [(True, 1), (False, 0)])
def test_check_reads_from_the_device_once(check, reads):
    seen = []

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(str(function))
            return function(*args, **(kwargs or {}))

    layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0, False), 20, every=5, check=check)
    with Spy():
        layer(noise(1, 1, 8))
    assert sum("report" in name or "_local_scalar" in name for name in seen) == reads


def test_a_blow_up_raises_and_names_the_remedy():
    layer = enn.Rollout(enn.IMEX(enn.ReactionDiffusion(source=lambda u, t: u**3), 1.0), 20)
    with pytest.raises(enn.NonFiniteError, match=r"Lower dt \(now 1\)"):
        layer(torch.ones(1, 1, 4))
    with pytest.raises(enn.NonFiniteError, match="input holds NaN"):
        layer(torch.full((1, 1, 4), torch.nan))


def test_a_sharp_image_needs_startup_and_says_so():
    u = enn.datasets.load("sofc_anode", crop=[(0, 32)] * 3).tensor(phase=0)
    pde = enn.CahnHilliard()
    converged = enn.Rollout(enn.ETDRK(pde, 0.1, compiled=False), 500, startup=10)(u)
    assert rms(enn.Rollout(enn.IMEX(pde, 1.0), 50, startup=6)(u) - converged) < 0.02
    with pytest.warns(enn.StepSizeWarning, match="dt.*startup") as caught:
        frames = list(enn.Rollout(enn.IMEX(pde, 1.0), 50, every=10).frames(u))
    assert len(caught) == 1
    assert rms(frames[-1] - converged) > 0.2


def test_the_step_stays_stable_as_a_learned_diffusivity_grows():
    pde = enn.CahnHilliard(diffusivity=nn.Parameter(torch.tensor(1.0)))
    layer, u = enn.Rollout(enn.IMEX(pde, 1.0, False), 100, every=1), noise(1, 1, 32, 32, 32)
    with torch.no_grad():
        pde.diffusivity.mul_(10)
        assert (layer(u) - 0.5).abs().max() <= 0.55
        pde.diffusivity.mul_(10)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frames = layer(u)
    assert frames.isfinite().all()
    assert bool(caught) == bool((frames - 0.5).abs().max() > 0.55)


def test_progress_counts_the_steps(capsys):
    enn.Rollout(enn.IMEX(enn.ReactionDiffusion(), 1.0), 7, progress=True)(torch.rand(1, 1, 4))
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize("changed", range(4), ids=["coefficient", "law", "wall", "dt"])
def test_a_checkpoint_refuses_what_was_changed_before_the_backward_pass(changed):
    diffusivity, wall, dt = (nn.Parameter(torch.tensor(0.5)) for _ in range(3))
    well = enn.laws.DoubleWell()
    pde = enn.CahnHilliard(diffusivity=diffusivity, free_energy=well, bc=enn.Dirichlet(wall))
    loss = enn.Rollout(enn.IMEX(pde, dt), 4, checkpoint=True)(noise(1, 1, 8)).square().sum()
    with torch.no_grad():
        (diffusivity, well.height, wall, dt)[changed].mul_(1.1)
    with pytest.raises(RuntimeError, match="changed in place"):
        loss.backward()
