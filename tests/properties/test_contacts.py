"""Pair areas and triple lines against spheres, caps and discs."""

import math
from itertools import permutations

import numpy as np
import pytest
import torch

import evoxels_nn as enn
from tests.helpers import profile, radius_from_centre

TILTS = [(1, 0, 0), (1, 1, 0), (1, 1, 1), (1, 2, 3), (0.1, 1, 0.02)]


def channels(labels, count=3):
    return torch.cat([(labels == label).float() for label in range(count)], 1)


@pytest.mark.parametrize("film", [1.0, 1.5, 2.0])
def test_a_film_keeps_two_phases_apart(film, device):
    radius = radius_from_centre(48, 3).to(device)
    coated = channels((radius > 20).long() + (radius > 20 + film))
    areas = enn.InterfacialArea()(coated)[0] * 48**3
    assert areas[0, 2] == 0
    spheres = [4 * math.pi * r**2 for r in (20, 20 + film)]
    assert [areas[0, 1].item(), areas[1, 2].item()] == pytest.approx(spheres, rel=0.03)
    if film >= 1.5:
        assert enn.TriplePhaseBoundary()(coated) == 0


def cut_sphere(tilt, height):
    """Two parts of a sphere of radius 20, and what surrounds them."""
    x = torch.stack(torch.meshgrid(*[torch.arange(46.0) - 22.5] * 3, indexing="ij"), -1)
    above = x @ torch.tensor(tilt, dtype=x.dtype) / math.hypot(*tilt) > height
    return channels(torch.where(x.norm(dim=-1) < 20, above.long(), 2)[None, None])


# Off the centre, voxels would move a plane of the lattice by enough to change its caps.
@pytest.mark.parametrize(
    ("tilt", "height"), [(tilt, 0.01) for tilt in TILTS] + [((1, 0, 0), 8), ((0.3, 1, 0.7), 8)]
)
def test_caps_discs_and_their_rim_at_any_tilt(tilt, height):
    phases, rim = cut_sphere(tilt, height), math.sqrt(400 - height**2)
    areas = enn.InterfacialArea()(phases)[0] * 46**3
    caps = [2 * math.pi * 20 * (20 + side * height) for side in (1, -1)]
    np.testing.assert_allclose(areas[[0, 0, 1], [1, 2, 2]], [math.pi * rim**2, *caps], rtol=0.03)
    line = enn.TriplePhaseBoundary(0.5)(phases).item() * 23**3
    assert line == pytest.approx(math.pi * rim, rel=0.05)


def test_the_order_of_the_channels_does_not_matter_and_each_is_read():
    phases, layer = cut_sphere((1, 2, 3), 5), enn.TriplePhaseBoundary()
    for order in permutations(range(3)):
        torch.testing.assert_close(layer(phases[:, order]), layer(phases))
        assert layer(phases * torch.tensor(order).clamp(max=1).view(3, 1, 1, 1)) == 0


def test_soft_phases_have_their_areas_and_their_triple_line():
    ball = profile(16 - radius_from_centre(48, 3), 1.5)
    upper = profile(torch.arange(48) - 23.5, 1.5)
    phases = torch.cat([ball, (1 - ball) * upper, (1 - ball) * (1 - upper)], 1)
    areas = enn.InterfacialArea()(phases)[0] * 48**3
    cap, plane = 2 * math.pi * 16**2, 48**2 - math.pi * 16**2
    np.testing.assert_allclose(areas[[0, 0, 1], [1, 2, 2]], [cap, cap, plane], rtol=0.04)
    line = enn.TriplePhaseBoundary()(phases).item() * 48**3
    assert line == pytest.approx(2 * math.pi * 16, rel=0.05)


def test_unequal_spacing():
    phases = cut_sphere((0, 1, 1), 0.01)[:, :, ::2]
    volume = phases[0, 0].numel() * 2
    area = enn.InterfacialArea((2, 1, 1))(phases)[0, 0, 2].item() * volume
    assert area == pytest.approx(2 * math.pi * 400, rel=0.05)
    line = enn.TriplePhaseBoundary((2, 1, 1))(phases).item() * volume
    assert line == pytest.approx(2 * math.pi * 20, rel=0.1)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("kind", [enn.InterfacialArea, enn.TriplePhaseBoundary])
def test_slabs_give_what_the_whole_does(kind, periodic, monkeypatch):
    phases, layer = torch.rand(2, 3, 25, 5, 4, dtype=torch.float64), kind((1, 2, 3), periodic)
    whole = layer(phases)
    monkeypatch.setattr("evoxels_nn.properties.geometry.contacts._CHUNK", 1)
    torch.testing.assert_close(layer(phases), whole)
