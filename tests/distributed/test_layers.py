"""The options of layers and fits under DDP, and on a split volume."""

import warnings

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import evoxels_nn as enn
from evoxels_nn.backend.compile import compilation
from recipes.waves import KdV
from tests.distributed.ranks import assert_agrees, rank, split
from tests.helpers import noise, tracing_only

pytestmark = pytest.mark.slow

F64 = {"dtype": torch.float64}


def learned(value):
    return nn.Parameter(torch.tensor(value, **F64))


class Penalised(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, u):
        u = u.clone().requires_grad_()
        result = self.layer(u)
        (slope,) = torch.autograd.grad(result.pow(3).sum(), u, create_graph=True)
        return result + slope


def explosive():
    return enn.IMEX(enn.ReactionDiffusion(learned(0.5), source=lambda u: u**3), 0.1)


MODELS = {
    "segmented": lambda: nn.Sequential(nn.Conv1d(1, 1, 3).double(), enn.Segmented(fraction=0.5)),
    "truncated": lambda: enn.Rollout(explosive(), 6, at=[1, 5, 6], truncate=3, checkpoint=True),
    "failing": lambda: enn.Rollout(explosive(), 12, on_failure="nan"),
    "waves": lambda: enn.Rollout(enn.ETDRK(KdV(), 0.1, stabiliser=learned(0.9)), 3),
    "penalty": lambda: Penalised(
        enn.Rollout(enn.IMEX(enn.CahnHilliard(learned(2.0)), 0.5, True), 4)
    ),
}


def gradients_under_ddp(name):
    compilation.inductor, original = tracing_only, compilation.inductor
    u, weights = noise(4, 1, 8, **F64), torch.rand(4, **F64)
    u[3] *= 30 if name == "failing" else 1
    model, found = MODELS[name](), []
    for layer, part in (
        (model, slice(None)),
        (DistributedDataParallel(model), slice(2 * rank(), 2 * rank() + 2)),
    ):
        for _ in range(2):  # DDP complains of a missing gradient at the next call
            model.zero_grad()
            with warnings.catch_warnings(action="ignore", category=enn.SampleWarning):
                result = layer(u[part]).flatten(1).nan_to_num(0.0)
            (weights[part] * result.cumsum(1).square().sum(1)).mean().backward()
        found.append([parameter.grad.clone() for parameter in model.parameters()])
    compilation.inductor = original
    compilation._variants.clear()
    torch.testing.assert_close(*found)
    assert found[0][0].any()


@pytest.mark.parametrize("name", MODELS)
def test_two_ranks_give_the_gradients_of_one(two, name):
    two(gradients_under_ddp, name)


def exported_from_ddp(path):
    model, u = DistributedDataParallel(explosive()), noise(2, 1, 6, **F64)
    with pytest.raises(TypeError, match=r"DistributedDataParallel cannot.*\.module"):
        enn.export(model, u, path)
    enn.export(model.module, u, path)  # both ranks write the same file, each in one piece
    dist.barrier()
    torch.testing.assert_close(torch.export.load(path).module()(u), model.module(u))


def test_the_module_within_ddp_is_exported(two, tmp_path):
    two(exported_from_ddp, str(tmp_path / "step.pt2"))


def on_a_split_volume():
    u = noise(3, 1, 6, 3, **F64)
    u[1, 0, 0] = 40
    layer = enn.Rollout(explosive(), 12, at=[0, 9, 12], truncate=5, on_failure="nan")
    found = []
    for state in (split(u), u):
        with pytest.warns(enn.SampleWarning, match=r"\[1\] of 3"):
            result = layer(state, stabiliser=0.8)
        result = result.full_tensor() if state is not u else result
        found.append((result, *torch.autograd.grad(result.nansum(), layer.step.pde.diffusivity)))
    torch.testing.assert_close(*found, equal_nan=True)
    assert_agrees(enn.Segmented()(split(u)), enn.Segmented()(u))
    with pytest.raises(TypeError, match="Give a threshold"):
        enn.Segmented(fraction=0.5)(split(u))
    with pytest.raises(ValueError, match=r"grid\.wavevector does not work on a split"):
        enn.IMEX(KdV(), 0.1)(split(u))


def test_rollout_options_hold_on_a_split_volume_and_waves_are_refused(two):
    two(on_a_split_volume)
