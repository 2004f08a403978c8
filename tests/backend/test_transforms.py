import itertools
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import evoxels_nn as enn
from evoxels_nn.backend import devices
from evoxels_nn.backend.bases import eigenvalues, modes
from evoxels_nn.backend.kernels import native, toolchain
from evoxels_nn.backend.transforms import filtering, portable, walls
from evoxels_nn.backend.transforms.transform import transform
from evoxels_nn.grid.faces import along
from tests.helpers import AXIS_KINDS, boundary, dense_laplacian

BASES = [kind if kind == "periodic" else "-".join(kind) for kind in AXIS_KINDS]


@pytest.fixture(params=["kernel", "portable", "fft"])
def backend(request, monkeypatch):
    if request.param != "kernel":
        monkeypatch.setattr(native, "library", lambda: None)
    elif toolchain.find_compiler() is None:
        pytest.skip("there is no C++ compiler")
    else:
        assert native.library() is not None
    if request.param == "fft":
        slow_products = walls.Machine(1e-9, 1.0, 1.0)  # and a piece is worth 8 bytes
        monkeypatch.setattr(walls, "_machine", lambda u: slow_products)
    devices._kept.cache_clear()
    yield
    devices._kept.cache_clear()


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize(
    "shapes",
    [[(1,), (2,), (9,), (13,), (36,)], [(4, 7), (1, 6), (9, 1)], [(4, 3, 2), (1, 2, 5), (3, 1, 4)]],
    ids=["1d", "2d", "3d"],
)
def test_imex_diffusion_is_backward_euler_for_every_boundary_mix(shapes, device):
    ndim, dt, diffusivity = len(shapes[0]), 0.7, 1.3
    spacing = (0.5, 1.0, 1.7)[:ndim]
    for number, kinds in enumerate(itertools.product(AXIS_KINDS, repeat=ndim)):
        pde = enn.ReactionDiffusion(diffusivity, spacing=spacing, bc=boundary(kinds))
        for shape in shapes if ndim < 3 else [shapes[number % 3]]:
            u = torch.rand(1, 1, *shape, dtype=torch.float64)
            matrix, offset = dense_laplacian(shape, spacing, kinds)
            system = np.eye(u.numel()) - dt * diffusivity * matrix
            expected = np.linalg.solve(system, u.numpy().ravel() + dt * diffusivity * offset)
            result = enn.IMEX(pde, dt, compiled=False)(u.to(device)).cpu().numpy().ravel()
            assert np.abs(result - expected).max() < 1e-10, (kinds, shape)


@given(
    axes=st.lists(st.tuples(st.sampled_from(BASES), st.integers(1, 70)), min_size=1, max_size=3),
    batch=st.integers(1, 3),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_both_backends_apply_the_same_filter_and_keep_the_norm(axes, batch, dtype):
    bases, shape = [name for name, _ in axes], [n for _, n in axes]
    u = torch.randn(batch, 1, *shape, dtype=dtype)
    waves = torch.meshgrid(*[torch.arange(n, dtype=dtype) / n for n in shape], indexing="ij")
    even_filter = 1 / (1 + sum(torch.sin(torch.pi * wave) ** 2 for wave in waves))
    results = []
    for implementation in (native if native.library() else portable, portable):
        spectrum = implementation.transform(u, bases, False)
        torch.testing.assert_close(spectrum.double().norm(), u.double().norm(), rtol=1e-5, atol=0)
        results.append(implementation.transform(spectrum * even_filter, bases, True))
    torch.testing.assert_close(*results)


@pytest.mark.skipif(toolchain.find_compiler() is None, reason="there is no C++ compiler")
@pytest.mark.parametrize("basis", BASES)
def test_every_chain_of_factors_equals_the_whole_matrix(basis):
    for n in (
        4,
        12,
        32,
        64,
        101,
        128,
        202,
        256,
        400,
        768,
    ):  # folds, nested splits, and both together
        long, short = (torch.tensor(modes(basis, m).sampled(np.arange(m))) for m in (n, 37))
        u = torch.randn(1, 1, n, 37, dtype=torch.float64)
        spectrum = long @ u @ short.T
        for turn in (lambda x: x, lambda x: x.mT.contiguous()):
            torch.testing.assert_close(
                native.transform(turn(u), [basis] * 2, False), turn(spectrum)
            )
            torch.testing.assert_close(native.transform(turn(spectrum), [basis] * 2, True), turn(u))


@pytest.mark.parametrize("bc", ["periodic", "neumann"])
def test_a_very_long_axis_decays_at_the_stencil_rate(bc):
    n = 50_000
    wave = torch.cos(2 * torch.pi * 5000 * (torch.arange(n).double() + 0.5) / n)[None, None]
    rate = 2 - 2 * np.cos(2 * np.pi / 10)
    result = enn.IMEX(enn.ReactionDiffusion(bc=bc), 2.0, compiled=False)(wave)
    torch.testing.assert_close(result, wave / (1 + 2 * rate))


def test_reduced_matmul_precision_does_not_reach_the_transform(monkeypatch, device):
    monkeypatch.setattr(native, "library", lambda: None)
    u = torch.rand(2, 1, 128, 128, device=device)
    exact = transform(u.double(), "face-face neumann-node", False)
    torch.set_float32_matmul_precision("medium")
    try:
        result = transform(u, "face-face neumann-node", False)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (result - exact).abs().max() < 1e-4


def test_the_portable_transform_reads_no_values():
    u = torch.empty(2, 1, 6, 5, 4, device="meta")
    for inverse in (False, True):
        result = portable.transform(u, ["periodic", "face-node", "periodic"], inverse)
        assert (result.shape, result.stride()) == (u.shape, u.stride())


@pytest.mark.parametrize("basis", ["periodic", "neumann-node"])
def test_threads_share_the_work_without_changing_the_result(basis):
    u, before = torch.rand(3, 1, 37, 48, 150), torch.get_num_threads()
    results = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(transform(u, f"{basis} {basis} {basis}", False))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=1e-4)


