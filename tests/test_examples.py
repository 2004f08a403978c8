"""Runs what the README, the docs, the notebooks, the configs and the recipes show, shrunk."""

import json
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from torch import distributed as dist

import evoxels_nn as enn
from evoxels_nn.cli import main
from recipes import (
    coarse_model,
    design,
    field_through_imex,
    heat_spreader,
    learn_coefficients,
    learn_property,
    own_equations,
    reconstruction,
    train_surrogates,
)
from recipes.benchmarks import learned_property
from tests.training.exports import EXPORTS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORT = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=2"]
FEW_STRUCTURES = ["--data.shape=[16,16,16]", "--data.count=10"]
FEW_TRAJECTORIES = ["--shape", "16", "16", "--trajectories=3"]


@pytest.fixture(autouse=True)
def _small_and_eager(tmp_path, monkeypatch, eager):
    monkeypatch.chdir(tmp_path)
    scan = enn.synthetic.gaussian_field((16, 16, 16), 0.4, 1.5)["image"]
    scan[:, :4] *= 2
    enn.VoxelFields(scan, 0.4, unit="um").save("scan.tif")
    enn.VoxelFields(scan.clip(0, 1), 0.4, unit="um").save("sample.tif")
    enn.synthetic.gaussian_field((48, 48), 0.5, 1.5).save("slice.tif")
    shutil.copytree(ROOT / "configs", "configs")
    process = Path("configs/design/process.yaml")
    process.write_text(process.read_text().replace("48, 48, 48", "12, 12, 12"))
    yield
    if dist.is_initialized():  # by load_split; later tests would take this for their job
        dist.destroy_process_group()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_on_each_page_runs_and_prints_what_it_says(page, capsys):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
        printed = capsys.readouterr().out
        for promised in re.findall(r"print\(.*\)  # (.*)", block):
            assert promised in printed
    assert "enn" in names


def shrink(arguments):
    """Later options win, so these cut the work and leave the rest of the command as shown."""
    if "configs/permeability.yaml" in arguments:
        return [*SHORT, *FEW_STRUCTURES]
    if "configs/data/ohta_kawasaki.yaml" in arguments:  # whose times the surrogate must fit
        return FEW_TRAJECTORIES
    if "configs/data/coarse_grid.yaml" in arguments:
        return ["--shape", "8", "8", "8", "--trajectories=3", "--every=4", "--warmup=2"]
    return {
        "generate": ["--shape", "16", "16", "--trajectories=3", "--every=2", "--warmup=2"],
        "fit": SHORT,
        "reconstruct": ["--steps=2", "--shape", "8", "8", "8", "--iterations=10", "--tolerance=10"],
        "design": ["--iterations=10", "--tolerance=10", "--overwrite"]
        + (["--shape", "12", "12", "12"] if "--shape" in arguments else []),
    }.get(arguments[0], [])


def run_commands(text):
    """Runs each `evoxels-nn` line but the demo, which compiles and has a test of its own."""
    count = 0
    for line in text.splitlines():
        if line.strip().startswith("evoxels-nn ") and " demo " not in line:
            words = shlex.split(line, comments=True)[1:]
            arguments = [str(p) for w in words for p in (Path().glob(w) if "*" in w else [w])]
            status = main([*arguments, *shrink(arguments)])
            if "design/process.yaml" in line:  # cut short, it may miss its targets
                assert status in (0, 1)
                assert "time" in Path("DIR/variables.csv").read_text()
            else:
                assert status == 0, line
            count += 1
    return count


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
@pytest.mark.filterwarnings("ignore:.*Pores are too narrow")  # as those of the small scan are
@pytest.mark.filterwarnings("ignore:The errors are too small")  # as the coarse model's page says
def test_the_commands_and_links_on_each_page_work(page):
    run_commands("".join(blocks(page, "sh")))
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize(
    "command",
    ["info", "measure", "simulate", "generate", "design", "reconstruct", "configs", "samples"],
)
@pytest.mark.filterwarnings("ignore:Pores are too narrow")  # as those of the small scan are
def test_the_examples_in_each_help_work(command):
    Path("scans").mkdir()
    shutil.copy("scan.tif", "scans")
    Path("cell.mpt").write_text(EXPORTS["biologic.mpt"][0], "utf-8")
    assert run_commands(import_module(f"evoxels_nn.cli.commands.{command}").__doc__) > 0


def run_notebook(name):
    cells = json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]
    names = {}
    for cell in cells:
        assert not cell.get("outputs")
        if cell["cell_type"] == "code":
            source = "".join(cell["source"])
            exec("SIZE, EPOCHS = 16, 1" if source.startswith("SIZE, EPOCHS") else source, names)
    return names


