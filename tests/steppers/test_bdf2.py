"""`Adaptive(method="bdf2")`, against closed forms and against schemes of higher order."""

import math
import warnings
from functools import partial

import pytest
import torch
from torch import nn

import evoxels_nn as enn
from evoxels_nn.backend.compile import compilation
from evoxels_nn.steppers.bdf2.control import Controller
from recipes import long_runs
from tests.helpers import noise, radius_from_centre, rms, tracing_only

F64 = {"dtype": torch.float64}
bdf2 = partial(enn.Adaptive, method="bdf2")


@pytest.fixture
def attempts(monkeypatch):
    """The lengths of the steps that are tried."""
    lengths, judge = [], Controller.judge

    def watched(self, length, *others):
        lengths.append(length)
        return judge(self, length, *others)

    monkeypatch.setattr(Controller, "judge", watched)
    return lengths


def scan(shape=(24, 20)):
    return enn.synthetic.gaussian_field(shape, 0.45, 3.0, seed=1).tensor()


@pytest.mark.parametrize("kind", long_runs.KINDS)
@pytest.mark.parametrize(("start", "bc"), [("noise", "periodic"), ("scan", "neumann")])
def test_the_error_falls_with_the_tolerance(kind, start, bc):
    image = scan() if start == "scan" else enn.synthetic.noise((24, 20), amplitude=0.3).tensor()
    case = long_runs.problem(kind, image, bc, steps=100)
    exact = long_runs.reference(case)
    with warnings.catch_warnings(action="ignore"):  # so loose a tolerance may overshoot
        loose = long_runs.bdf2(case, 1e-3)(case.start)
    results = [loose, *[long_runs.bdf2(case, rtol)(case.start) for rtol in (1e-4, 1e-5)]]
    errors = [rms(result - exact) for result in results]
    assert errors[0] > errors[1] > 2 * errors[2]
    assert errors[1] < 0.02
    if case.pde.conserves_mass:
        assert abs(results[1].double().mean() - image.double().mean()) < 1e-6


def test_no_random_run_blows_up():
    rows = long_runs.main(["--runs", "10", "--steps", "150"])
    assert not any(row["has blown up"] or row["has warned"] for row in rows)
    assert max(row["mass gained"] for row in rows) < 1e-6


def test_a_wave_decays_at_its_rate_between_fixed_walls(device):
    x = (torch.arange(32, device=device) + 0.5) / 32
    wave = torch.sin(math.pi * x)[None, None]
    rate = (2 * math.sin(math.pi / 64)) ** 2
    result = bdf2(enn.ReactionDiffusion(bc=enn.Dirichlet(1.0)), 1 / rate)(1 + wave)
    assert rms(result - 1 - wave / math.e) < 2e-3


def test_mass_is_kept_between_dirichlet_walls():
    u = noise(1, 1, 16, 12, **F64)
    result = bdf2(enn.CahnHilliard(bc=enn.Dirichlet(0.9)), 200.0)(u)
    assert result.std() > 0.2
    assert result.mean().item() == pytest.approx(u.mean().item(), abs=1e-12)


def test_coarsening_takes_a_small_share_of_the_steps_of_imex(attempts):
    bdf2(enn.CahnHilliard(), 1e4)(enn.synthetic.noise((32, 32)).tensor())
    assert len(attempts) < 1000


def test_a_steady_state_is_left_behind_in_ever_longer_steps(attempts):
    u = 1000 + scan()
    result = bdf2(enn.ReactionDiffusion(), 1e9)(u)
    assert (result - u.mean()).abs().max() < 5e-3
    assert len(attempts) < 500


def test_a_slow_region_beside_a_fast_one_does_not_lag():
    """The local error is tiny here. Without a limit on the lag, the result is 20% off."""
    x = torch.arange(128.0)[None, None]
    pde = enn.ReactionDiffusion(torch.where(x < 64, 1.0, 0.01), bc="neumann")
    u = torch.where(x < 64, 1.0, 0.05 + 0.05 * torch.sin(x / 3))
    exact = enn.Rollout(enn.RKC(pde, 10.0), 100, startup=8)(u.double())
    assert rms(bdf2(pde, 1000.0)(u) - exact) < 0.01 * rms(u - exact)


def test_an_empty_volume_does_not_loosen_the_control_of_a_drop():
    def area(side):
        drop = (radius_from_centre(side, 2) < 8).float()
        return bdf2(enn.AllenCahn(), 15.0)(drop).sum().item()

    assert area(200) == pytest.approx(area(32), rel=0.005)


def test_faint_noise_above_atol_grows_on_time():
    u, pde = enn.synthetic.noise((24, 24), amplitude=1e-3).tensor(), enn.CahnHilliard()
    exact = enn.Rollout(enn.ETDRK(pde, 0.5, order=4), 200, startup=8)(u.double())
    assert exact.std() > 0.1
    assert rms(bdf2(pde, 100.0, atol=1e-8)(u) - exact) < 0.04 * exact.std()


