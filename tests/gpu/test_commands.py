"""Every command and job on the pretend GPU, however a user's script has set torch up."""

import collections
from pathlib import Path

import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.backend.compile import compilation
from evoxels_nn.backend.transforms import portable
from evoxels_nn.cli import COMMANDS, main
from evoxels_nn.cli.commands import demo
from evoxels_nn.design import Design, Generator, Match, Process, Resemble, Voxels
from evoxels_nn.solvers import implicit
from evoxels_nn.steppers.base import BoundStepper
from evoxels_nn.training import (
    CoefficientFit,
    PropertyFit,
    StructureData,
    SurrogateFit,
    TrajectoryData,
)
from evoxels_nn.training.trainer import plain_trainer
from evoxels_nn.verify import machine
from tests.gpu import pretend

pytestmark = [
    pytest.mark.pretend_gpu,
    pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning"),  # of jobs cut this short
]
TRAINING = (
    "--config configs/cahn_hilliard.yaml --data.source data.h5 --data.window 2 --data.horizon 2 "
    "--trainer.max_epochs 1 --trainer.limit_train_batches 1 --checkpoint.dirpath fitted"
)
LINES = {
    "demo": "scan.tif --phase 1 --out demo",
    "measure": "scan.tif --pores 1 --with stiffness permeability --report page",
    "simulate": "scan.tif --phase 1 --steps 1 --out simulated",
    "generate": "--config configs/data/cahn_hilliard.yaml --shape 8 8 --trajectories 3 "
    "--frames 3 --warmup 0 --every 1 --out data.h5",
    "fit": TRAINING,
    "test": f"{TRAINING} --ckpt_path fitted/last.ckpt",
    "predict": f"{TRAINING} --ckpt_path fitted/last.ckpt",
    "design": "--shape 12 12 --fraction 0.6 --surface-area 0.2 --tolerance 10 --iterations 10 "
    "--young 0.1 --permeability 1 --out designed",
    "reconstruct": "slice.tif --shape 8 8 8 --steps 2 --phase 1 --tortuosity 2 --tolerance 10 "
    "--iterations 10 --out built",
}
OTHERS = ("info", "configs", "samples", "doctor")  # the last compares with the CPU


@pytest.fixture(autouse=True)
def _small_scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "STEPS", 4)
    monkeypatch.setattr(demo, "EVERY", 1)
    enn.synthetic.gaussian_field((12, 12), 0.7, 1.5).save("scan.tif")
    enn.synthetic.gaussian_field((32, 32), 0.7, 1.0).save("slice.tif")


@pytest.fixture
def places(monkeypatch):
    """Counts the steps and the solves on each kind of device."""
    count, advance, solve = collections.Counter(), BoundStepper.advance, implicit._Solve.forward

    def counted_advance(self, u, *arguments, **options):
        count[u.device.type] += 1
        return advance(self, u, *arguments, **options)

    def counted_solve(job, *inputs):
        if inputs[0].shape[2:].numel() > 8:  # a design's bounds come from one uniform cell
            count[inputs[0].device.type] += 1
        return solve(job, *inputs)

    monkeypatch.setattr(BoundStepper, "advance", counted_advance)
    monkeypatch.setattr(implicit._Solve, "forward", staticmethod(counted_solve))
    return count


@pytest.mark.usefixtures("any_set_up")
def test_every_command_steps_and_solves_on_the_gpu_alone(places):
    assert {*LINES, *OTHERS} == set(COMMANDS)
    for command, line in LINES.items():
        places.clear()
        assert main([command, *line.split(), "--device", "cuda"]) == 0, command
        assert set(places) == {"cuda"}, command


@pytest.mark.parametrize("optimizer", ["lm", "adam"])
def test_a_fit_takes_the_gpu_unasked_and_finds_its_error_bars_there(optimizer, places):
    assert main(["generate", *LINES["generate"].split()]) == 0
    places.clear()
    assert main(["fit", *TRAINING.split(), "--model.optimizer", optimizer]) == 0
    assert set(places) == {"cuda"}
    assert list(Path().rglob("uncertainty.csv"))


@pytest.mark.usefixtures("any_set_up")
@pytest.mark.parametrize(
    "options",
    [
        "--phase 1 --mask 0 --contact-angle 60 --temperature 1e-4 --dt 0.02 --track triple-lines",
        "--phase 1 --equation intercalation",
        "--equation grain-growth",
    ],
)
def test_masks_noise_and_grains_keep_to_the_gpu(options, places):
    enn.VoxelFields(enn.synthetic.voronoi((24, 24), 3)["image"]).save("three.tif")
    assert main(f"simulate three.tif {options} --steps 1 --out more --device cuda".split()) == 0
    assert set(places) == {"cuda"}