@given(
    axes=st.lists(
        st.tuples(st.sampled_from(BASES), st.sampled_from([1, 3, 4, 8, 12, 16, 20, 32, 37, 64])),
        min_size=2,
        max_size=3,
    ),
    lead=st.sampled_from([(1, 1), (3, 1), (1, 2), (3, 2)]),
    has_kernel=st.booleans(),
)
def test_the_filter_in_one_operator_is_that_of_the_matrices(axes, lead, has_kernel):
    u, onto = torch.randn(2, 3, 2, *[n for _, n in axes], dtype=torch.float64)
    factor, expected = torch.rand(*lead, *[1] * len(axes), dtype=torch.float64), u
    matrices = [torch.tensor(modes(name, n).sampled(np.arange(n))) for name, n in axes]
    for dim, ((name, n), matrix) in enumerate(zip(axes, matrices, strict=True), 2):
        factor = factor + along(eigenvalues(name, n, 1.0, u.device), dim - 2, len(axes))
        expected = (expected.movedim(dim, -1) @ matrix.T).movedim(-1, dim)
    expected = expected * factor
    for dim, matrix in enumerate(matrices, 2):
        expected = (expected.movedim(dim, -1) @ matrix).movedim(-1, dim)
    kernels = native.library() if has_kernel else None
    for is_traced in (False, True):  # then the factor is cut in half
        with (
            patch.object(torch.compiler, "is_compiling", return_value=is_traced),
            patch.object(native, "library", return_value=kernels),
        ):
            result = filtering.filtered(u, factor, [name for name, _ in axes], onto)
        torch.testing.assert_close(result, onto + expected)


@pytest.mark.parametrize("threads", [1, 2, 7, 40])
@pytest.mark.parametrize("shape", [(1, 1, 192, 64, 64), (2, 1, 33, 180, 135), (1, 2, 400, 1, 2048)])
def test_a_large_volume_is_filtered_alike_with_its_planes_apart(shape, threads, monkeypatch):
    dtype = torch.float64 if shape[0] == 2 else torch.float32
    u, onto = torch.randn(2, *shape, dtype=dtype)
    factor, bases = torch.rand(shape, dtype=dtype), "neumann-neumann periodic face-face"
    assert native._gap(tuple(bases.split()), shape[2:], u.element_size()) > 0
    waves, kept = transform(u, bases, False), torch.empty_like(u)
    expected = onto + transform(factor * waves, bases, True)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    if (result := native.filtered(u, factor, bases, onto, kept)) is None:
        pytest.skip("there is no kernel")
    torch.testing.assert_close((result, kept), (expected, waves))


@pytest.mark.usefixtures("traced_only", "backend")
@pytest.mark.parametrize("bc", ["periodic", "neumann"])
def test_the_fused_filter_gives_the_gradient_by_its_factor(bc):
    u, found = torch.rand(2, 1, 5, 6, 32, dtype=torch.float64), []
    for compiled in (False, True):
        dt = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
        result = enn.IMEX(enn.ReactionDiffusion(bc=bc), 1.0, compiled)(u.requires_grad_(), dt=dt)
        found.append(torch.autograd.grad(result.square().sum(), [u, dt]))
    torch.testing.assert_close(*found)


def test_a_sample_that_is_not_finite_leaves_the_others_alone():
    u = torch.rand(3, 1, 5, 64)
    u[1] = torch.nan
    result = filtering.filtered(u, torch.ones(()), ["periodic"] * 2, None)
    torch.testing.assert_close(result[::2], u[::2])