def test_each_sample_takes_its_own_steps(device):
    u = noise(3, 1, 16, 12, **F64, device=device)
    given = {"diffusivity": u.new_tensor([0.1, 1.0, 5.0]), "dt": u.new_tensor([30.0, 5.0, 20.0])}
    layer = enn.Rollout(bdf2(enn.CahnHilliard(), 1.0), 3, every=1)
    together = layer(u, **given)
    for n in range(3):
        alone = layer(u[n : n + 1], **{name: x[n : n + 1] for name, x in given.items()})
        torch.testing.assert_close(together[n : n + 1], alone, rtol=0, atol=1e-10)


def test_a_rollout_carries_the_history_across_its_frames(attempts):
    u, pde = enn.synthetic.noise((24, 24)).tensor(), enn.CahnHilliard()
    whole, in_one = bdf2(pde, 2000.0)(u), len(attempts)
    frames = enn.Rollout(bdf2(pde, 100.0), 20, every=1)(u)
    assert len(attempts) - in_one < in_one + 40
    assert rms(frames[:, -1] - whole) < 0.01
    assert torch.equal(frames[:, -1], enn.Rollout(bdf2(pde, 100.0), 20)(u))
    streamed = [frame.add_(1) - 1 for frame in enn.Rollout(bdf2(pde, 100.0), 20, 10).frames(u)]
    torch.testing.assert_close(streamed[-1], frames[:, -1])


@pytest.mark.parametrize("start", [0.0, 1e6])
def test_it_stops_at_the_times_of_a_table(start):
    pulse = enn.Schedule([start, start + 600, start + 600.5], [0.0, 2.0, 0.0], "previous")
    heated = bdf2(enn.ReactionDiffusion(source=pulse), 1000.0)
    result = heated(torch.zeros(2, 1, 4), torch.tensor([start, start + 700], **F64))
    assert result.mean((1, 2)).tolist() == pytest.approx([1.0, 0.0], abs=2e-3)


def test_a_function_of_time_is_looked_at_often_enough():
    pulse = enn.Schedule(lambda t: torch.exp(-(((t - 700) / 8) ** 2)))
    result = bdf2(enn.ReactionDiffusion(source=pulse), 1000.0)(torch.zeros(1, 1, 4))
    assert result.mean().item() == pytest.approx(8 * math.sqrt(math.pi), rel=0.01)


class TestGradients:
    @pytest.mark.parametrize("mobility", [None, 0.25])
    def test_that_by_the_diffusivity_is_within_a_percent(self, mobility):
        """D only scales the time, so D·dE/dD = t·dE/dt, which a fine run gives."""
        pde, u = enn.CahnHilliard(mobility=mobility), scan((32, 32))
        diffusivity = torch.tensor(1.0, requires_grad=True)
        energy = pde.energy(bdf2(pde, 200.0)(u, diffusivity=diffusivity))
        around = enn.Rollout(enn.ETDRK(pde, 0.25, order=4), 801, 1, startup=12)(u.double())
        slope = (pde.energy(around[:, 800]) - pde.energy(around[:, 798])).item() / 0.5
        assert torch.autograd.grad(energy, diffusivity)[0] == pytest.approx(200 * slope, rel=0.01)

    def test_they_match_finite_differences_in_both_modes(self, device):
        source = enn.Schedule([0.0, 4.0], [0.0, 0.02])
        pde = enn.CahnHilliard(source=source, bc="neumann")
        layer = enn.Rollout(bdf2(pde, 1.0, rtol=1e-2), 2, 1)
        u = noise(2, 1, 5, 4, amplitude=0.2, **F64, device=device)
        numbers = [u.new_tensor(x).requires_grad_() for x in ([0.7, 1.2], 0.93, 0.21)]

        def run(u, gamma, dt, t):
            return layer.to(device)(u, t, gamma=gamma, dt=dt)

        inputs = [u.requires_grad_(), *numbers]
        assert torch.autograd.gradcheck(
            run, inputs, eps=1e-8, fast_mode=True, check_forward_ad=True
        )

    def test_those_by_the_times_see_a_jump_stay_in_place(self):
        supply = enn.Schedule([0.0, 3.0], [1.0, 5.0], "previous")
        times = [torch.tensor(x, **F64, requires_grad=True) for x in (1.0, 4.0)]
        step = bdf2(enn.ReactionDiffusion(source=supply), 1.0)
        result = step(torch.zeros(1, 1, 3, **F64), times[0], dt=times[1]).mean()
        assert torch.autograd.grad(result, times) == pytest.approx((4.0, 5.0), rel=0.01)

    def test_checkpoints_change_neither_them_nor_the_result(self):
        u, found = noise(2, 1, 12, 10), []
        for checkpoint in (False, True):
            pde = enn.CahnHilliard(diffusivity=nn.Parameter(torch.tensor(1.0)))
            layer = enn.Rollout(bdf2(pde, 100.0), 3, every=1, checkpoint=checkpoint)
            saved = []
            with torch.autograd.graph.saved_tensors_hooks(partial(_kept, saved), lambda x: x):
                frames = layer(u)
            frames.square().sum().backward()
            found.append((frames, pde.diffusivity.grad, sum(saved)))
        (frames, gradient, stored), (again, by_replay, checkpointed) = found
        torch.testing.assert_close((frames, gradient), (again, by_replay))
        assert checkpointed < stored / 20
        with torch.no_grad():
            torch.testing.assert_close(layer(u), frames, rtol=0, atol=1e-4)

    def test_a_parameter_in_a_closure_gets_its_own(self):
        rate = torch.tensor(0.5, requires_grad=True)
        pde = enn.ReactionDiffusion(source=lambda u: -rate * u)
        enn.Rollout(bdf2(pde, 1.0), 2, checkpoint=True)(torch.ones(1, 1, 4)).mean().backward()
        assert rate.grad.item() == pytest.approx(-2 / math.e, rel=0.01)

    def test_torch_func_gives_the_same(self):
        u, step = noise(1, 1, 12, **F64), bdf2(enn.CahnHilliard(), 20.0)

        def loss(diffusivity):
            return step(u, diffusivity=diffusivity).square().sum()

        one = torch.ones((), **F64)
        expected = torch.autograd.functional.jacobian(loss, one)
        for transform in (torch.func.grad, torch.func.jacfwd):
            torch.testing.assert_close(transform(loss)(one), expected)


