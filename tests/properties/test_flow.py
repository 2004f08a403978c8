"""Permeability against ducts, published drags, reference values and a direct solve."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import evoxels_nn as enn
from recipes import narrow_pores
from tests.helpers import examples, radius_from_centre

COARSE = pytest.mark.filterwarnings("ignore:Pores are too narrow")


@COARSE
def test_the_reference_values(device):
    anode, cathode = (
        enn.datasets.load(name, crop=[(start, start + 32)] * 3).tensor(phase=0, device=device)
        for name, start in (("sofc_anode", 0), ("nmc_cathode", 32))
    )
    both = enn.Permeability()(torch.cat([anode, cathode]))
    assert both.tolist() == pytest.approx([0.02957529, 0.2346126], rel=1e-4)
    assert enn.Permeability(sides="no-slip")(anode).item() == pytest.approx(0.02809114, rel=1e-4)
    entries = enn.PermeabilityTensor()(anode)[0, [0, 1, 2, 0], [0, 1, 2, 1]].tolist()
    assert entries == pytest.approx([0.02652378, 0.01616630, 0.01949662, 0.000885651], rel=1e-4)


def duct(width):
    layer = enn.Permeability(1, (2 / width, 5, 2 / width), "no-slip", 1e-7)
    return layer.solve(torch.ones(1, 1, width, 2, width, dtype=torch.float64))


def test_a_duct_converges_at_second_order_and_a_narrow_one_is_reported():
    errors = [duct(width).effective.item() / (0.0351443 * 4) - 1 for width in (8, 16, 32)]
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx(2, abs=0.05)
    with pytest.warns(enn.AccuracyWarning, match="too narrow"):
        narrow = enn.Permeability(sides="no-slip").solve(torch.ones(1, 1, 30, 4, 4))
    assert narrow.excess.item() == pytest.approx(
        narrow.effective.item() / (0.0351443 * 16) - 1, 0.15
    )


def array_error(n, ndim, solid, exact):
    radius = n * (solid / (math.pi if ndim == 2 else 4 * math.pi / 3)) ** (1 / ndim)
    fluid = (radius_from_centre(n, ndim) > radius).float()
    # By symmetry, the ends and slipping sides of one cell are periodic.
    return enn.Permeability(spacing=1 / n)(fluid).item() / exact(radius / n) - 1


@pytest.mark.parametrize(("solid", "drag"), [(0.125, 4.292), (0.343, 15.4)])
def test_arrays_of_spheres_have_zick_and_homsys_drag(solid, drag):
    errors = [array_error(n, 3, solid, lambda a: 1 / (6 * math.pi * a * drag)) for n in (32, 96)]
    assert abs(errors[1]) < abs(errors[0]) < 0.05


@pytest.mark.parametrize(("solid", "drag"), [(0.1, 24.83), (0.3, 102.90), (0.5, 532.55)])
def test_arrays_of_cylinders_have_sangani_and_acrivos_drag(solid, drag):
    assert abs(array_error(64, 2, solid, lambda _: 1 / drag)) < 0.05
    assert abs(array_error(384, 2, solid, lambda _: 1 / drag)) < 0.01


def exact_tensor(fluid, spacing):
    """For a periodic medium, from sparse shifts. Closed faces get a very large drag."""
    size, ndim, phi = fluid.size, fluid.ndim, fluid.ravel()
    index, one = np.arange(size).reshape(fluid.shape), sparse.eye_array(size, format="csr")
    below = [one[np.roll(index, 1, axis).ravel()] for axis in range(ndim)]
    blocks, slopes, forces = [], [], []
    for a in range(ndim):
        pair = np.stack([phi, below[a] @ phi])
        is_open, wall = (pair > 0).all(0), ((1 - pair) ** 2).mean(0)
        drag = ((1 - pair) / (2 * np.maximum(pair, 1e-9) ** 2)).mean(0) / min(spacing) ** 2
        matrix = sparse.diags_array(drag)
        for b, h in enumerate(spacing):
            both = below[b] + below[b].T
            matrix += (2 * one - both + (a != b) * sparse.diags_array(both @ wall)) / h**2
        blocks.append(matrix.tocsr()[is_open][:, is_open])
        slopes.append(((one - below[a]) / spacing[a])[is_open])
        forces.append(np.tile(np.eye(ndim)[a], (is_open.sum(), 1)))
    viscous, gradient = sparse.block_diag(blocks), sparse.vstack(slopes)
    scale = gradient.T.power(2) @ (1 / viscous.diagonal())
    shift = sparse.diags_array(-1e-13 * np.where(scale > 0, scale, 1))
    system = sparse.block_array([[viscous, gradient], [gradient.T, shift]], format="csc")
    force = np.vstack([*forces, np.zeros((size, ndim))])
    return force.T @ spsolve(system, force) / size


def error_over_rtol(seed):
    random = np.random.default_rng(seed)
    ndim = random.choice([2, 3])
    shape = random.integers(2, (48, 13)[ndim - 2], ndim)
    blobs = ndimage.gaussian_filter(random.random(shape), random.choice([0, 0.7, 1.5]), mode="wrap")
    fluid = (blobs < np.quantile(blobs, random.uniform(0.4, 0.95))).astype("f4")
    if random.random() < 0.4:
        fluid = np.maximum(fluid, random.choice([0, 0.01, 0.2])) * (
            1 - random.random(shape) ** 4 / 2
        )
    spacing, rtol = random.choice([1, 1, 3, 10]) ** random.random(ndim), random.choice([1e-4, 1e-2])
    fluid = torch.tensor(fluid, dtype=torch.float32)
    result = enn.PermeabilityTensor(spacing, rtol)(fluid[None, None])[0].numpy()
    expected = exact_tensor(fluid.double().numpy(), spacing)
    size = np.sqrt(abs(expected.diagonal()) + (result.diagonal() == 0) * 1e-2)
    return (abs(result - expected) / np.outer(size, size)).max() / rtol


@COARSE
@examples(25)
@given(st.integers(0, 10**9))
def test_rtol_holds_against_a_direct_solve(seed):
    assert error_over_rtol(seed) <= 1


@COARSE
def test_a_scan_flows_as_its_mirror_images_do():
    fluid = 0.3 + 0.7 * torch.rand(1, 1, 5, 4, 3, dtype=torch.float64)
    tiled = fluid
    for dim in (2, 3, 4):
        tiled = torch.cat([tiled, tiled.flip(dim)], dim)
    expected = exact_tensor(tiled[0, 0].numpy(), (1, 2, 3)).diagonal()
    found = [enn.Permeability(axis, (1, 2, 3), rtol=1e-9)(fluid).item() for axis in range(3)]
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    "layer",
    [
        enn.Permeability(1, (1, 2, 1), rtol=1e-13),
        enn.Permeability(sides="no-slip", rtol=1e-13),
        enn.PermeabilityTensor((1, 2, 1), 1e-13),
    ],
)
def test_gradients_match_finite_differences(layer, device):
    fluid = 0.1 + 0.8 * torch.rand(2, 1, 3, 4, 3, dtype=torch.float64, device=device)
    assert torch.autograd.gradcheck(
        layer, fluid.requires_grad_(), atol=1e-7, rtol=1e-5, fast_mode=True
    )


@COARSE
@pytest.mark.parametrize("layer", [enn.Permeability(), enn.PermeabilityTensor()])
def test_blocked_pores_give_exactly_zero_and_a_free_fluid_infinity(layer, device):
    fluid = torch.ones(4, 1, 5, 5, device=device)
    fluid[0, :, 2], fluid[1], fluid[3, :, :, ::4] = 0, 0, 0
    result = layer(fluid.requires_grad_()).view(4, -1)[:, 0]
    assert result.tolist() == [0, 0, math.inf, pytest.approx(0.6 * (9 + 2) / 12, rel=1e-4)]
    result.sum().backward()
    assert fluid.grad.isfinite().all()


def test_the_fields_are_poiseuilles():
    solution = enn.Permeability(1, 0.5, "no-slip", 1e-8).solve(torch.ones(1, 1, 16, 6))
    x = (torch.arange(16) + 0.5) / 2
    torch.testing.assert_close(
        solution.velocity[0, 1, :, 2], x * (8 - x) / 2 + 1 / 32, rtol=1e-3, atol=0
    )
    torch.testing.assert_close(solution.pressure[0, 0, 3], x[:6].flip(0), atol=1e-3, rtol=0)
    assert solution.velocity[0, 0].abs().max() < 1e-3
    soft = enn.PermeabilityTensor(rtol=1e-8).solve(torch.rand(1, 1, 4, 5))
    torch.testing.assert_close(soft.velocity.mean((3, 4)), soft.effective, rtol=1e-3, atol=1e-5)


@COARSE
def test_iterations_hardly_grow_and_other_paths_agree(request):
    pores = enn.synthetic.gaussian_field((48, 48, 48), 0.4, 1.5).tensor()
    layer, small = enn.Permeability(warm_start=True), pores[..., :16, :16, :16]
    first, second = layer.solve(small), layer.solve(small)
    assert second.iterations < first.iterations
    assert layer.solve(pores).iterations <= 1.5 * first.iterations
    request.getfixturevalue("portable_path")
    torch.testing.assert_close(layer(small), first.effective)


def test_a_core_is_a_pipe():
    core = (radius_from_centre(40, 2) < 20).expand(1, 2, 40, 40)[None]
    assert enn.Permeability(mask=core)(torch.ones(1, 1, 2, 40, 40)).item() == pytest.approx(
        50, 0.03
    )


def test_bad_input_is_named():
    for value, message in ((255.0, "from 0 to 1"), (-1.0, "non-negative"), (math.nan, "NaN")):
        with pytest.raises(ValueError, match=message):
            enn.Permeability()(torch.full((1, 1, 3, 3), value))
    with pytest.raises(enn.ConvergenceError, match="max_iterations"):
        enn.Permeability(max_iterations=2)(torch.rand(1, 1, 9, 9))


def test_the_excess_of_a_slit_in_a_plate_warns():
    pores = torch.ones(1, 1, 24, 24)
    pores[..., 12, :10] = pores[..., 12, 14:] = 0
    with pytest.warns(enn.AccuracyWarning, match="too high by about"):
        flow = enn.Permeability().solve(pores)
    error = flow.effective.item() / 1.243 - 1  # from Taylor–Hood elements, refined at the corners
    assert error <= flow.excess.item() < 1.5 * error


def test_the_excess_follows_finer_grids():
    estimate, truth = narrow_pores.compare(seed=2, count=2, families=[narrow_pores.sieve]).T
    assert len(truth) == 2
    assert ((estimate > 0.9 * truth) & (estimate < 1.7 * truth)).all()
