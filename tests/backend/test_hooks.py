import importlib.util

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import evoxels_nn as enn
from evoxels_nn.backend import hooks
from evoxels_nn.steppers import checkpointing
from tests.helpers import noise

pytestmark = pytest.mark.versions

PRIVATE = [
    (torch._C._autograd, "_top_saved_tensors_default_hooks"),
    (torch._C, "_storage_Use_Count"),
]


def reimported():
    spec = importlib.util.find_spec(hooks.__name__)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_this_torch_has_every_hook():
    assert hooks.in_func_transform is not hooks._transform_refuses
    assert hooks.in_forward_mode is not hooks._level_is_taken
    assert hooks.innermost_saving_hooks is not None
    storage = torch.empty(2).untyped_storage()
    assert hooks.is_unreferenced(storage)


@pytest.mark.parametrize("fate", ["missing", "changed"])
def test_a_hook_that_is_missing_or_answers_otherwise_is_not_used(fate, monkeypatch):
    for owner, name in PRIVATE:
        if fate == "missing":
            monkeypatch.delattr(owner, name)
        else:
            monkeypatch.setattr(owner, name, lambda *_: 1)
    module, held = reimported(), torch.empty(2)
    assert not module.is_unreferenced(held.untyped_storage())
    assert module.innermost_saving_hooks is None


def test_the_stand_ins_answer_truly():
    seen = [hooks._transform_refuses(), hooks._level_is_taken()]
    torch.vmap(lambda x: seen.append(hooks._transform_refuses()) or x)(torch.ones(1))
    with forward_ad.dual_level():
        seen.append(hooks._level_is_taken())
    assert seen == [False, False, True, True]


def test_results_do_not_depend_on_the_hooks(monkeypatch):
    monkeypatch.setattr(checkpointing, "CHECKPOINT_ABOVE_BYTES", 0)
    rate, u = nn.Parameter(torch.tensor(1.0)), noise(1, 1, 400, 400)
    layer = enn.Rollout(enn.IMEX(enn.CahnHilliard(diffusivity=rate), 1.0), 5)

    def outcome():
        with torch.no_grad():
            plain = layer(u)
        return plain, torch.autograd.grad(layer(u).square().sum(), rate)

    expected = outcome()
    for name, stand_in in {
        "in_func_transform": hooks._transform_refuses,
        "in_forward_mode": hooks._level_is_taken,
        "innermost_saving_hooks": None,
        "is_unreferenced": lambda storage: False,
    }.items():
        monkeypatch.setattr(hooks, name, stand_in)
    torch.testing.assert_close(outcome(), expected)