@pytest.mark.usefixtures("any_set_up")
def test_predictors_and_augmented_windows_keep_to_the_gpu(places):
    step, values = enn.IMEX(enn.ReactionDiffusion(), 1.0), enn.networks.PerPhase([1.0, 2.0])
    predictors = {"diffusivity": values.cuda()}
    options = {"image": "scan.tif", "predictors": predictors, "device": "cuda"}
    enn.training.generate("d.h5", step, (8, 8), trajectories=3, frames=2, every=1, **options)
    fit = CoefficientFit(step, predictors=predictors, optimizer="adam")
    plain_trainer(1, "cuda", False).fit(fit, TrajectoryData("d.h5", augment=True))
    assert set(places) == {"cuda"}


@pytest.mark.usefixtures("any_set_up")
def test_errors_and_bands_after_a_fit_come_from_the_gpu_and_leave_the_model_in_place(places):
    start = enn.synthetic.gaussian_field((8, 8), 0.5, 1.0).tensor(device="cuda")
    frames = enn.Rollout(enn.IMEX(enn.ReactionDiffusion(0.3), 0.5), 3, every=1)(start)
    frames[:, 1, :, :2] = torch.nan
    law = enn.laws.Legendre([0.2, 0.0])
    fit = CoefficientFit(enn.IMEX(enn.ReactionDiffusion(law), 0.5), optimizer="lm")
    plain_trainer(1, "cuda", False).fit(fit, TrajectoryData(frames, times=[0, 0.5, 1], window=3))
    before = fit.device
    low, high = fit.uncertainty().band("diffusivity", torch.tensor([0.5]))
    assert low.item() <= high.item() == pytest.approx(0.3, rel=0.01)
    assert set(places) == {"cuda"}
    assert fit.device == before


@pytest.mark.usefixtures("any_set_up")
@pytest.mark.parametrize("kind", ["voxels", "process", "generator"])
def test_a_design_is_measured_where_it_ran(kind, places):
    objectives, fraction = [Match(enn.Tortuosity(), 1.5)], 0.6
    if kind == "voxels":
        model = Voxels(start="scan.tif", phase=1)
        objectives.append(Resemble("slice.tif", phase=1, lags=2, crop=8))
    elif kind == "process":
        model = Process((8, 8), time=2.0)
    else:
        network = enn.networks.ConditionalGenerator([[0.5, 0.7]], ndim=2, width=2, depth=1)
        model, fraction = Generator(network, (4, 4, 4), batch_size=1), [0.5, 0.7]
    result = Design(model, objectives, fraction, iterations=10).run(device="cuda")
    assert set(places) == {"cuda"}
    assert result.labels.is_cpu


@pytest.mark.usefixtures("any_set_up")
def test_networks_train_in_three_dimensions():
    step = enn.networks.NeuralStep(enn.networks.UNet(ndim=3, width=2), 1.0)
    network = enn.networks.PropertyNet(width=4, depth=1)
    jobs = {
        SurrogateFit(step, noise=0.01): TrajectoryData(torch.rand(3, 2, 1, 5, 6, 8)),
        PropertyFit(enn.Tortuosity(), network): StructureData((8, 8, 8), count=10),
    }
    for module, data in jobs.items():
        before = [parameter.detach().cpu().clone() for parameter in module.parameters()]
        pretend.log.clear()
        plain_trainer(1, "cuda", False).fit(module, data)
        assert pretend.log["launch"] > 100
        assert not all(a.equal(b.cpu()) for a, b in zip(before, module.parameters(), strict=True))


@pytest.mark.parametrize("fault", [0.0, 0.01, float("nan")])
def test_the_doctor_tests_each_solver_and_finds_a_wrong_transform(fault, monkeypatch, capsys):
    transform = portable.transform
    monkeypatch.setattr(portable, "transform", lambda *given: transform(*given) * (1 + fault))
    monkeypatch.setattr(compilation, "compiles_on_cpu", lambda: True)
    monkeypatch.setattr(machine, "SOLVERS", {} if fault else machine.SOLVERS)
    assert main(["doctor", "--device", "cuda"]) == bool(fault)
    lines = [line for line in capsys.readouterr().out.splitlines() if ", cuda " in line]
    assert len(lines) == (2 if fault else 7)
    assert all(("FAILED" in line) == bool(fault) for line in lines)


@pytest.mark.usefixtures("any_set_up")
@pytest.mark.parametrize(
    "build",
    [
        lambda: enn.Rollout(enn.IMEX(enn.CahnHilliard(bc="neumann"), 0.1), 2, startup=2),
        lambda: enn.RKC(enn.ReactionDiffusion(), 1.0),
        enn.EffectiveTensor,
        enn.Permeability,
        lambda: enn.EffectiveStiffness(rtol=0.1),
        lambda: enn.Impedance([1.0], rtol=0.1),
        enn.LocalThickness,
        enn.PercolatingFraction,
    ],
)
def test_a_layer_follows_its_input_whatever_the_default_device(build):
    scan = enn.synthetic.gaussian_field((8, 8), 0.7, 1.0)
    on_gpu, on_cpu = (build().to(place)(scan.tensor(device=place)) for place in ("cuda", "cpu"))
    assert (on_gpu.device.type, on_cpu.device.type) == ("cuda", "cpu")
    torch.testing.assert_close(on_gpu.cpu(), on_cpu, rtol=1e-2, atol=1e-4)
