"""A checkpoint alone gives its model back."""

import inspect
import io
import pickle
import re
from importlib import import_module
from pathlib import Path

import pytest
import torch
from torch import nn

import evoxels_nn as enn
from evoxels_nn.design import Bound, Design, Match, Minimise, Reconstruction, Voxels
from evoxels_nn.networks import FNO, HybridStep, NeuralStep, PerPhase, UNet
from evoxels_nn.training import Blur, CoefficientFit, Projection, SurrogateFit, blueprints
from tests.helpers import noise
from tests.released import models

U = noise(1, 1, 8, 8)


@pytest.fixture
def saved(make_trainer, tmp_path):
    def save(module):
        for parameter in module.parameters():
            parameter.data += 0.01 * torch.rand_like(parameter)
        module.load_state_dict(module.state_dict())  # which writes coefficients back
        trainer = make_trainer()
        trainer.strategy.connect(module)
        trainer.save_checkpoint(tmp_path / "a.ckpt")
        return tmp_path / "a.ckpt"

    return save


def hybrid():
    solver = enn.Rollout(enn.IMEX(enn.CahnHilliard(mobility=enn.laws.Neural(2)), 0.1), 3)
    return SurrogateFit(HybridStep(solver, UNet(2, width=2), scale=0.1), pde=solver.step.pde)


def measured():
    pde = enn.AllenCahn(mask=(U > 0.45).float(), spacing=(1, 2), bc=enn.Robin(0.5, 1.0))
    options = {"observe": [Blur(0.7), Projection(1)], "start": U, "loss": nn.HuberLoss(delta=0.1)}
    return CoefficientFit(enn.RKC(pde, 0.1), ["mobility", "start"], **options)


def phases():
    step = enn.ETDRK(enn.ReactionDiffusion(source=enn.laws.Legendre([0.1, 0.2])), 0.5, order=4)
    return CoefficientFit(step, predictors={"diffusivity": PerPhase([1.0, 2.0], [3, 7])})


@pytest.mark.parametrize(
    "make",
    [hybrid, measured, phases, lambda: SurrogateFit(NeuralStep(FNO(1, 1, [4, 4], 2, 1), 2.0))],
)
def test_a_model_of_the_librarys_classes_loads_alone(make, saved):
    module = make()
    path, random = saved(module), torch.get_rng_state()
    loaded = type(module).load_from_checkpoint(path)
    assert torch.equal(torch.get_rng_state(), random)
    assert repr(loaded) == repr(module)
    assert len(list(loaded.parameters())) == len(list(module.parameters()))
    assert torch.equal(loaded.step(U), module.step(U))
    torch.testing.assert_close(loaded.state_dict(), module.state_dict(), rtol=0, atol=0)
    assert repr(type(module).load_from_checkpoint(io.BytesIO(path.read_bytes()))) == repr(module)


def test_designs_and_reconstructions_load_alone(saved):
    objectives = [Match(enn.ElasticConstant(), 0.1), Bound(enn.VolumeFraction(), low=0.1)]
    design = Design(Voxels((12, 12), seed=3), [*objectives, Minimise(enn.Tortuosity(1))], 0.5)
    sections = enn.synthetic.gaussian_field((32, 32), 0.5, 1.0)
    for module in (design, Reconstruction(sections, width=8)):
        loaded = type(module).load_from_checkpoint(saved(module))
        assert repr(loaded) == repr(module)
        torch.testing.assert_close(loaded.state_dict(), module.state_dict(), rtol=0, atol=0)


NEEDED = {"pde": enn.CahnHilliard(), "dt": 1.0, "mask": U, "current": 0.1, "phases": 3, "steps": 2}
NEEDED |= {"value": 1.0, "transfer": 1.0, "frequencies": [1.0], "coefficients": [1.0], "labels": 2}
NEEDED |= {"law": enn.laws.Neural(2), "network": UNet(), "layer": enn.Permeability(), "kinds": 1}
NEEDED |= {"step": enn.IMEX(enn.CahnHilliard(), 1.0), "values": [1.0], "ranges": [[0.0, 1.0]]}
NEEDED |= {"solver": NEEDED["step"], "inputs": 1, "outputs": 1, "modes": [2]}
NEEDED |= {"times": NEEDED["law"], "conductivity": [1.0, 2.0]}


