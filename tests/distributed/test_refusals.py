"""What cannot be split is refused by name, and an error on one rank reaches all."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import evoxels_nn as enn
from evoxels_nn.distributed import meshes
from evoxels_nn.distributed.split_call import Layout
from evoxels_nn.equations.coefficients import peak
from tests.distributed.ranks import assert_agrees, rank, split
from tests.helpers import noise

pytestmark = pytest.mark.slow

SHAPE = (11, 4, 3)


def state():
    return noise(1, 1, *SHAPE)


def unsplittable():
    u = split(state())
    layers = [enn.Permeability(), enn.EffectiveStiffness(), enn.ElectrodeTortuosity()]
    layers += [enn.StructureFactor(), enn.TwoPointCorrelation(), enn.LocalThickness()]
    layers += [enn.ChordLengths(), enn.EulerNumber(), enn.Adaptive(enn.AllenCahn(), 0.1)]
    for layer in (*layers, enn.networks.UNet(1, 1, ndim=3), enn.networks.PropertyNet(0)):
        with pytest.raises(TypeError, match=f"{type(layer).__name__} cannot work on a split"):
            layer(u)
    with pytest.raises(RuntimeError, match=r"under torch\.func"):
        torch.func.vmap(enn.AllenCahn())(u[None])
    with pytest.raises(TypeError, match="cannot run Conv3d"):
        enn.Rollout(nn.Conv3d(1, 1, 1), 2)(u)


def test_other_layers_refuse_by_name(two):
    two(unsplittable)


def _by_planes(u):
    return torch.stack([plane * n for n, plane in enumerate(u.unbind(2))], 2)


def _shifted_in_place(u):
    result = u.clone()
    result[:, :, 1:] = u[:, :, :-1]
    return result


def laws_that_look_beyond_the_slab():
    laws = [
        nn.Conv3d(1, 1, 3, padding=1),
        nn.Conv3d(1, 1, (3, 1, 1), padding=(1, 0, 0), padding_mode="circular"),
        nn.InstanceNorm3d(1),
        partial(torch.roll, shifts=1, dims=2),
        lambda u: u - u.mean(),
        lambda u: u / peak(u),
        lambda u: u * u.max().item(),
        lambda u: u.cumsum(2),
        lambda u: u.transpose(2, 4).flip(-1).transpose(2, 4),
        lambda u: u.flatten(2).softmax(-1).view_as(u),
        lambda u: torch.fft.irfftn(torch.fft.rfftn(u, dim=(2, 3, 4)), u.shape[2:]),
        lambda u: functional.avg_pool3d(u, 3, 1, 1),
        lambda u: u * torch.linspace(0, 1, u.shape[2]).view(-1, 1, 1),
        lambda u: u * (1 / u.shape[2]),
        lambda u: torch.from_numpy(np.roll(u.numpy(), 1, 2)),
        lambda u: u + torch.randn_like(u),
        lambda u: u + torch.rand(()),
        _by_planes,
        _shifted_in_place,
    ]
    for law in laws:
        with pytest.raises(ValueError, match=r"cannot work on a split volume.*grid's operators"):
            enn.ReactionDiffusion(law)(split(state()))


def test_laws_that_look_along_the_split_axis_are_refused(two):
    two(laws_that_look_beyond_the_slab)


def laws_that_stay_within():
    u, table, field = state(), torch.rand(8), torch.rand(1, 1, *SHAPE)
    laws = [
        nn.Sequential(nn.Conv3d(1, 3, 1), nn.GELU(), nn.Conv3d(3, 1, (1, 3, 3), padding=(0, 1, 1))),
        lambda u: u.roll(1, -1) + u.mean(3, keepdim=True),
        lambda u: table[(7 * u).long()],
        lambda u: torch.where(u > 0.5, u.sigmoid(), field),
        lambda u: torch.cat([u, 1 - u], 1).softmax(1)[:, :1, :],
        lambda u: torch.einsum("bcxyz,k->bcxyz", u, table),
    ]
    for law in laws:
        pde = enn.ReactionDiffusion(source=law)
        assert_agrees(pde(split(u)), pde(u), 1e-5)


def test_laws_that_stay_within_a_plane_are_right(two):
    two(laws_that_stay_within)


def misuses():
    u, step = state(), enn.IMEX(enn.CahnHilliard(), 0.1)
    hidden = (nn.Parameter(torch.tensor(1.0)),)
    cases = {
        "cannot reach": lambda: step(split(u), source=lambda u, t: hidden[0] * u),
        "differ between the ranks": lambda: step(split(u), gamma=torch.tensor(1.0 + rank())),
        "not make the same call": lambda: step(split(u), gamma=1.0 + rank()),
        "that of a slab": lambda: step(split(u), gamma=split(u).to_local()),
        "not split like the state": lambda: step(u, gamma=split(u)),
        "draws random": lambda: enn.AllenCahn(bc=enn.Neumann(torch.rand_like))(split(u)),
        r"Shard\(2\)": lambda: step(split(u, 3)),
        "Use 1 ranks": lambda: step(split(u[:, :, :3])),
        "too few voxels in a plane": lambda: step(split(u[..., 0, 0])),
        "gamma must be positive": lambda: enn.CahnHilliard(gamma=split(u - (u == u.max()) * 1.0)),
    }
    for message, call in cases.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    assert_agrees(step(split(u)), step(u), 1e-6)


def test_misuse_is_named_and_the_next_call_works(two):
    two(misuses)


def failing(culprit, calls):
    u, count = state(), iter(range(10**6))

    def source(u, t):
        if rank() == culprit and next(count) == calls:
            raise KeyError("no such table")
        return 0 * u

    layer = enn.Rollout(enn.IMEX(enn.AllenCahn(), 0.1), 30)
    with pytest.raises(KeyError, match="no such table") as caught:
        enn.Rollout(enn.IMEX(enn.CahnHilliard(source=source), 0.1), 30)(split(u))
    assert (f"On rank {culprit}" in str(caught.value)) == (rank() != culprit)
    assert_agrees(layer(split(u)), layer(u), 1e-5)


@pytest.mark.parametrize(("culprit", "calls"), [(0, 0), (1, 10), (2, 25)])
def test_an_error_on_one_rank_is_raised_on_all(three, culprit, calls):
    three(failing, culprit, calls)


def checks():
    u, layer = state(), enn.Rollout(enn.IMEX(enn.CahnHilliard(), 1.0), 3)
    u[0, 0, -1, 0, 0] = torch.nan
    with pytest.raises(enn.NonFiniteError, match=r"^The input holds NaN"):
        enn.Rollout(enn.RungeKutta(enn.ReactionDiffusion(), 0.01, 1), 1)(split(u))
    sharp = torch.zeros(1, 1, 32, 8, 8)
    sharp[:, :, -6:-3, 2:5] = 1
    with pytest.warns(enn.StepSizeWarning, match="overshot"):
        layer(split(sharp), dt=500.0)
    with pytest.warns(enn.AccuracyWarning, match="expects fractions"):
        enn.VolumeFraction()(split(2 * sharp))
    with pytest.raises(ValueError, match="must be non-negative"):
        enn.Tortuosity()(split(-sharp))


def test_trouble_in_the_last_slab_is_seen_by_every_rank(three):
    three(checks)


def traffic():
    u, step = split(noise(1, 1, 12, 6, 5)), enn.IMEX(enn.CahnHilliard(), 0.1)
    link, sent = Layout.of(u, "").link, []
    for steps in (10, 11):
        before = link.bytes_sent
        enn.Rollout(step, steps, check=False)(u)
        sent.append(link.bytes_sent - before)
    return sent[1] - sent[0]


def test_a_step_sends_two_transposes_and_some_planes(ranks):
    owned, count = 12 * 6 * 5 / ranks.count, ranks.count
    assert set(ranks(traffic)) == {8 * owned * (count - 1) / count + 6 * 4 * 6 * 5}


def test_empty_slabs_are_refused_with_a_number_of_ranks_that_fits():
    with pytest.raises(ValueError, match=r"100 planes on 16 ranks leave the last with 0.*Use 15"):
        meshes.check_shape((100, 8, 8), 16)
