"""Exported programs, against the layers, where the package cannot be imported."""

import subprocess
import sys

import onnxruntime
import pytest
import torch
from torch import nn

import evoxels_nn as enn
from evoxels_nn.networks import HybridStep, UNet
from recipes.waves import KdV
from tests.helpers import make_equation, noise, state_for

WITHOUT_THE_PACKAGE = """
import sys
sys.modules["evoxels_nn"] = None
import torch
for name in sys.argv[1:]:
    program = torch.export.load(f"{name}.pt2").module()
    torch.save(program(*torch.load(f"{name}.in")), f"{name}.out")
"""
WALLS = {"periodic": "periodic", "walls": ("neumann", enn.Dirichlet(0.5))}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hybrid_rollout(bc):
    network = UNet(3, width=2, levels=2, periodic=bc == "periodic")
    nn.init.normal_(network.head.weight)
    solver = enn.IMEX(enn.CahnHilliard(bc=bc), 1.0)
    return enn.Rollout(HybridStep(solver, network, ["diffusivity"], True, scale=0.05), 2, every=1)


def other_inputs():
    """Another batch size, and other coefficients, than the example's."""
    return noise(3, 1, 8, 7, amplitude=0.2), torch.tensor([0.5, 1.0, 2.0])


def in_onnxruntime(path, **inputs):
    arrays = {name: x.numpy() for name, x in inputs.items()}
    return torch.from_numpy(onnxruntime.InferenceSession(path).run(None, arrays)[0])


def assert_agrees(found, expected):
    torch.testing.assert_close(found, expected.detach(), rtol=0, atol=1e-5)


@pytest.mark.versions
def test_a_hybrid_rollout_runs_where_the_package_cannot_be_imported():
    expected = {}
    for name, bc in WALLS.items():
        layer, (u, rates) = hybrid_rollout(bc), other_inputs()
        enn.export(layer, noise(2, 1, 8, 7), f"{name}.pt2", diffusivity=torch.ones(2))
        assert layer.training
        torch.save((u, rates), f"{name}.in")
        expected[name] = layer(u, diffusivity=rates)
    subprocess.run([sys.executable, "-c", WITHOUT_THE_PACKAGE, *WALLS], check=True)
    for name in WALLS:
        assert_agrees(torch.load(f"{name}.out"), expected[name])


@pytest.mark.parametrize("name", [pytest.param("walls", marks=pytest.mark.versions), "periodic"])
def test_a_hybrid_rollout_runs_in_onnxruntime(name):
    layer, (u, rates) = hybrid_rollout(WALLS[name]), other_inputs()
    enn.export(layer, noise(2, 1, 8, 7), "hybrid.onnx", diffusivity=torch.ones(2))
    assert_agrees(
        in_onnxruntime("hybrid.onnx", u=u, diffusivity=rates), layer(u, diffusivity=rates)
    )


LAYERS = {
    "law": lambda: enn.IMEX(enn.CahnHilliard(free_energy=lambda phi: phi**4), 0.1),
    "neural law": lambda: enn.IMEX(enn.CahnHilliard(free_energy=enn.laws.Neural(4)), 0.1),
    "robin": lambda: enn.IMEX(enn.ReactionDiffusion(bc=enn.Robin(1.0, 0.0)), 0.5),
    "schedule": lambda: enn.Rollout(
        enn.ETDRK(enn.ReactionDiffusion(enn.Schedule([0, 1], [1.0, 2.0])), 0.2, 1), 2
    ),
    "mask": lambda: enn.RKC(make_equation("SmoothedBoundary", (6,)), 0.02, stages=2),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=pytest.mark.versions if n == "law" else pytest.mark.slow)
        for n in LAYERS
    ],
)
def test_laws_walls_and_masks_reach_onnx(name):
    layer, u = LAYERS[name](), noise(1, 1, 6, amplitude=0.2)
    enn.export(layer, noise(1, 1, 6), "layer.onnx")
    assert_agrees(in_onnxruntime("layer.onnx", u=u), layer(u))


def test_waves_go_to_torch_and_are_refused_by_onnx(tmp_path, device):
    step, u = enn.IMEX(KdV(), 0.1), torch.rand(2, 1, 8, device=device)
    enn.export(step, u, "kdv.pt2")
    assert_agrees(torch.export.load("kdv.pt2").module()(1 - u), step(1 - u))
    with pytest.raises(RuntimeError, match=r"complex.*Export to \.pt2"):
        enn.export(step, u, "kdv.onnx")
    assert [path.name for path in tmp_path.iterdir()] == ["kdv.pt2"]


PDE = enn.CahnHilliard()


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (enn.Tortuosity(), "Tortuosity cannot be exported: it iterates"),
        (nn.Sequential(enn.Segmented(), enn.Permeability()), "Permeability, at 1, cannot"),
        (enn.Steady(PDE), "Steady cannot"),
        (enn.Rollout(enn.Adaptive(PDE, 1.0), 2), "Adaptive, at step, .* fixed dt"),
        (enn.RKC(PDE, 1.0), "stages="),
        (enn.IMEX(enn.CahnHilliard(temperature=1e-3), 1.0), "temperature=0"),
        (enn.Rollout(enn.IMEX(PDE, 1.0), 2, on_failure="nan"), "on_failure"),
        (lambda u: u, "takes a module"),
    ],
)
def test_layers_that_iterate_are_refused_by_name(layer, message):
    with pytest.raises(TypeError, match=message):
        enn.export(layer, noise(1, 1, 4, 4), "layer.pt2")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (torch.randn_like, "differs from the layer"),
        (lambda u: u if u.max() > 0 else -u, "torch.where"),
    ],
)
def test_a_program_that_would_be_wrong_leaves_the_old_file(source, message, tmp_path):
    (tmp_path / "step.pt2").write_text("old")
    step = enn.IMEX(enn.ReactionDiffusion(source=lambda u: source(u)), 0.1)
    with pytest.raises(RuntimeError, match=message):
        enn.export(step, state_for(step.pde, 1), "step.pt2")
    assert (tmp_path / "step.pt2").read_text() == "old"
    with pytest.raises(ValueError, match=r"\.pt2 or \.onnx"):
        enn.export(step, state_for(step.pde, 1), "step.pt")
