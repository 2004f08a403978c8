import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.utils import counters

import evoxels_nn as enn
from evoxels_nn.backend.compile import costs, patches
from evoxels_nn.backend.kernels import native, toolchain
from tests.helpers import EQUATIONS, LOCAL_EQUATIONS, make_equation, needs, noise, state_for

pytestmark = pytest.mark.versions


def graphs_compiled():
    return counters["stats"]["unique_graphs"]


@pytest.mark.usefixtures("traced_only")
def test_twelve_compiled_layers_of_different_shapes_share_a_process(device):
    before = graphs_compiled()
    for n in range(3, 15):
        pde, u = enn.ReactionDiffusion(), torch.rand(1, 1, n, device=device)
        torch.testing.assert_close(enn.IMEX(pde, 1.0, True)(u), enn.IMEX(pde, 1.0, False)(u))
    assert graphs_compiled() - before == 12


def test_changing_numbers_and_new_layers_do_not_recompile(device):
    def make_step():
        return enn.IMEX(enn.ReactionDiffusion(source=lambda u, t: t), 0.5, compiled=True)

    u = torch.zeros(1, 1, 5, device=device)
    make_step()(u)
    before = graphs_compiled()
    for t in (1.0, 2.5, 7):
        result = make_step()(u, t, dt=t / 10, diffusivity=t)
        torch.testing.assert_close(result, torch.full_like(u, t * t / 10))
    enn.Rollout(make_step(), 4, startup=2)(u, 3.0)
    assert graphs_compiled() == before


def test_compiled_eager_and_checkpointed_gradients_agree(device):
    u, weight = noise(2, 2, 1, 6, 9, amplitude=0.2, device=device, dtype=torch.float64)
    outcomes = []
    for compiled, checkpoint in [(False, False), (False, True), (True, False), (True, True)]:
        leaves = [nn.Parameter(torch.tensor(v, device=device).double()) for v in (1.5, 0.4, 0.3)]
        bc = ((enn.Dirichlet(leaves[1]), "neumann"), "periodic")
        step = enn.IMEX(enn.CahnHilliard(diffusivity=leaves[0], bc=bc), leaves[2], compiled)
        start = u.clone().requires_grad_()
        frames = enn.Rollout(step, 10, every=5, startup=2, checkpoint=checkpoint)(start)
        outcomes.append([frames, *torch.autograd.grad((frames * weight).sum(), [start, *leaves])])
    for outcome in outcomes[1:]:
        torch.testing.assert_close(outcome, outcomes[0])


OTHER_STEPS = [
    *((name, enn.IMEX) for name in EQUATIONS if name != "CahnHilliard"),
    *((name, partial(enn.RungeKutta, order=1)) for name in LOCAL_EQUATIONS),
    *(("GrayScott", stepper) for stepper in (enn.ETDRK, enn.RungeKutta, enn.RKC, enn.Adaptive)),
]


@pytest.mark.parametrize(
    ("name", "stepper"),
    [
        ("CahnHilliard", enn.IMEX),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in OTHER_STEPS),
    ],
)
@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # of a noisy start
def test_compiled_values_and_gradients_match_eager(name, stepper, device):
    pde = make_equation(name, bc=("neumann", "periodic"))
    u, weight = state_for(pde, 2, device=device).requires_grad_(), torch.rand(6, 5, device=device)
    dt = torch.tensor(0.2, device=device, requires_grad=True)
    outcomes = []
    for mode in (True, False):
        result = stepper(pde, 0.2, compiled=mode)(u, 0.3, dt=dt)
        outcomes.append([result, *torch.autograd.grad((weight * result).sum(), [u, dt])])
    torch.testing.assert_close(*outcomes, rtol=1e-3, atol=1e-4)


def test_reused_buffers_never_overwrite_a_frame_that_is_kept():
    pde, u = enn.ReactionDiffusion(), torch.rand(1, 1, 1024, 1024)
    compiled, eager = (enn.IMEX(pde, 1.0, mode) for mode in (True, False))
    kept = [frame.numpy() for frame in enn.Rollout(compiled, 9, every=3).frames(u)]
    for frame in kept:
        u = eager(eager(eager(u)))
        torch.testing.assert_close(torch.from_numpy(frame), u)


@pytest.mark.usefixtures("traced_only")
def test_auto_compiles_only_once_the_work_adds_up(monkeypatch, tmp_path):
    step, u = enn.IMEX(enn.CahnHilliard(), 1.0), noise(1, 1, 5)
    monkeypatch.setattr(costs, "_note", lambda key: tmp_path / "empty" / "note")
    monkeypatch.setattr(costs, "_loaded", False)
    monkeypatch.setattr(costs, "BREAK_EVEN", 150 * costs.eager_work(u))
    before = graphs_compiled()
    enn.Rollout(step, 100)(u)
    assert graphs_compiled() == before
    enn.Rollout(step, 100)(u)
    assert graphs_compiled() == before + 1


