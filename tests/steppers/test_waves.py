"""Exact wave numbers, filters and complex symbols, against exact solutions and NumPy's FFT."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch import nn

import evoxels_nn as enn
from evoxels_nn.backend.compile import compilation
from evoxels_nn.backend.transforms import planar
from recipes.waves import KdV, KuramotoSivashinsky, soliton
from tests.helpers import rms, tracing_only

F64 = {"dtype": torch.float64}


class Written(enn.Equation):
    """Takes its two hooks as functions of the state, the grid and the coefficients."""

    def __init__(self, rate, linear=None, speed=1.0, **options):
        super().__init__(speed=speed, **options)
        self._rate, self._linear = rate, linear

    def rhs(self, u, t, grid, c):
        return self._rate(u, grid, c)

    def symbol(self, u, grid, c):
        return self._linear(grid, c)


def linear(symbol, **options):
    return Written(lambda u, grid, c: grid.filter(u, symbol(grid, c)), symbol, **options)


def drift(grid, c):
    return -1j * c.speed * grid.wavevector[0]


def wave(shape, spacing, numbers):
    """The phase of a plane wave, and its k."""
    k = [2 * math.pi * m / (n * h) for m, n, h in zip(numbers, shape, spacing, strict=True)]
    cells = torch.meshgrid(*[torch.arange(n, **F64) for n in shape], indexing="ij")
    return sum(a * h * i for a, h, i in zip(k, spacing, cells, strict=True))[None, None], k


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.data())
def test_a_filter_differentiates_every_wave_exactly(shape, data):
    spacing = (0.5, 2.0, 1.3)[: len(shape)]
    numbers = [data.draw(st.integers(-((n - 1) // 2), (n - 1) // 2)) for n in shape]
    phase, k = wave(shape, spacing, numbers)
    slope = Written(lambda u, g, c: g.filter(u, 1j * g.wavevector[-1]), spacing=spacing)
    torch.testing.assert_close(slope((phase + 1).sin()), k[-1] * (phase + 1).cos())
    mixed = Written(
        lambda u, g, c: g.filter(u, g.wavevector[0] * g.wavevector[-1]), spacing=spacing
    )
    torch.testing.assert_close(mixed((phase + 1).sin()), k[0] * k[-1] * (phase + 1).sin())


def test_the_wavevector_is_laid_out_like_k2():
    def gap(u, grid, c):
        stencil = sum((2 * torch.sin(k / 4) / 0.5) ** 2 for k in grid.wavevector)
        return (stencil - grid.k2).expand_as(u)

    assert Written(gap, spacing=0.5)(torch.rand(1, 1, 4, 5, 6, **F64)).abs().max() < 1e-12


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("is_complex", [True, False])
def test_an_oblique_linear_equation_is_solved_exactly(order, is_complex, device):
    def symbol(grid, c):
        kx, ky = grid.wavevector
        return -0.1 * (kx + ky) ** 2 - (1j * (kx - 2 * ky) if is_complex else 0)

    phase, (a, b) = wave((8, 6), (1.0, 1.0), (2, -1))
    result = enn.ETDRK(linear(symbol), 3.0, order)(phase.sin().to(device))
    exact = math.exp(-0.3 * (a + b) ** 2) * (phase - 3 * (a - 2 * b) * is_complex).sin()
    torch.testing.assert_close(result.cpu(), exact)


def test_imex_takes_a_complex_symbol_by_backward_euler():
    phase, (k,) = wave((9,), (1.0,), (2,))
    exact = ((1j * phase).exp() / (1 + 2j * k)).real
    torch.testing.assert_close(enn.IMEX(linear(drift), 2.0)(phase.cos()), exact)


def test_a_channel_has_waves_along_it_and_walls_across():
    pde = Written(
        lambda u, grid, c: grid.filter(u, drift(grid, c)) + grid.laplacian(u),
        lambda grid, c: drift(grid, c) - grid.k2,
        bc=("periodic", enn.Dirichlet(1.0)),
    )
    u = torch.rand(2, 1, 6, 5, **F64)
    reference = enn.Adaptive(pde, 0.7, rtol=1e-10, atol=1e-12)(u)
    torch.testing.assert_close(enn.ETDRK(pde, 0.7, 1)(u), reference)


def test_the_soliton_keeps_its_shape():
    layer = enn.Rollout(enn.ETDRK(KdV(spacing=50 / 256), 0.01, order=4), 200)
    assert (layer(soliton(256, 50, 0.0)) - soliton(256, 50, 2.0)).abs().max() < 1e-6


@pytest.mark.parametrize(("stepper", "order"), [(enn.IMEX, 1), (enn.ETDRK, 2), (enn.ETDRK, 4)])
def test_the_schemes_keep_their_order_on_the_soliton(stepper, order):
    def error(steps):
        step = stepper(KdV(spacing=50 / 256), 0.2 / steps, *[order] * (order > 1))
        return rms(enn.Rollout(step, steps)(soliton(256, 50, 0.0)) - soliton(256, 50, 0.2))

    assert math.log2(error(32) / error(64)) == pytest.approx(order, abs=0.35)


def test_kuramoto_sivashinsky_agrees_with_an_independent_spectral_code():
    n, length = 64, 32.0
    x, k = np.arange(n) * 2 * np.pi / n, 2 * np.pi * np.fft.rfftfreq(n, length / n)
    start = np.cos(x) * (1 + np.sin(x))

    def rate(t, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    reference = solve_ivp(rate, (0, 20), start, "LSODA", rtol=1e-10, atol=1e-10).y[:, -1]
    step = enn.ETDRK(KuramotoSivashinsky(spacing=length / n), 0.05, order=4)
    result = enn.Rollout(step, 400)(torch.tensor(start)[None, None])
    assert np.abs(result.numpy() - reference).max() < 1e-5 * np.abs(reference).max()


def burgers(u, grid, c):
    """With sums, products, a plain term and operations that the rewriting has no rule for."""
    k = grid.wavevector[0]
    carried = -grid.filter(u * u, (0.5j * k).conj().conj()) * c.speed / 2
    return carried + 0.1 * u.sin() - grid.filter(u, -dispersive(grid, c)) * 1.0


def dispersive(grid, c):
    k = grid.wavevector[0]
    return c.speed * (1j * k) ** 3 / (2 + 1j * k).exp() - k**2


def changed_in_place(u, grid, c):
    rate = grid.filter(u, dispersive(grid, c))
    twin = grid.filter(u, dispersive(grid, c))
    rate += u
    return rate + twin.mul_(0.5) + grid.filter(rate, 1j * grid.wavevector[0])


def varying_weight(u, grid, c):
    return u * grid.filter(u, 1j * grid.wavevector[0]) + (1 + grid.filter(u, 2.0)) / (2 + u)


def derivatives(rate, shape, make, compiled, device="cpu"):
    torch.manual_seed(0)
    speed = nn.Parameter(torch.tensor(0.3, device=device, **F64))
    layer = enn.Rollout(make(Written(rate, dispersive, speed), 0.1, compiled=compiled), 4)
    u = torch.rand(3, 1, *shape, requires_grad=True, device=device, **F64)
    result = layer(u)
    first = torch.autograd.grad(result.pow(3).sum(), [u, speed], retain_graph=True)
    (slope,) = torch.autograd.grad(result.pow(3).sum(), u, create_graph=True)
    return result, first, torch.autograd.grad(slope.square().sum(), [u, speed])


@pytest.mark.versions
@pytest.mark.usefixtures("traced_only")
@pytest.mark.parametrize(
    ("rate", "shape", "make"),
    [
        (burgers, (7,), enn.ETDRK),
        (burgers, (4, 5), enn.IMEX),
        (changed_in_place, (6,), enn.IMEX),
        (varying_weight, (6,), enn.IMEX),
    ],
)
def test_a_rewritten_graph_has_the_values_and_derivatives_of_eager_code(rate, shape, make, device):
    found = [derivatives(rate, shape, make, compiled, device) for compiled in (True, False)]
    torch.testing.assert_close(*found)


@pytest.mark.compiles
@pytest.mark.parametrize("shape", [(9,), (4, 6)])
def test_compiled_waves_have_the_values_and_derivatives_of_eager_code(shape):
    found = [derivatives(burgers, shape, enn.IMEX, compiled) for compiled in (True, False)]
    torch.testing.assert_close(*found)


def test_gradients_agree_with_finite_differences():
    layer = enn.Rollout(enn.ETDRK(Written(burgers, dispersive), 0.1, 4), 2)
    inputs = torch.rand(2, 1, 6, **F64), torch.rand(2, **F64)
    inputs = [x.requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(lambda u, c: layer(u, speed=c), inputs, check_forward_ad=True)


@pytest.mark.versions
@pytest.mark.usefixtures("fresh_policy")
def test_a_compiled_stage_takes_two_transforms_and_no_complex_numbers(monkeypatch):
    graphs = []

    def noting(graph, inputs):
        graphs.append(graph.code)
        return tracing_only(graph, inputs)

    monkeypatch.setattr(compilation, "inductor", noting)
    monkeypatch.setattr(compilation.costs, "note_compiled", lambda key: None)
    enn.ETDRK(KuramotoSivashinsky(), 0.1, 4, compiled=True)(torch.rand(2, 1, 8))
    assert graphs[0].count("evoxels_nn.tracked_planar") == 1 + 2 * 4
    assert "torch.complex" not in graphs[0]


@given(st.integers(1, 70), st.integers(0, 700), st.sampled_from([torch.float32, torch.float64]))
def test_planar_spectra_are_those_of_numpy(n, lines, dtype):
    u = torch.rand(lines, 1, n, dtype=dtype)
    spectrum = np.fft.rfft(u.double().numpy())
    parts = planar.PLANAR(u, n, False)
    expected = torch.tensor(np.stack([spectrum.real, spectrum.imag]), dtype=dtype)
    torch.testing.assert_close(parts, expected)
    torch.testing.assert_close(planar.PLANAR(parts, n, True), u)


def test_an_empty_batch_passes():
    assert enn.ETDRK(KdV(), 0.1)(torch.rand(0, 1, 8)).shape == (0, 1, 8)


def decay(u, grid, c):
    return -u


MASK = {"mask": torch.ones(1, 1, 6, 6)}
CHANNEL = {"bc": ("periodic", "neumann")}


@pytest.mark.parametrize(
    ("pde", "message"),
    [
        (linear(drift, bc="neumann"), "grid.wavevector needs a periodic axis"),
        (linear(drift, **MASK), "grid.wavevector .* mask"),
        (linear(lambda g, c: 1j * g.wavevector[1], **CHANNEL), r"wavevector\[1\] needs a periodic"),
        (linear(lambda g, c: -g.k2, bc="neumann"), "grid.filter needs a periodic axis"),
        (linear(lambda g, c: -g.k2, **MASK), "grid.filter .* mask"),
        (linear(lambda g, c: -g.k2, **CHANNEL), "grid.filter along axis 1"),
        (Written(decay, lambda g, c: 1j * g.k2, bc="neumann"), "complex result of Written.symbol"),
        (Written(decay, drift, bc=("periodic", enn.Robin(1.0, 0.0))), "Robin wall"),
        (Written(decay, lambda g, c: 1j * g.k2), "symbol would make a real field complex"),
        (Written(lambda u, g, c: g.filter(u, g.wavevector[0]), drift), "filter would make a real"),
        (Written(lambda u, g, c: g.filter(u, g.wavevector), drift), r"wavevector\[axis\]"),
        (Written(lambda u, g, c: g.filter(u, torch.ones(4)), drift), "has all the waves"),
    ],
)
def test_what_has_no_waves_is_refused_by_name(pde, message):
    with pytest.raises((ValueError, TypeError), match=message):
        enn.ETDRK(pde, 0.1)(torch.rand(1, 1, 6, 6))


@pytest.mark.parametrize(
    "make",
    [enn.RKC, lambda *a: enn.RungeKutta(*a, order=2), lambda *a: enn.Adaptive(*a, "bdf2")],
)
def test_a_scheme_for_damping_refuses_a_complex_symbol(make):
    with pytest.raises(TypeError, match=r"is complex.*Use ETDRK"):
        make(KdV(), 0.01)(torch.rand(1, 1, 8))


def test_runge_kutta_finds_its_limit_from_the_fastest_wave():
    with pytest.raises(ValueError, match=r"which is dt=0\.0898"):  # 2.785/π³
        enn.RungeKutta(linear(lambda g, c: 1j * g.wavevector[0] ** 3), 1.0)(torch.rand(1, 1, 8))


def test_imex_warns_of_a_step_past_the_pole_of_a_growing_mode():
    u = 1e-3 * torch.rand(1, 1, 16)
    enn.IMEX(KuramotoSivashinsky(), 1.0)(u)
    with pytest.warns(enn.AccuracyWarning, match="grow too fast for IMEX"):
        enn.IMEX(KuramotoSivashinsky(), 5.0)(u)
