"""Every step runs at the right time, however it is wrapped and however late it is."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import evoxels_nn as enn
from tests.helpers import EQUATIONS, LOCAL_EQUATIONS, make_equation, noise, state_for

pytestmark = pytest.mark.usefixtures("eager")
ZERO = torch.zeros(1, 1, 4)
STEPPERS = [enn.IMEX, enn.ETDRK, enn.RKC, enn.RungeKutta]


def heated(source):
    return enn.ReactionDiffusion(1e-3, source=source)


def pulse(begin, end):
    return enn.Schedule([begin - 1, begin, end], [0.0, 1.0, 0.0], "previous")


@given(
    st.sampled_from(STEPPERS),
    st.lists(st.integers(1, 3), min_size=2, max_size=3),
    st.floats(-5, 5),
    st.booleans(),
)
def test_nesting_or_splitting_a_rollout_changes_nothing(stepper, counts, start, passes_dt):
    diffusivity = enn.Schedule([-5, 0, 9], [0.2, 1.0, 0.5])
    pde = enn.ReactionDiffusion(diffusivity, lambda u, t: torch.sin(t) - u)
    u, total = noise(2, 1, 5, dtype=torch.float64), math.prod(counts)
    step, keywords = stepper(pde, 0.3 if passes_dt else 0.1), {"dt": 0.1} if passes_dt else {}
    whole, nested = enn.Rollout(step, total + 2)(u, start, **keywords), step
    for count in counts:
        nested = enn.Rollout(nested, count)
    first_part = nested(u, start, **keywords)
    split = enn.Rollout(step, 2)(first_part, start + 0.1 * total, **keywords)
    torch.testing.assert_close(split, whole, rtol=1e-12, atol=0)


@pytest.mark.parametrize("keywords", [{}, {"dt": 0.5}])
def test_a_hybrid_runs_its_solver_at_the_right_time(keywords, device):
    step = enn.IMEX(heated(lambda u, t: t + 0 * u), 1.0)
    silent = nn.Conv1d(2 + len(keywords), 1, 1).requires_grad_(False)
    nn.init.zeros_(silent.weight), nn.init.zeros_(silent.bias)
    hybrid = enn.networks.HybridStep(enn.Rollout(step, 4), silent, list(keywords)).to(device)
    found = enn.Rollout(hybrid, 2)(ZERO.to(device), **keywords)
    assert found.mean().item() == pytest.approx(sum(range(8)) * keywords.get("dt", 1) ** 2)


@pytest.mark.parametrize("name", EQUATIONS + LOCAL_EQUATIONS)
def test_every_coefficient_may_follow_the_time(name):
    pde = make_equation(name)
    u = state_for(pde, 2, dtype=torch.float64)
    idle = ("temperature", "contact_angle" if getattr(pde, "mask", None) is None else "")
    numbers = {n: getattr(pde, n) for n in pde.coefficient_names if n not in idle}
    numbers = {n: x for n, x in numbers.items() if isinstance(x, float)} or {"diffusivity": 1.0}
    for key, value in numbers.items():
        expected = pde(u, 2.0, **{key: 0.9 * value})
        forms = [
            enn.Schedule([0, 4], [value, 0.8 * value]),
            enn.Schedule(lambda t, value=value: value * (1 - t / 20)),
            lambda u, t, value=value: value * (1 - t / 20),
        ]
        for form in forms:
            torch.testing.assert_close(pde(u, 2.0, **{key: form}), expected, msg=f"{key} {form}")


def test_a_falling_diffusivity_damps_a_mode_by_its_integral(device):
    wave = torch.cos(2 * torch.pi * torch.arange(8.0, device=device) / 8)[None, None].double()
    pde = enn.ReactionDiffusion(enn.Schedule(lambda t: torch.exp(-t)))
    found = enn.Rollout(enn.RungeKutta(pde, 0.05, order=4), 40)(wave)
    rate = 2 - 2 * math.cos(2 * math.pi / 8)
    torch.testing.assert_close(found, wave * math.exp(-rate * (1 - math.exp(-2))))


@pytest.mark.parametrize("law", [lambda t: 1 + 0 * t, lambda time: 1 + 0 * time])
def test_a_law_of_t_alone_gets_the_state_and_points_to_schedule(law):
    with pytest.warns(enn.AccuracyWarning, match=r"enn\.Schedule"):
        enn.CahnHilliard(diffusivity=law)
    with pytest.warns(enn.AccuracyWarning, match=r"enn\.Schedule"):
        enn.CahnHilliard()(noise(1, 1, 4), diffusivity=law)


@pytest.mark.parametrize("start", [0.0, 3e6, 1e9])
@pytest.mark.parametrize("is_table", [False, True])
def test_the_clock_is_exact_late_in_a_float32_run(start, is_table, device):
    def function(u, t):
        return ((t - start > 0.195) & (t - start < 0.295)) * torch.ones_like(u)

    source = pulse(start + 0.2, start + 0.3) if is_table else function
    step = enn.RungeKutta(heated(source), 0.01, order=1).to(device)
    found = enn.Rollout(enn.Rollout(step, 10), 5)(ZERO.to(device), start)
    assert (found.dtype, found.mean().item()) == (torch.float32, pytest.approx(0.1))


def test_a_time_that_has_to_be_rounded_warns():
    network = nn.Linear(1, 1)
    step = enn.IMEX(heated(lambda u, t: network(t.reshape(1)) * 0 * u), 0.01)
    with pytest.warns(enn.AccuracyWarning, match="float32 rounds it"):
        enn.Rollout(step, 3)(ZERO, 3e6)


@pytest.mark.parametrize(
    "source",
    [pulse(600, 600.5), lambda u, t: ((t >= 600) & (t < 700)) * torch.full_like(u, 0.005)],
)
def test_adaptive_finds_a_pulse_after_a_rest(source, device):
    step = enn.Adaptive(heated(source), 1000.0).to(device)
    assert step(ZERO.to(device)).mean().item() == pytest.approx(0.5, 0.01)


@pytest.mark.parametrize("stepper", STEPPERS)
def test_fixed_steps_take_in_a_pulse_whole_or_warn(stepper):
    found = enn.Rollout(stepper(heated(pulse(0.3, 0.6)), 0.1), 9)(ZERO)
    assert found.mean().item() == pytest.approx(0.3, 1e-5)
    with pytest.warns(enn.AccuracyWarning, match="between two steps"):
        enn.Rollout(stepper(heated(pulse(0.31, 0.33)), 0.1), 9)(ZERO)


@given(st.integers(0, 10**6))
def test_a_table_interpolates_as_numpy_does(seed):
    random = np.random.default_rng(seed)
    times, values = np.cumsum(random.random(5) + 0.1), random.normal(size=5)
    asked = random.uniform(-1, 6, 9)
    found = enn.Schedule(times, values)(torch.tensor(asked))
    np.testing.assert_allclose(found, np.interp(asked, times, values), atol=1e-12)


def test_the_values_of_a_table_are_learned_and_saved():
    table = enn.Schedule([0, 1, 2], nn.Parameter(torch.zeros(3)))
    layer = enn.Rollout(enn.RungeKutta(heated(table), 0.5, order=2), 4)
    layer(ZERO).mean().backward()
    assert table.values.grad.tolist() == pytest.approx([0.5, 1, 0.5])  # the trapezoid rule
    assert {"step.pde.source.times", "step.pde.source.values"} <= set(layer.state_dict())
    assert layer.float().step.pde.source.times.dtype == torch.float64


@pytest.mark.parametrize(
    "falling", [enn.Schedule([0, 3], [1, -0.1]), enn.Schedule(lambda t: 1 - 0.37 * t)]
)
def test_a_schedule_that_turns_a_diffusivity_negative_warns(falling):
    with pytest.warns(enn.AccuracyWarning, match="falls below 0"):
        enn.Rollout(enn.IMEX(enn.ReactionDiffusion(), 1.0), 4)(ZERO, diffusivity=falling)


def test_a_wall_follows_a_schedule():
    walls = [enn.Schedule([0, 4], [0.0, 2.0]), 1.0]
    timed, fixed = (enn.ReactionDiffusion(bc=enn.Dirichlet(value)) for value in walls)
    torch.testing.assert_close(timed(ZERO, 2.0), fixed(ZERO))


@pytest.mark.versions
@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize(
    "source", [pulse(1, 2), enn.Schedule(lambda t: t / 6), lambda u, t=0.0: t / 6 + 0 * u]
)
def test_compiled_steps_follow_the_time(source):
    compiled, plain = (
        enn.Rollout(enn.IMEX(enn.ReactionDiffusion(source, source), 0.5, compiled=choice), 8)
        for choice in (True, False)
    )
    u = noise(1, 1, 6)
    torch.testing.assert_close(compiled(u), plain(u))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1],), "or a table"),
        ((lambda u, t: t,), "the time alone"),
        (([1, 0], [1, 2]), "must rise"),
        (([0, 1], [1, 2, 3]), "one value per time"),
        (([0, 1], [1, math.nan]), "values"),
        (([0, 1], [1, 2], "cubic"), "previous"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        enn.Schedule(*arguments)