def test_the_reconstruction_notebook_runs():
    names = run_notebook("reconstruct")
    assert np.unique(names["volume"]["image"]).tolist() == [0, 128, 255]
    assert names["lines"] > 0


@pytest.mark.parametrize("name", ["learn_coefficients", "train_surrogate", "design"])
def test_notebooks_hold_no_outputs_and_run(name):
    names = run_notebook(name)
    if name == "design":
        assert names["result"].labels.shape == (1, 1, 16, 16, 16)
    else:
        assert names["scores"]["test/nrmse"] < names["scores"]["test/persistence_nrmse"]


@pytest.mark.parametrize("name", learn_coefficients.CASES)
@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # a small crop lacks a phase
def test_coefficient_recipes_beat_persistence(name):
    volume = learn_coefficients.CASES[name][0] == "three_phases"
    data = ["--image=scan.tif", "--shape", "8", "8", "8"] if volume else ["--shape", "20", "20"]
    data += ["--trajectories=3", "--every=20", "--warmup=20", "--noise=0"]
    figures = learn_coefficients.learn(name, "runs", data, SHORT)
    assert figures["nrmse"] < figures["persistence_nrmse"]


@pytest.mark.parametrize("name", train_surrogates.CASES)
def test_surrogate_recipes_conserve_mass(name):
    data = ["--shape", *["8"] * (3 if name.endswith("3d") else 2), "--trajectories=3"]
    data += ["--frames=3", "--warmup=40"]
    figures = train_surrogates.train(name, "runs", data, [*SHORT, "--data.horizon=2"], jumps=3)
    assert np.isfinite(figures["nrmse"])
    assert figures["mass drift"] < 1e-6


def test_the_recipe_for_missing_physics_stays_bounded():
    data, short = [*FEW_TRAJECTORIES, "--frames=4"], [*SHORT, "--data.horizon=3"]
    figures = train_surrogates.missing_physics("runs", data, short, repeats=2)
    assert -0.1 < figures["low"] < figures["high"] < 1.1
    assert figures["solver fitted on windows of 4"] < figures["persistence"]


@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # it has seen next to nothing
def test_the_recipes_for_a_learned_property_run(monkeypatch):
    for name, value in {"SCANS": {"scan.tif": 0}, "CROPS": 1}.items():
        monkeypatch.setattr(learn_property, name, value)
    surrogate, figures = learn_property.learn("short", options=[*SHORT, *FEW_STRUCTURES])
    assert 0 < figures["error on scan.tif"] < np.inf
    assert learn_property.design(surrogate, iterations=10)["iterations with the network"] <= 10
    assert learned_property.speed(surrogate, 2, 1)["solver, ms"] > 0


def test_the_packaged_configs_serve_where_there_is_no_copy(capsys):
    shutil.rmtree("configs")
    assert main(["configs"]) == 0
    assert "configs/data/laws.yaml" in capsys.readouterr().out
    options = ["--config=configs/simulate.yaml", "--steps=1", "--out=run"]
    assert main(["simulate", "scan.tif", *options]) == 0
    assert main(["configs", "--out=mine"]) == 0
    assert all(path.read_text().startswith("# ") for path in Path("mine").rglob("*.yaml"))
    assert main(["configs", "--out=mine"]) == 2


def test_a_curve_from_a_spreadsheet_gives_a_table_and_a_mistake_gives_one_line(capsys):
    start = enn.synthetic.gaussian_field((24, 24), 0.5, 1.5).tensor()
    start = enn.Rollout(enn.IMEX(enn.CahnHilliard(), 0.5), 4, startup=6)(start)
    enn.VoxelFields(start[0, 0].numpy()).save("start.tif")
    frames = enn.Rollout(enn.ETDRK(enn.CahnHilliard(), 0.5), 16, every=2)(start)[0]
    rows = [f"{t};{a:.6f}" for t, a in enumerate(enn.SurfaceArea(periodic=True)(frames), 1)]
    Path("area.csv").write_text("\n".join(["Time (s);Area", *rows, ""]).replace(".", ","))
    line = ["fit", "--config=configs/surface_area.yaml", "--data.source=area.csv"]
    assert main(line) == 2
    assert re.search(r"error: Measurements offer no state.*\n$", capsys.readouterr().err)
    assert main([*line, "--model.start=start.tif"]) == 0
    (table,) = Path().rglob("uncertainty.csv")
    assert float(table.read_text().splitlines()[1].split(",")[1]) == pytest.approx(1, rel=2e-3)


