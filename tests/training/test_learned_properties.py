from pathlib import Path

import pytest
import torch
from lightning import Trainer
from torch import nn

import evoxels_nn as enn
from evoxels_nn.cli import main
from evoxels_nn.design import Design, Match, Minimise, Voxels
from evoxels_nn.networks import PropertyNet
from evoxels_nn.training import PropertyFit, StructureData

KINDS = [{"kind": "gaussian_field", "fraction": [0.6, 0.9], "length": [1.0, 2.0]}]


def data_of(count=12, **options):
    return StructureData((16, 16), count, KINDS, **options)


def fit_of(layer, **options):
    return PropertyFit(layer, PropertyNet(getattr(layer, "axis", 0), 2, 16, 2), **options)


def quiet(epochs):
    off = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    return Trainer(max_epochs=epochs, accelerator="cpu", enable_model_summary=False, **off)


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    fit, data = fit_of(enn.Tortuosity(), learning_rate=0.01), data_of(160, test=0.2)
    quiet(20).fit(fit, data)
    return fit, torch.utils.data.default_collate([data.test[k] for k in range(len(data.test))])


def test_the_network_learns_values_and_gradients(trained):
    fit, held = trained
    structures, truth = held["structure"].clone().requires_grad_(), held["value"].log()
    guess = fit.surrogate.estimate(structures).log()
    assert (guess - truth).abs().median() < 0.5 * (truth - truth.median()).abs().median()
    (slope,) = torch.autograd.grad(guess.sum(), structures)
    ours, theirs = (nn.functional.avg_pool2d(x, 4).flatten(1) for x in (slope, held["gradient"]))
    assert torch.cosine_similarity(ours, theirs).median() > 0.6


def test_it_knows_blocked_and_strange_structures(trained, device):
    fit, held = trained
    blocked = held["structure"][:1].to(device, copy=True)
    blocked[:, :, 7] = 0
    assert fit.surrogate.to(device).estimate(blocked) == torch.inf
    fit.cpu()
    for strange, word in [
        (torch.ones(1, 1, 16, 16), "mean is 1"),
        (torch.rand(1, 1, 16, 20), "shape"),
    ]:
        with pytest.warns(enn.AccuracyWarning, match=word):
            fit(strange)
    with pytest.raises(RuntimeError, match="not trained"):
        fit_of(enn.Tortuosity())(blocked.cpu())


def test_a_design_is_steered_by_the_network_and_judged_by_the_solver(trained):
    fit = fit_of(enn.Tortuosity())
    fit.load_state_dict(trained[0].state_dict())
    fit.surrogate.level += 0.3  # so that the network alone would be far off
    objective = Match(fit, 1.6)
    result = Design(Voxels((16, 16)), [objective], 0.7, iterations=100).run()
    assert enn.Tortuosity()(result.labels.float()) == pytest.approx(1.6, rel=0.02)
    far, solves = Minimise(fit), []
    far.layer.register_forward_hook(lambda *_: solves.append(1))
    history = Design(Voxels((16, 16)), [far], 0.7, iterations=20).run().history
    assert 0 < len(solves) < len(history) / 2
    assert torch.equal(
        objective._estimate.surrogate.network.head.weight, fit.surrogate.network.head.weight
    )


@pytest.mark.filterwarnings("ignore:The solver had doubts")
@pytest.mark.parametrize("layer", [enn.Permeability(1), enn.ElasticConstant("young", 0)], ids=str)
def test_augmented_labels_are_those_of_the_solver(layer):
    data = data_of(4, validation=0)
    quiet(0).fit(fit_of(layer), data)
    assert data.labelled.symmetries == ([], [0, 1], [])
    sample = data.train[7]
    structure = sample["structure"][None].requires_grad_()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("evoxels_nn.properties.flow.layers._TOLERATED", 9)
        value = layer(structure)
    slope = 256 * torch.autograd.grad(value.log(), structure)[0][0]
    assert value.item() == pytest.approx(sample["value"].item(), rel=1e-3)
    assert (slope - sample["gradient"]).norm() < 0.03 * slope.norm()


def test_stored_labels_are_reused_only_for_the_same_recipe(tmp_path):
    path = tmp_path / "labels.h5"
    first, second = data_of(path=path), data_of(path=path)
    quiet(0).fit(fit_of(enn.Tortuosity()), first)
    layer = enn.Tortuosity()
    layer.register_forward_hook(lambda *_: pytest.fail("It solved again."))
    quiet(0).fit(fit_of(layer), second)
    assert torch.equal(first.labelled.gradients, second.labelled.gradients)
    with pytest.raises(ValueError, match="another layer"):
        quiet(0).fit(fit_of(enn.Tortuosity(1)), data_of(path=path))
    with pytest.raises(ValueError, match="one positive number"):
        quiet(0).fit(fit_of(enn.EffectiveStiffness()), data_of())
    with pytest.raises(ValueError, match="percolate"):
        quiet(0).fit(
            fit_of(enn.Tortuosity()), StructureData((8, 8), 4, {"kind": "spheres", "fraction": 0})
        )


@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # the pores are narrow
def test_a_config_trains_on_crops_and_a_design_config_takes_the_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    enn.synthetic.gaussian_field((16, 16, 16), 0.3, 1.5).save("scan.tif")
    line = "--config configs/permeability.yaml --data.shape=[8,8,8] --data.count=6"
    line += ' --data.structures=[{"image":"scan.tif","phase":0}] --checkpoint.dirpath=out'
    assert main(["fit", *line.split(), "--trainer.max_epochs=1"]) == 0
    for command in ("test", "predict"):
        assert main([command, *line.split(), "--ckpt_path=out/last.ckpt"]) == 0
    assert {"validation.png", "test.png", "predictions.csv"} <= {p.name for p in Path().rglob("*")}
    Path("d.yaml").write_text(
        "objectives: [{class_path: evoxels_nn.design.Maximise, "
        "init_args: {layer: {checkpoint: out/last.ckpt}}}]"
    )
    line = "design --config d.yaml --shape 8 8 8 --fraction 0.7 --iterations 10 --out designed"
    assert main(line.split()) == 0
    assert "Permeability" in Path("designed/targets.csv").read_text()
