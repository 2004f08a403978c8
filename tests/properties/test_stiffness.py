"""Stiffness against laminates, bounds, reference values and an assembled direct solve."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from torch import func, nn

import evoxels_nn as enn
from tests.helpers import examples, radius_from_centre, stalked

SIDES = ["mirror", "periodic"]
ORDER = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def hooke(young, poisson, ndim=3):
    mu = young / (2 + 2 * poisson)
    matrix = np.diag([2 * mu] * ndim + [mu] * (len(ORDER[ndim]) - ndim))
    matrix[:ndim, :ndim] += 2 * mu * poisson / (1 - 2 * poisson)
    return matrix


def channels(*masks):
    return torch.tensor(np.stack(masks)).float()[None]


def largest_cluster(mask):
    labels = ndimage.label(mask)[0]
    return labels == np.bincount(labels.ravel())[1:].argmax() + 1


@pytest.mark.parametrize(
    ("case", "sides", "expected"),
    [
        ("anode", "periodic", [0.4807382, 0.3614924, 0.1270988, 0.1436980]),
        ("anode", "mirror", [0.4744017, 0.3361822, 0.1172008, 0.1345170]),
        ("cathode", "mirror", [0.05325824, 0.06402535, 0.008925683, 0.01663685]),
        ("sandstone", "periodic", [1.882155, 1.867753, 0.7255515, 0.5426637]),
    ],
)
def test_the_reference_values(case, sides, expected, device):
    layer = enn.EffectiveStiffness(sides=sides)
    if case == "sandstone":
        labels = enn.datasets.load("sandstone")["image"][:64, :64]
        solids, layer = (
            [labels == 0, labels == 1],
            enn.EffectiveStiffness([1, 10], [0.3, 0.2], 1, sides),
        )
    else:
        name, start = {"anode": ("sofc_anode", 0), "cathode": ("nmc_cathode", 32)}[case]
        labels = enn.datasets.load(name, crop=[(start, start + 32)] * 3)["image"]
        solids = [largest_cluster(labels > 0)]
    matrix = layer(channels(*solids).to(device))[0]
    assert matrix[[0, 1, 0, -1], [0, 1, 1, -1]].tolist() == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize("shape", [(3, 4), (1, 1, 1), (2, 3, 4)])
def test_a_uniform_solid_returns_its_own_tensor(shape, sides, device):
    solid = torch.ones(1, 1, *shape, device=device)
    solution = enn.EffectiveStiffness(2e11, 0.25, [1, 2, 3][: len(shape)], sides).solve(solid)
    np.testing.assert_allclose(
        solution.effective[0].cpu(), hooke(2e11, 0.25, len(shape)), 1e-6, 1e4
    )
    if len(shape) == 3:
        constants = (
            solution.young[0, 1],
            solution.shear[0, 2],
            solution.poisson[0, 2, 0],
            solution.bulk[0],
        )
        assert [c.item() for c in constants] == pytest.approx([2e11, 8e10, 0.25, 4e11 / 3], 1e-6)


def anisotropic(count, size=6):
    roots = torch.randn(count, size, size, dtype=torch.float64)
    return roots @ roots.mT + torch.eye(size)


def laminate(matrices, shares, normal):
    """Stresses across the layers and strains along them are uniform."""
    across = [i for i, pair in enumerate(ORDER[3]) if normal in pair]

    def exchanged(c, sign):
        result, along = c.copy(), [i for i in range(6) if i not in across]
        inverse, coupling = np.linalg.inv(c[np.ix_(across, across)]), c[np.ix_(across, along)]
        result[np.ix_(across, across)] = -inverse
        result[np.ix_(across, along)] = sign * inverse @ coupling
        result[np.ix_(along, across)] = sign * coupling.T @ inverse
        result[np.ix_(along, along)] -= coupling.T @ inverse @ coupling
        return result

    return exchanged(sum(s * exchanged(c, 1) for s, c in zip(shares, matrices, strict=True)), -1)


@pytest.mark.parametrize(("sides", "normal"), list(product(SIDES, range(3))))
def test_laminates_are_exact(sides, normal):
    matrices = (
        np.stack([hooke(10, 0.2), hooke(1, 0.4)]) if sides == "mirror" else anisotropic(2).numpy()
    )
    first = np.indices((5, 5, 5))[normal] < 2
    layer = enn.EffectiveStiffness(spacing=(1, 2, 0.5), sides=sides, rtol=1e-10, stiffness=matrices)
    result = layer(channels(first, ~first).double())[0]
    np.testing.assert_allclose(result, laminate(matrices, [0.4, 0.6], normal), atol=1e-8)


@pytest.mark.parametrize("sides", SIDES)
def test_a_composite_lies_within_its_bounds(sides):
    stiff = enn.synthetic.gaussian_field((16, 16, 16), 0.4, 1.5).tensor()
    matrix = enn.EffectiveStiffness([10, 1], sides=sides)(torch.cat([stiff, 1 - stiff], 1))[
        0
    ].numpy()
    share, phases = stiff.mean().item(), [hooke(10, 0.3), hooke(1, 0.3)]
    voigt = share * phases[0] + (1 - share) * phases[1]
    reuss = np.linalg.inv(share * np.linalg.inv(phases[0]) + (1 - share) * np.linalg.inv(phases[1]))
    np.testing.assert_array_equal(matrix, matrix.T)
    assert min(np.linalg.eigvalsh(voigt - matrix)[0], np.linalg.eigvalsh(matrix - reuss)[0]) > 0
    bulk, shear = np.array([10, 1]) / 1.2, np.array([10, 1]) / 2.6
    upper, lower = (
        1 / ([share, 1 - share] @ (1 / (bulk + 4 * mu / 3))) - 4 * mu / 3 for mu in shear
    )
    assert lower < matrix[:3, :3].sum() / 9 < upper


def test_a_spherical_void_nearly_attains_the_hashin_shtrikman_bound():
    solid = (radius_from_centre(32, 3) > 9.9).float()
    void, bulk, shear = 1 - solid.mean().item(), 1 / 1.2, 1 / 2.6
    bound = 4 * shear * bulk * (1 - void) / (4 * shear + 3 * bulk * void)
    assert 0.99 < enn.ElasticConstant("bulk")(solid).item() / bound < 1


def assembled(weights, matrices, spacing, is_mirrored):
    """The matrix, and the nodal displacements of each load, from sparse differences along edges."""
    space, ndim = weights.shape[1:], weights.ndim - 1
    nodes, pairs, axes = np.add(space, is_mirrored), ORDER[ndim], range(ndim)
    count, cells = nodes.prod(), np.indices(space).reshape(ndim, -1)

    def corner(offset, a):
        columns = np.ravel_multi_index(cells + np.c_[offset], nodes, mode="wrap") + a * count
        return sparse.eye_array(ndim * count, format="csr")[columns]

    slopes, wiggles = {}, []
    for a, b in product(axes, axes):
        lows = [np.array(o) for o in product((0, 1), repeat=ndim) if not o[b]]
        edges = [
            (corner(o + np.eye(ndim, dtype=int)[b], a) - corner(o, a)) / spacing[b] for o in lows
        ]
        slopes[a, b] = sum(edges) / len(edges)
        wiggles += [(edge - slopes[a, b]) / len(edges) ** 0.5 for edge in edges]
    strain = sparse.vstack([slopes[a, b] + (a != b) * slopes[b, a] for a, b in pairs])
    each = list(zip(matrices, weights.reshape(len(weights), -1), strict=True))
    local = sum(sparse.kron(c, sparse.diags_array(w)) for c, w in each)
    penalty = sum(0.4 * c.diagonal()[ndim:].mean() * w for c, w in each)
    wiggle, kappa = sparse.vstack(wiggles), sparse.diags_array(np.tile(penalty, len(wiggles)))
    hourglass = wiggle.T @ kappa @ wiggle
    matrix, states = (strain.T @ local @ strain + hourglass).tocsr(), []
    at_wall = [
        np.isin(x, (0, n - 1)).ravel() for x, n in zip(np.indices(nodes), nodes, strict=True)
    ]
    for load, (i, j) in enumerate(pairs):
        held = [[at_wall[b] & ((a == b) != (i != j and b in (i, j))) for b in axes] for a in axes]
        free = ~(np.any(held, 1).ravel() & is_mirrored) & (matrix.diagonal() > 0)
        applied, w = np.repeat(np.eye(len(pairs))[load], cells.shape[1]), np.zeros(ndim * count)
        part = matrix[free][:, free]
        shifted = part + 1e-14 * sparse.diags_array(part.diagonal())  # hinges turn freely
        solver = splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0)
        for _ in range(12):  # which takes the shift out again
            force = strain.T @ (local @ (applied + strain @ w)) + wiggle.T @ (kappa @ (wiggle @ w))
            w[free] -= solver.solve(force[free])
        states.append((applied + strain @ w, wiggle @ w))
    energies = [[e @ local @ f + v @ kappa @ w for f, w in states] for e, v in states]
    return np.array(energies) / cells.shape[1]


def error_over_rtol(seed):
    random = np.random.default_rng(seed)
    ndim, is_mirrored = random.choice([2, 3]), bool(random.integers(2))
    shape = random.integers(2, (40, 12)[ndim - 2], ndim)
    blobs = ndimage.gaussian_filter(random.random(shape), random.choice([0, 0.7, 1.5]))
    solid = largest_cluster(blobs <= np.quantile(blobs, random.choice([0.5, 0.6, 0.8, 1])))
    solid = largest_cluster(stalked(random, shape)) if random.random() < 0.35 else solid
    first = random.random(shape) ** 3 if random.random() < 0.4 else random.random(shape) < 0.5
    weights = (np.stack([first, 1 - first]) * solid).astype("f4")
    young, poisson = (
        [1, 1 / random.choice([1, 1, 10, 1e3, 1e5, 1e8])],
        random.uniform(-0.5, 0.48, 2),
    )
    spacing, rtol = random.choice([1, 1, 3, 10]) ** random.random(ndim), random.choice([1e-4, 1e-2])
    layer = enn.EffectiveStiffness(young, poisson, spacing, SIDES[not is_mirrored], rtol)
    result = layer(torch.tensor(weights)[None])[0].double().numpy()
    matrices = [hooke(*pair, ndim) for pair in zip(young, poisson, strict=True)]
    expected = assembled(weights.astype(float), matrices, spacing, is_mirrored)
    # Where a solid bears nothing, the direct solve still lets its corners touch across the walls.
    size = np.sqrt(np.where(result.diagonal() > 0, expected.diagonal(), np.inf))
    counts = hooke(1, 0.3, ndim) > 0 if is_mirrored else True
    return (abs(result - expected) / np.outer(size, size) * counts).max() / rtol


@examples(20)
@given(st.integers(0, 10**9))
def test_rtol_holds_against_a_direct_solve(seed):
    assert error_over_rtol(seed) <= 1


@pytest.mark.parametrize("seed", [63, 111, 114])
def test_rtol_holds_where_a_very_soft_phase_resists_hinges(seed):
    assert error_over_rtol(seed) <= 1


@pytest.mark.parametrize("sides", SIDES)
def test_a_particle_on_a_stalk_does_not_stop_the_solve_early(sides):
    solid = np.indices((40, 40)).min(0) < 8
    solid[10:37, 12:37] = solid[8:10, 20] = True
    expected = assembled(solid[None].astype(float), [hooke(1, 0.3, 2)], (1, 1), sides == "mirror")
    result = enn.EffectiveStiffness(sides=sides)(channels(solid))[0]
    np.testing.assert_allclose(result.diagonal(), expected.diagonal(), rtol=1e-4)


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize("shape", [(4, 3), (3, 2, 3)])
def test_gradients_by_weights_and_moduli_match_finite_differences(shape, sides, device):
    def isotropic(weights, young, poisson):
        layer = enn.EffectiveStiffness(young, poisson, [1, 2, 1][: len(shape)], sides, 1e-13)
        return layer(weights)

    def general(weights, roots):
        return enn.EffectiveStiffness(sides=sides, rtol=1e-13, stiffness=roots @ roots.mT)(weights)

    weights = 0.1 + 0.4 * torch.rand(2, 2, *shape)
    roots = torch.diag_embed(1 + torch.rand(2, 6)) + (sides == "periodic") * torch.rand(2, 6, 6) / 3
    for function, *inputs in ((isotropic, weights, [3, 1], [0.1, 0.4]), (general, weights, roots)):
        inputs = [torch.as_tensor(x).to(device, torch.float64).requires_grad_() for x in inputs]
        assert torch.autograd.gradcheck(function, inputs, atol=1e-7, rtol=1e-5, fast_mode=True)


def test_moduli_are_parameters_under_every_transform():
    layer = enn.EffectiveStiffness(nn.Parameter(torch.tensor(2.0)), rtol=1e-8)
    weights = torch.rand(1, 1, 4, 4)
    matrix = layer(weights)
    matrix[0, 0, 0].backward()
    torch.testing.assert_close(layer.young.grad, matrix[0, 0, 0] / 2)
    assert list(layer.state_dict()) == ["young", "poisson"]

    def call(young):
        return func.functional_call(layer, {"young": young}, weights)

    torch.testing.assert_close(func.jacfwd(call)(torch.tensor(5.0)), matrix / 2)
    torch.testing.assert_close(func.vmap(call)(torch.tensor([2.0, 4.0]))[1], 2 * matrix)


@pytest.mark.parametrize("sides", SIDES)
def test_what_bears_no_load_gives_exactly_zero(sides, device):
    solids = torch.zeros(4, 1, 6, 6, 6, device=device)
    solids[0, 0, :, :2, :3] = solids[1, 0, 1:4, 1:4, 1:4] = 1  # a rod, and a loose block
    solids[2, 0, range(6), range(6), range(6)] = 1  # a chain that touches at its corners
    solution = enn.EffectiveStiffness(sides=sides).solve(solids.requires_grad_())
    assert solution.effective.count_nonzero() == 1
    assert solution.young[0].tolist() == [pytest.approx(1 / 6, rel=1e-4), 0, 0]
    constants = solution.young, solution.shear, solution.poisson, solution.bulk
    sum(x.sum() for x in (solution.effective, *constants)).backward()
    assert solids.grad.isfinite().all()
    assert solids.grad[0].any()


@pytest.mark.parametrize("sides", SIDES)
def test_the_fields_give_the_matrix_and_levins_expansion(sides, monkeypatch):
    monkeypatch.setattr("evoxels_nn.properties.elasticity.job._SLAB", 1)
    first = enn.synthetic.gaussian_field((10, 7, 6), 0.4, 1.0).tensor(dtype=torch.float64)
    layer = enn.EffectiveStiffness([5, 1], [0.2, 0.35], sides=sides, rtol=1e-12)
    solution = layer.solve(torch.cat([first, 1 - first], 1))
    matrix, seen = solution.effective[0], torch.tensor(hooke(1, 0.3) > 0) | (sides == "periodic")
    torch.testing.assert_close(solution.stress[0].mean((2, 3, 4)) * seen, matrix, atol=1e-6, rtol=0)
    torch.testing.assert_close(solution.strain[0].mean((2, 3, 4)) * seen, torch.eye(6).double())
    swelling, soft = np.array([1, 1, 1, 0, 0, 0]), np.linalg.inv([hooke(5, 0.2), hooke(1, 0.35)])
    stress = np.linalg.solve(soft[0] - soft[1], (0.03 - 0.01) * swelling)
    levin = 0.01 * swelling + (np.linalg.inv(matrix.numpy()) - soft[1]) @ stress
    np.testing.assert_allclose(solution.expansion([0.03, 0.01])[0], levin, atol=1e-7)
    np.testing.assert_allclose(solution.expansion(0.02)[0], 0.02 * swelling, atol=1e-7)


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize("shape", [(19, 8), (5, 6, 17)])
def test_warm_starts_and_the_portable_path_agree(shape, sides, request):
    weights = torch.rand(1, 2, *shape) / 2
    layer = enn.EffectiveStiffness(
        [1, 3], sides=sides, spacing=[1, 2, 1.5][: len(shape)], warm_start=True
    )
    first, second = layer.solve(weights), layer.solve(weights)
    assert second.iterations < first.iterations
    layer.forget()
    request.getfixturevalue("portable_path")
    portable = layer.solve(weights)
    assert abs(portable.iterations - first.iterations) <= 1
    for other in (second, portable):
        torch.testing.assert_close(other.effective, first.effective, rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("traced_only")
def test_the_operator_compiles():
    weights = torch.rand(1, 1, 4, 5)
    torch.testing.assert_close(
        *(enn.EffectiveStiffness(compiled=c)(weights) for c in (True, False))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"young": -1.0}, "young must be non-negative"),
        ({"young": float("nan")}, "NaN"),
        ({"poisson": 0.5}, "between −1 and 0.5"),
        ({"young": [1, 2, 3]}, "input has 2 channels"),
        ({"stiffness": -torch.eye(6)}, "positive definite"),
        ({"stiffness": torch.ones(6, 6).triu()}, "symmetric"),
        ({"stiffness": torch.eye(6) + 0.1}, 'sides="periodic"'),
        ({"stiffness": torch.eye(4)}, r"\(channels, 6, 6\)"),
        ({"stiffness": torch.eye(3)}, "A volume needs"),
        ({"stiffness": torch.eye(6), "young": 3}, "either"),
        ({"sides": "neumann"}, "Choose from"),
    ],
)
def test_impossible_moduli_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        enn.EffectiveStiffness(**options)(torch.rand(1, 2, 2, 2, 2) / 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_slanted_sheets_bear_no_load_and_have_no_poissons_ratio(dtype):
    i, j = np.indices((32, 32))
    sheets = torch.tensor((i - j) % 32 < 8).to(dtype)[None, None]
    found = enn.EffectiveStiffness(sides="periodic").solve(sheets)
    assert found.effective[0, 0, 0] > 0.01
    assert not found.young.any()
    assert not found.poisson.any()
