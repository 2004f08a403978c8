"""The path that CUDA takes, forced on the CPU."""

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import evoxels_nn as enn
from evoxels_nn.backend import devices
from evoxels_nn.backend.kernels import native
from evoxels_nn.backend.transforms import walls
from evoxels_nn.backend.transforms.spectra import Spectra
from evoxels_nn.grid.operators import plain_grid
from recipes.kernels import scaling
from recipes.kernels.work import Work
from tests.helpers import Operations, noise, peak_bytes

pytestmark = [pytest.mark.versions, pytest.mark.usefixtures("portable_path")]


def test_the_filter_is_two_ffts_and_a_product():
    u = torch.rand(1, 1, 8, 7, 6)
    grid = plain_grid(u, periodic=True)
    factor = grid.spectra.fit(1 / (1 + grid.k2))
    with Operations() as operations:
        grid.spectra.filter(u, factor)
    assert operations.names == ["_fft_r2c", "mul_", "_fft_c2r"]


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("basis", ["neumann-neumann", "neumann-face"])
def test_a_long_walled_axis_needs_at_most_twice_the_memory(basis, axis, monkeypatch):
    u, peaks = torch.rand(1, 1, 1024, 32, 32).movedim(2, 2 + axis).contiguous(), []
    for by_matrix in (True, False):
        monkeypatch.setattr(walls, "prefers_matrix", lambda *_, answer=by_matrix: answer)
        spectra = Spectra(u, [basis if k == axis else "-" for k in range(3)])
        peaks.append(peak_bytes(spectra.filter, u, torch.tensor(0.5)))
    assert peaks[1] <= 2 * peaks[0]


@pytest.mark.parametrize("basis", ["neumann-neumann", "face-face", "neumann-face", "node-node"])
@pytest.mark.parametrize("dim", [-3, -2, -1])
def test_an_fft_moves_the_bytes_that_the_model_of_the_crossover_assumes(basis, dim):
    u = torch.empty(1, 1, 1024, 1024, 1024, device="meta")
    table = walls.table_for(u, [basis] * 3, dim)
    with Work() as work:
        walls.along(walls.along(u, table, basis, dim, False), table, basis, dim, True)
    _, assumed = walls.REORDERED_COST if basis in walls._LIKE_WALLS else walls.PADDED_COST
    assert work.operations == 0
    assert work.traffic / u.numel() / 2 == pytest.approx(assumed, rel=0.15)


@pytest.mark.parametrize("side", [64, 128, 176, 192, 256, 384, 512, 1024, 2048])
@pytest.mark.parametrize("basis", ["neumann-neumann", "neumann-face"])
def test_a_gpu_gets_the_transform_that_is_counted_to_be_faster(basis, side, monkeypatch):
    u = torch.empty(1, 1, side, side, side, device="meta")

    def seconds():
        spectra = Spectra(u, [basis] * 3)
        with Work() as work:
            spectra.inverse(spectra.forward(u))
        return work.seconds

    chosen, either = seconds(), []
    for by_matrix in (True, False):
        monkeypatch.setattr(walls, "prefers_matrix", lambda *_, answer=by_matrix: answer)
        either.append(seconds())
    assert chosen <= 1.2 * min(either)


def test_a_long_axis_on_slabs_costs_no_products():
    work = scaling.filter_work(1024, 8, "neumann")
    assert work.operations == 0
    assert 6 * 32 < work.traffic / (1024**3 / 8) < 250


@pytest.mark.parametrize("stepper", [enn.IMEX, enn.ETDRK])
def test_a_backward_pass_under_autocast_keeps_its_precision(stepper, device):
    rate = nn.Parameter(torch.tensor(1.0, device=device))
    step = stepper(enn.CahnHilliard(diffusivity=rate, bc=("neumann", "periodic")), 0.5)
    u = noise(1, 1, 12, 9, device=device).requires_grad_()
    gradients = []
    for enabled in (False, True):
        with torch.autocast(device, torch.bfloat16, enabled):
            gradients.append(torch.autograd.grad(step(u).square().sum(), [u, rate]))
    torch.testing.assert_close(*gradients, rtol=0, atol=0)


def test_a_captured_step_neither_fills_nor_reads_the_cache_of_constants(monkeypatch):
    step, u = enn.IMEX(enn.CahnHilliard(bc="neumann"), 1.0), noise(1, 1, 6, 2050)
    expected, before = step(u), devices._kept.cache_info()
    monkeypatch.setattr(devices, "is_capturing", lambda u: True)
    with Operations() as operations:
        assert torch.equal(step(u), expected)
    assert devices._kept.cache_info() == before
    assert not {"lift_fresh", "_local_scalar_dense"} & set(operations.names)  # from or to the host
    with pytest.raises(RuntimeError, match="check=False"):
        enn.Rollout(step, 1)(u)


def test_an_outer_graph_builds_its_own_constants_and_marks_the_check_as_unsafe():
    layer, graphs = enn.Rollout(enn.IMEX(enn.ReactionDiffusion(bc="neumann"), 1.0), 1), []
    torch.compiler.reset()
    with FakeTensorMode():
        u = torch.empty(1, 1, 6, 5, device="cuda")
        torch.compile(
            layer, backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True
        )(u)
    assert len(graphs[0].graph.find_nodes(op="placeholder")) == 1
    assert "evoxels_nn.report" in graphs[0].code
    assert torch.Tag.cudagraph_unsafe in torch.ops.evoxels_nn.report.default.tags


def test_constants_made_in_inference_mode_serve_a_later_gradient():
    u = torch.rand(1, 1, 11, 3)
    with torch.inference_mode():
        plain_grid(u, periodic=False)
    assert native.library() is None
    step = enn.IMEX(enn.ReactionDiffusion(bc="neumann"), 1.0)
    step(u.requires_grad_()).sum().backward()
    torch.testing.assert_close(u.grad, torch.ones_like(u))