def _kept(sizes, tensor):
    sizes.append(tensor.numel())
    return tensor


def test_one_graph_serves_every_step_size(monkeypatch):
    u, pde = noise(2, 1, 9, 7), enn.CahnHilliard()
    graphs = []

    def counting(graph, inputs):
        graphs.append(graph)
        return tracing_only(graph, inputs)

    monkeypatch.setattr(compilation, "inductor", counting)
    results = [bdf2(pde, dt, compiled=True)(u) for dt in (20.0, 3.0)]
    assert len(graphs) == 1
    torch.testing.assert_close(results[0], bdf2(pde, 20.0)(u), rtol=0, atol=1e-4)


@pytest.mark.compiles
def test_compiled_results_and_gradients_are_the_eager_ones(device):
    u, found = noise(2, 1, 12, 16, device=device), []
    for compiled in (False, True):
        diffusivity = torch.tensor([1.0, 2.0], device=device, requires_grad=True)
        result = bdf2(enn.CahnHilliard(), 30.0, compiled=compiled)(u, diffusivity=diffusivity)
        found.append((result, *torch.autograd.grad(result.square().sum(), diffusivity)))
    torch.testing.assert_close(*found, rtol=1e-2, atol=1e-3)


HOLED = (torch.arange(8) > 1).float().view(1, 1, 8)


@pytest.mark.parametrize(
    ("pde", "error", "cause"),
    [
        (enn.CahnHilliard(mask=HOLED), ValueError, "in a mask"),
        (enn.SmoothedBoundary(HOLED), ValueError, "in a mask"),
        (enn.Intercalation(HOLED, 0.001), ValueError, "in a mask"),
        (enn.AllenCahn(temperature=0.01), ValueError, "thermal noise"),
        (enn.ReactionDiffusion(source=lambda u: torch.randn_like(u)), ValueError, "random"),
        (enn.ReactionDiffusion(source=lambda u: 9 * u * u), enn.ConvergenceError, "t=0.2.*blows"),
        (enn.ReactionDiffusion(source=lambda u: (-u).log()), enn.NonFiniteError, "right-hand"),
    ],
)
def test_what_it_cannot_solve_is_refused_by_name(pde, error, cause):
    with pytest.raises(error, match=cause):
        bdf2(pde, 1.0, rtol=1e-3)(torch.full((1, 1, 8), 0.5))


def test_bad_calls_name_their_cause():
    step, u = bdf2(enn.CahnHilliard(), 100.0, max_steps=20), noise(2, 1, 16)
    with pytest.raises(enn.ConvergenceError, match="max_steps=20"):
        step(u)
    with pytest.raises(enn.NonFiniteError, match="input"):
        step(u * math.nan)
    with pytest.raises(ValueError, match="dt must be positive"):
        step(u, dt=torch.tensor([0.01, -1.0]))
    with pytest.raises(RuntimeError, match="vmap cannot follow"):
        torch.func.vmap(step)(u[None])
    with pytest.warns(enn.AccuracyWarning, match="diffusivity is a mask"):
        bdf2(enn.ReactionDiffusion(HOLED), 1.0)(u[..., :8])
    assert step(u[:0]).shape == (0, 1, 16)
    assert step(u.to("meta")).shape == u.shape