@pytest.mark.parametrize("package", ["", ".laws", ".networks"])
def test_every_exported_module_can_be_described(package):
    module = import_module(f"evoxels_nn{package}")
    for kind in (getattr(module, name) for name in module.__all__):
        if isinstance(kind, type) and issubclass(kind, nn.Module) and kind is not enn.laws.Law:
            parameters = inspect.signature(kind).parameters.values()
            names = [
                p.name
                for p in parameters
                if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
            ]
            original = kind(**{name: NEEDED[name] for name in names})
            assert repr(blueprints._build(blueprints._describe(original, {}), {})) == repr(original)


def test_what_a_checkpoint_cannot_build_is_asked_for(saved):
    step = NeuralStep(nn.Conv2d(1, 1, 1), 1.0)
    path = saved(SurrogateFit(step, pde=enn.CahnHilliard(mobility=torch.abs)))
    with pytest.raises(TypeError, match=r"step holds a Conv2d.*step="):
        SurrogateFit.load_from_checkpoint(path)
    assert SurrogateFit.load_from_checkpoint(path, step=step).step is step
    with pytest.raises(TypeError, match="is of a SurrogateFit"):
        CoefficientFit.load_from_checkpoint(path)
    with pytest.raises(TypeError, match=r"did not describe.*step="):
        CoefficientFit.load_from_checkpoint(Path(models.__file__).with_name("v1") / "fit.ckpt")
    path = saved(CoefficientFit(NEEDED["step"], ["gamma"], observe=lambda u: u, start=U))
    with pytest.raises(TypeError, match="observe holds a function"):
        CoefficientFit.load_from_checkpoint(path)


@pytest.mark.parametrize(
    "name",
    ["pathlib.Path", "evoxels_nn.fields.atomic.Path", "torch.nn.LSTM", "evoxels_nn.later.Step"],
)
def test_a_checkpoint_builds_nothing_but_the_librarys_modules(name, saved):
    path = saved(phases())
    stored = torch.load(path, weights_only=True)
    stored["evoxels_nn_blueprint"]["arguments"]["step"]["class"] = name
    torch.save(stored, path)
    with pytest.raises(ValueError, match="no class of this release"):
        CoefficientFit.load_from_checkpoint(path)
    path.write_bytes(pickle.dumps({"state_dict": Path()}, 2))
    with pytest.raises(ValueError, match="unpickling"):
        CoefficientFit.load_from_checkpoint(path)


def test_a_table_of_times_loads_with_its_model(saved):
    table = enn.Schedule([0, 1e9 + 0.5], nn.Parameter(torch.tensor([1.0, 2.0])), "previous")
    fit = CoefficientFit(enn.IMEX(enn.CahnHilliard(diffusivity=table), 1.0))
    loaded = CoefficientFit.load_from_checkpoint(saved(fit)).step.pde.diffusivity
    assert [loaded(t).item() for t in (1e9, 1e9 + 1)] == table.values.tolist()
    assert loaded.values.requires_grad


def test_a_checkpoint_names_its_classes_as_they_are_exported(saved):
    pde = enn.CahnHilliard(mobility=enn.laws.Neural(2), bc=enn.Dirichlet(0.5))
    observe = [enn.training.Projection(0), nn.Flatten()]
    fit = CoefficientFit(enn.IMEX(pde, 1.0), observe=observe, start=U)
    stored = torch.load(saved(fit), weights_only=True)
    paths = set(re.findall(r"'class': '(\w+\.[\w.]+)'", repr(stored)))
    ours = ("IMEX", "CahnHilliard", "Dirichlet", "laws.Neural", "training.Projection")
    of_torch = {"torch.nn.Sequential", "torch.nn.Flatten"}
    assert paths == {f"evoxels_nn.{name}" for name in ours} | of_torch
    assert stored["evoxels_nn_version"] == 4
