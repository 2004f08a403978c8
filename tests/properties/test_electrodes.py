"""τₑ and z against formulas, multigrid references and a direct solve."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import evoxels_nn as enn
from tests.helpers import conduction_matrix, examples

FREQUENCIES = [0.1, 3.0, 40.0, 1000.0]


def crop(name, *labels):
    scan = enn.datasets.load(name, crop=[(0, 62 if "sofc" in name else 64)] * 3)
    return torch.cat([scan.tensor(phase=label) for label in labels], 1)


@pytest.mark.parametrize(
    ("name", "labels", "near", "far"),
    [
        ("sofc_anode", [0], 3.6826757, 3.7540462),
        ("nmc_cathode", [0], 1.5847638, 1.7258915),
        ("electrode", [0], 1.9383850, 2.5362068),
        ("electrode", [0, 85], 2.1104764, 2.7082493),
    ],
)
def test_the_reference_tortuosities(name, labels, near, far, device):
    phases = crop(name, *labels).to(device)
    tau = enn.ElectrodeTortuosity()(torch.cat([phases, phases.flip(2)]))
    assert tau.tolist() == pytest.approx([near, far], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sofc_anode", [1.103339 - 1.353519j, 0.095077 - 0.117914j]),
        ("nmc_cathode", [0.519237 - 1.058764j, 0.086599 - 0.087418j]),
    ],
)
def test_the_reference_impedances(name, expected):
    z = enn.Impedance([1, 100], rtol=1e-3)(crop(name, 0))
    assert z[0].tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("depth", [1, 7, 20])
@pytest.mark.parametrize("compiled", [False, "auto"])
def test_a_slit_has_its_formula(depth, compiled, device):
    slit = torch.zeros(1, 2, 4, 20, device=device)
    slit[:, 0, 1:3, :depth] = slit[:, 1, ::3] = 1
    expected = (depth / 20) ** 2 * (1 + 1 / (2 * depth**2))
    tau = enn.ElectrodeTortuosity(axis=1, compiled=compiled)(slit)
    assert tau.item() == pytest.approx(expected, rel=1e-4)
    assert enn.Impedance([1e-3], axis=-1)(slit).real.item() == pytest.approx(expected / 3, rel=1e-4)


def test_a_long_slit_is_a_transmission_line():
    slit, root = torch.tensor([0.0, 1, 1, 0]).expand(1, 1, 400, 4), np.sqrt(1j * np.array([1, 30]))
    z = enn.Impedance([1, 30])(slit)[0].tolist()
    assert z == pytest.approx(1 / (root * np.tanh(root)), rel=2e-4)


def exact(pores, active, spacing):
    """τₑ and z along axis 0 by factorisation, or None if no surface is reached."""
    capacity, gate = np.zeros_like(pores), np.zeros_like(pores)
    for axis, h in enumerate(spacing):
        capacity += pores * ndimage.correlate1d(active, [1, 0, 1], axis, mode="constant") / h
    gate[0] = 2 * pores[0] / spacing[0] ** 2
    matrix = conduction_matrix(pores, spacing)
    matrix.eliminate_zeros()
    cluster = connected_components(matrix)[1]
    joined = np.isin(cluster, cluster[gate.ravel() > 0])
    c, length = capacity.ravel()[joined], len(pores) * spacing[0]
    if not c.any():
        return None
    stiffness = (sparse.diags(gate.ravel()) - matrix).tocsr()[joined][:, joined].tocsc()
    tau = 3 * pores.sum() * (c @ splu(stiffness).solve(c)) / (length * c.sum()) ** 2
    z = []
    for s in 1j * np.array(FREQUENCIES) * pores.sum() / (capacity.sum() * length**2):
        energy = c @ splu((stiffness + sparse.diags(s * c)).tocsc()).solve(c.astype(complex))
        z.append(pores.sum() / length**2 / (s * (c.sum() - s * energy)))
    return tau, np.array(z)


def errors_over_rtol(seed):
    random = np.random.default_rng(seed)
    ndim = random.choice([2, 3])
    shape, rtol = random.integers(2, (32, 15)[ndim - 2], ndim), random.choice([1e-4, 1e-4, 1e-2])
    blobs = ndimage.gaussian_filter(random.random(shape), random.choice([0, 0, 0.7, 1.5]))
    pores = (blobs < np.quantile(blobs, random.uniform(0.3, 0.9))).astype("f4")
    if random.random() < 0.3:
        pores = np.maximum(pores, random.choice([0, 1e-3, 0.1])) * (1 - random.random(shape) / 2)
    active = (1 - pores) * (random.random(shape) < random.choice([0.1, 0.5, 1]))
    spacing = (random.choice([1, 1, 3, 30]) ** random.random(ndim)).tolist()
    phases = torch.tensor(np.stack([pores, active])[None], dtype=torch.float32)
    tau = enn.ElectrodeTortuosity(0, spacing, rtol)(phases).item()
    z = enn.Impedance(FREQUENCIES, 0, spacing, rtol)(phases)[0].numpy()
    if (expected := exact(*phases[0].double().numpy(), spacing)) is None:
        return float(tau != np.inf), float((z.real != np.inf).any())
    parts = abs(z.real / expected[1].real - 1), abs(z.imag / expected[1].imag - 1)
    return abs(tau / expected[0] - 1) / rtol, np.max(parts) / rtol


@examples(20)
@given(st.integers(0, 10**9))
def test_rtol_holds_against_a_direct_solve(seed):
    assert max(errors_over_rtol(seed)) <= 1


LAYERS = [
    enn.ElectrodeTortuosity(1, (1, 2, 1), 1e-12),
    enn.Impedance([0.5, 50], 1, (1, 2, 1), 1e-10),
]


@pytest.mark.parametrize("layer", LAYERS, ids=["tortuosity", "impedance"])
@pytest.mark.parametrize("channels", [1, 2])
def test_gradients_match_finite_differences(layer, channels, device):
    phases = 0.1 + 0.4 * torch.rand(2, channels, 3, 4, 3, dtype=torch.float64, device=device)
    assert torch.autograd.gradcheck(
        layer, phases.requires_grad_(), eps=1e-4, atol=1e-6, rtol=1e-5, fast_mode=True
    )


@pytest.mark.parametrize("layer", [enn.ElectrodeTortuosity(), enn.Impedance([2.0])])
def test_a_sealed_sample_is_infinite_and_leaves_the_others_alone(layer):
    slit = torch.tensor([0.0, 1, 1, 0]).repeat(4, 1, 6, 1)
    slit[1, :, 0], slit[2], slit[3] = 0, 0, 1
    result = layer(slit.requires_grad_())
    assert result[1:].real.isposinf().all()
    torch.testing.assert_close(result[:1], layer(slit[:1]))
    result.real.sum().backward()
    assert slit.grad.isfinite().all()
    assert slit.grad[0].any()


def test_the_potentials_give_the_results_back():
    slit, pores = torch.tensor([0.0, 1, 1, 0]).expand(1, 1, 9, 4).mT, slice(1, 3)
    slow = enn.ElectrodeTortuosity(1).solve(slit)
    assert 3 * slow.potential[:, :, pores].mean() == pytest.approx(slow.effective.item(), rel=1e-4)
    fast = enn.Impedance([5.0], 1).solve(slit)
    charging = 5j * fast.potential[:, :, pores].mean().item()
    assert 1 / charging == pytest.approx(fast.effective.item(), rel=1e-3)
    assert not fast.potential[:, :, ::3].any()


@pytest.mark.parametrize("make", [enn.ElectrodeTortuosity, lambda **o: enn.Impedance([1], **o)])
def test_warm_starts_and_the_portable_path_agree(make, request):
    pores = enn.synthetic.gaussian_field((10, 11, 12), 0.45, 1.0).tensor()
    layer = make(warm_start=True)
    first, second = layer.solve(pores), layer.solve(pores)
    assert second.iterations < first.iterations
    torch.testing.assert_close(second.effective, first.effective, rtol=2e-4, atol=0)
    torch.testing.assert_close(layer(1 - pores), make()(1 - pores), rtol=2e-4, atol=0)
    for fixture in ("portable_path", "traced_only"):
        request.getfixturevalue(fixture)
    torch.testing.assert_close(make(compiled=True)(pores), first.effective, rtol=2e-4, atol=0)


def test_bad_input_is_named():
    pores = torch.rand(1, 1, 4, 4).round()
    for call, message in {
        lambda: enn.Impedance([0, 1]): "positive and finite",
        lambda: enn.Impedance([]): "positive and finite",
        lambda: enn.ElectrodeTortuosity()(pores.expand(1, 3, 4, 4)): "two channels",
        lambda: enn.ElectrodeTortuosity()(pores.expand(1, 2, 4, 4)): "overlap",
        lambda: enn.ElectrodeTortuosity()(pores - 0.1): "non-negative",
        lambda: enn.ElectrodeTortuosity(2)(pores): "axis",
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
