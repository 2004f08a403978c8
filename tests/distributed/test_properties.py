"""Property layers on uneven slabs, against one process."""

import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.properties.geometry import contacts, scatter
from tests.distributed.ranks import assert_agrees, compare, split, whole

pytestmark = pytest.mark.slow

SHAPE = (11, 6, 5)
F64 = {"dtype": torch.float64}


def pores(seed=0, shape=SHAPE):
    return (torch.rand(2, 1, *shape, generator=torch.Generator().manual_seed(seed)) < 0.6).double()


def transport(sides):
    field = pores() * (0.2 + torch.rand(2, 1, *SHAPE, **F64))
    for axis in range(3):
        layer = enn.Tortuosity(axis, (1.0, 1.3, 0.8), sides, rtol=1e-13)
        compare(layer, [field], tolerance=1e-6)  # the gradient's error is √rtol
        ours, theirs = layer.solve(split(field)), layer.solve(field)
        assert_agrees(ours.effective, theirs.effective)
        assert_agrees(ours.concentration, theirs.concentration, 1e-5)
        assert_agrees(ours.flux, theirs.flux, 1e-5)


@pytest.mark.parametrize("sides", ["neumann", "periodic"])
def test_tortuosity_with_its_fields_and_gradient(ranks, sides):
    ranks(transport, sides)


def tensor():
    for field in (pores(1), pores(2, SHAPE[:2]) + 0.1):
        compare(enn.EffectiveTensor(rtol=1e-13), [field], tolerance=1e-6)


def test_the_periodic_tensor(ranks):
    ranks(tensor)


def serpentine():
    """One path that runs up and down through all slabs, and so is many clusters in each."""
    image = torch.zeros(1, 1, 11, 11, **F64)
    image[..., 1:-1, ::2] = 1
    image[..., -2, 1::4] = image[..., 1, 3::4] = 1
    image[..., 0, 0] = 1
    across = enn.EffectiveDiffusivity(1, rtol=1e-12)
    assert_agrees(across(split(image)), across(image))
    assert enn.Tortuosity(0)(split(image)).item() == float("inf")
    image[..., 0, 0], image[..., 0, -1], image[..., -1, 0] = 0, 1, 0
    image[..., 1:-2, 0], image[..., -1, 0] = 0, 1
    # In series: each voxel of the path has the resistance 1.
    resistance = 1 / enn.EffectiveDiffusivity(0, rtol=1e-12)(split(image)).item()
    assert resistance == pytest.approx(image.sum().item(), rel=1e-10)
    assert enn.PercolatingFraction()(split(image)).tolist() == [[1.0, 1.0]]


def test_a_cluster_that_winds_through_every_slab(ranks):
    ranks(serpentine)


def random_clusters(seed):
    image = (torch.rand(3, 1, 11, 7, generator=torch.Generator().manual_seed(seed)) < 0.62).double()
    for layer in (enn.PercolatingFraction(), enn.EffectiveTensor(rtol=1e-11)):
        torch.testing.assert_close(layer(split(image)), layer(image), rtol=0, atol=1e-10)


def test_clusters_near_the_percolation_threshold(three):
    for seed in range(8):
        three(random_clusters, seed)


def shapes(periodic, is_masked):
    phases = torch.rand(2, 3, *SHAPE, **F64).softmax(1)
    mask = (torch.rand(SHAPE) < 0.9) if is_masked else None
    options = {"spacing": (1.0, 1.3, 0.8), "periodic": periodic, "mask": mask}
    compare(enn.VolumeFraction(mask), [phases[:, :1]])
    compare(enn.SurfaceArea(**options), [phases[:, :1]])
    before, contacts._CHUNK = contacts._CHUNK, 1
    for kind in (enn.InterfacialArea, enn.TriplePhaseBoundary):
        compare(kind(**options), [phases])
    contacts._CHUNK = before
    if is_masked:
        fraction = enn.VolumeFraction()
        assert_agrees(fraction(split(pores()), split(mask, 0)), fraction(pores(), mask))


@pytest.mark.parametrize(("periodic", "is_masked"), [(True, False), (False, False), (False, True)])
def test_fractions_areas_and_lines(ranks, periodic, is_masked):
    ranks(shapes, periodic, is_masked)


def intervals():
    image = enn.synthetic.gaussian_field((23, 12, 10), 0.6, 1.0).tensor(dtype=torch.float64)
    assert_agrees(*(enn.VolumeFraction().uncertainty(x) for x in (split(image), image)))
    c, partition = (
        enn.Tortuosity(0).solve(image).concentration,
        Layout.of(split(image), "").partition,
    )
    ours = scatter.tortuosities_of_parts(
        *(split(x).to_local() for x in (image, c)), 0, (1, 1, 1), partition
    )
    assert ours == pytest.approx(scatter.tortuosities_of_parts(image, c, 0, (1, 1, 1)), rel=1e-12)


def test_intervals_of_fraction_and_tortuosity(three):
    three(intervals)


def of_scan(path, axis):
    scan = enn.VoxelFields.load_split(path, phase=0, crop=[(0, 47), (0, 40), (0, 40)])
    return enn.Tortuosity(axis)(scan).item(), enn.Tortuosity(axis, rtol=1e-6)(whole(scan)).item()


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_scan_is_within_rtol(two, axis):
    enn.datasets.load("nmc_cathode")  # the ranks must not be the ones to find it missing
    ours, theirs = two(of_scan, "sample:nmc_cathode", axis)[0]
    assert ours == pytest.approx(theirs, rel=1e-4)