def test_less_work_pays_for_code_that_the_cache_holds(monkeypatch, tmp_path):
    def least_work(key):
        shares = torch.linspace(0, 1.01, 102).tolist()
        return next(s for s in shares if costs.covers_compilation(s * costs.BREAK_EVEN, key, False))

    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(costs, "_loaded", False)
    known, unknown = (noise, (1, 8)), (noise, (1, 9))
    empty = least_work(known)
    costs.note_compiled(known)
    same_process = least_work(known)
    monkeypatch.setattr(costs, "_loaded", False)
    assert same_process < least_work(known) < least_work(unknown) < empty


def test_training_over_eight_batch_sizes_compiles_once(device):
    rate = nn.Parameter(torch.tensor(1.0, device=device))
    pde, before = enn.CahnHilliard(diffusivity=rate), graphs_compiled()
    for batch in range(2, 10):
        u, gamma = noise(batch, 1, 7, 19, device=device), 1 + torch.rand(batch, device=device)
        outcomes = []
        for compiled in (True, False):
            result = enn.Rollout(enn.IMEX(pde, 0.5, compiled), 2)(u, gamma=gamma)
            outcomes.append([result, *torch.autograd.grad(result.square().sum(), rate)])
        torch.testing.assert_close(*outcomes, rtol=1e-3, atol=1e-5)
        assert not vars(u)
    assert graphs_compiled() - before == 1


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("portable", [False, True])
@pytest.mark.parametrize("name", ["ETDRK", "RKC", "Tortuosity"])
@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # of random fields
def test_no_layer_compiles_again_for_a_new_batch_size(name, portable, monkeypatch):
    if portable:
        monkeypatch.setattr(native, "library", lambda: None)
    counts = []
    for batch in (3, 2, 5, 6):  # some equal to a side
        u = noise(batch, 1, 5, 6)
        wall = enn.Dirichlet(torch.rand(batch))
        pde = enn.ReactionDiffusion(torch.rand_like(u), bc=(wall, "periodic"))
        arguments = () if name == "Tortuosity" else (pde, 0.5)
        results = [getattr(enn, name)(*arguments, compiled=mode)(u) for mode in (True, False)]
        torch.testing.assert_close(*results)
        counts.append(graphs_compiled())
    assert len(set(counts)) == 1


@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize("shape", [(6, 5), (5, 6), (2, 1)])
@pytest.mark.parametrize("bc", ["periodic", ("periodic", "neumann")])
def test_the_traced_half_spectrum_has_the_gradients_of_the_kernel(shape, bc, monkeypatch):
    u, weight = noise(2, 1, 1, *shape, dtype=torch.float64).requires_grad_()
    rate, outcomes = nn.Parameter(torch.tensor(0.7).double()), []
    for compiled in (False, True):
        result = enn.IMEX(enn.ReactionDiffusion(rate, bc=bc), 1.0, compiled)(u)
        outcomes.append([result, *torch.autograd.grad(result, [u, rate], weight)])
        monkeypatch.setattr(native, "library", lambda: None)
    torch.testing.assert_close(*outcomes)


@pytest.mark.usefixtures("fresh_policy")
def test_without_a_compiler_auto_warns_once_and_true_raises(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(costs, "BREAK_EVEN", 0)
    monkeypatch.setattr(toolchain, "complaints", [])
    pde, u = enn.CahnHilliard(), noise(1, 1, 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [enn.IMEX(pde, 1.0)(u) for _ in range(2)]
    assert [str(w.message)[:15] for w in caught] == ["No C++ compiler"]
    assert torch.equal(results[1], enn.IMEX(pde, 1.0, compiled=False)(u))
    with pytest.raises(RuntimeError, match="compiled=False"):
        enn.IMEX(pde, 1.0, compiled=True)(u)


@pytest.mark.usefixtures("fresh_policy")
def test_an_untraceable_law_fails_loudly_or_falls_back(monkeypatch):
    monkeypatch.setattr(costs, "BREAK_EVEN", 0)
    pde = enn.ReactionDiffusion(source=lambda u, t: 1.0 if u.sum() > 0 else 0.0)
    u = torch.ones(1, 1, 4)
    with pytest.raises(torch._dynamo.exc.TorchDynamoException):
        enn.IMEX(pde, 1.0, compiled=True)(u)
    with pytest.warns(UserWarning, match="Running eagerly"):
        torch.testing.assert_close(enn.IMEX(pde, 1.0)(u), 2 * u)


@needs(patches.DONATED_BUFFERS)
def test_a_compiled_graph_can_be_kept_for_a_second_backward_pass(device):
    diffusivity = nn.Parameter(torch.tensor(1.0, device=device))
    step = enn.IMEX(enn.CahnHilliard(diffusivity=diffusivity), 1.0, compiled=True)
    u = noise(1, 1, 6, 7, device=device)
    (expected,) = torch.autograd.grad(step(u).square().sum(), diffusivity)
    loss = step(u).square().sum()
    for _ in range(2):
        (gradient,) = torch.autograd.grad(loss, diffusivity, retain_graph=True)
        torch.testing.assert_close(gradient, expected)