def test_the_recipes_of_own_equations_conserve_and_form_their_patterns():
    figures, _ = own_equations.ternary(24, 400)
    assert max(figures["error of the sum"], figures["change of mass"]) < 1e-5
    assert figures["separated share"] > 0.3
    figures, _ = own_equations.ripening(48, 400)
    assert figures["change of mass"] < 1e-6
    assert 0 < figures["at last"] < figures["particles at first"]
    figures, _ = own_equations.dendrite(48, 500)
    assert figures["change of enthalpy"] < 1e-5
    assert figures["tip over diagonal"] > 1.2


def edited(iterations=10, **changes):
    def edit(config):
        config["iterations"] = iterations
        config["parametrisation"]["init_args"].update(changes)
        for objective in config["objectives"]:
            if "reference" in objective["init_args"]:
                objective["init_args"]["reference"] = "scan.tif"

    return edit


def test_design_recipes_move_the_right_way():
    crop = [[0, 16]] * 3
    assert design.scan("runs", edited(start="scan.tif", crop=crop))["change of VolumeFraction"] == 0
    assert 0.8 < design.composite("runs", edited(shape=[48, 48]))["lower / bound"] < 1
    assert abs(design.process("runs", edited(shape=[16] * 3))["fraction error at dt/4"]) < 0.2
    small = edited(latent_shape=[4, 6, 6, 6], batch_size=1)
    assert design.generator("runs", small, trials=5)["differing voxels"] > 0.2


def test_a_designed_heat_spreader_beats_straight_fins():
    figures = heat_spreader.main("runs", side=32, iterations=25)
    assert figures["hottest point / that of the best fins"] < 0.99


@pytest.mark.filterwarnings("ignore:Pores are too narrow")
def test_mechanical_design_recipes_move_the_right_way():
    assert 0.8 < design.bulk("runs", edited(30, shape=[32, 32]))["bulk / bound"] < 1.02
    assert design.auxetic("runs", edited(30, shape=[24, 24]))["ν01"] < 0
    small = ["--shape", "16", "16", "16", "--feature-size=5", "--iterations=10"]
    assert design.three_targets("runs", small)["error of young"] < 0.5
    design.front("runs", "scan.tif", 10, [2.0], 10)
    pores = enn.VoxelFields.load("runs/front/tau_2.0/design.tif").tensor(phase=1)
    assert max(enn.Tortuosity(axis)(pores) for axis in range(3)) < 2.01
    assert Path("runs/front/front.png").exists()


@pytest.mark.filterwarnings("ignore::evoxels_nn.AccuracyWarning")  # an untrained model draws noise
@pytest.mark.slow
def test_reconstruction_recipes_keep_the_fractions(monkeypatch):
    enn.synthetic.gaussian_field((32, 32, 32), 0.5, 1.0).save("cathode.tif")
    monkeypatch.setitem(reconstruction.SCANS, "cathode", "cathode.tif")
    shrunk = {"SEEDS": (0,), "SIDE": 10, "STEPS": 2, "ITERATIONS": 10}
    shrunk["_taufactor"] = lambda pores: enn.Tortuosity()(enn.VoxelFields(pores).tensor()).item()
    for name, value in shrunk.items():
        monkeypatch.setattr(reconstruction, name, value)
    assert abs(reconstruction.against_scan("cathode", "runs")["fraction 0"]) < 0.05
    assert reconstruction.steering("runs") < 0.3


def test_a_network_learns_a_field_through_imex():
    before, after = (field_through_imex.learn(enn.IMEX, 0, n, side=16) for n in (0, 30))
    assert after < 0.4 * before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not trust this fit")  # on so few voxels
def test_learned_coefficients_halve_the_error_of_the_same_steps_on_the_coarse_grid(monkeypatch):
    shrunk = {"MODEL_STEPS": (40.0,), "WIDTHS": (0.5,), "STEPS": (5,), "TOLERANCES": (0.1,)}
    shrunk |= {"FAMILIES": {"ETDRK2": enn.ETDRK}, "SLOWEST": 1e3}
    for name, value in shrunk.items():
        monkeypatch.setattr(coarse_model, name, value)
    data = ["--shape", "20", "20", "20", "--trajectories=5"]
    coarse_model.run("out", (20,), 1.0, data, ["--trainer.max_epochs=8"], compiled=False)
    curves = json.loads(Path("out/curves.json").read_text())["20"]
    assert curves["learned"][0][1] < 0.5 * curves["ETDRK2, block means"][0][1]
    assert coarse_model.best_within(2, {"a": [(1, 0.4), (4, 0.1)], "b": [(3, 0.01)]}) == (0.2, "a")
