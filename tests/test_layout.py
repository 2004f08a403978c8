import inspect
import pickle
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch

import evoxels_nn as enn
from evoxels_nn.aliases import MOVED, RENAMED, former_name

SOURCE = Path(enn.__file__).parent


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_import_path_gives_the_same_objects(old, new):
    public = {name: value for name, value in vars(import_module(new)).items() if name[0] != "_"}
    assert public
    assert all(getattr(import_module(old), name) is value for name, value in public.items())


def test_old_paths_reach_into_a_moved_package_and_no_further():
    assert pickle.loads(b"cevoxels_nn.training.design.task\nDesign\n.") is enn.design.Design
    with pytest.raises(ModuleNotFoundError, match=r"training\.design\.nothing"):
        import_module("evoxels_nn.training.design.nothing")


@pytest.mark.parametrize(
    ("module", "name", "present"),
    [
        ("properties.solution", "Solution", "TransportSolution"),
        ("properties.flow.job", "Flowing", "FlowJob"),
        ("properties.elasticity.job", "Loading", "ElasticJob"),
        ("steppers.doubts", "Character", "SchemeTraits"),
        ("steppers.audit", "Audit", "EquationProbe"),
        ("steppers.monitor", "Lookout", "StateSampler"),
        ("backend.surroundings", "Surroundings", "CapturedState"),
        ("training.needs", "Needs", "DataSpec"),
        ("training.unknowns", "Inventory", "ParameterSet"),
        ("training.shooting", "write_back", "write_back"),
    ],
)
def test_an_old_pickle_finds_what_was_renamed(module, name, present):
    assert pickle.loads(f"cevoxels_nn.{module}\n{name}\n.".encode()).__name__ == present


def test_every_former_name_leads_to_its_present_one():
    assert all(path.endswith(former_name(name).__name__) for name, path in RENAMED.items())
    with pytest.raises(AttributeError, match="nothing"):
        former_name("nothing")


def test_design_is_an_attribute_of_training_in_a_new_process():
    code = "import evoxels_nn as enn; assert enn.training.design.Design is enn.design.Design"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_only_the_backend_names_anything_private_to_torch():
    private = re.compile(r"torch[\w.]*\._[a-zA-Z]|torch\.__version__|\._(version|cdata|forward_h)")
    users = {
        p.relative_to(SOURCE).parts[0]
        for p in SOURCE.rglob("*.py")
        if private.search(p.read_text("utf-8"))
    }
    assert users == {"backend"}


def test_physics_knows_nothing_of_partitions():
    files = [*SOURCE.glob("equations/**/*.py"), *SOURCE.glob("properties/**/*.py")]
    users = {path.stem for path in files if "partition" in path.read_text("utf-8").lower()}
    assert users == {"base", "sample", "connectivity", "contacts", "scatter"}


def test_no_folder_is_crowded():
    for package in SOURCE.rglob("__init__.py"):
        modules = set(package.parent.glob("*.py")) - {package}
        assert len(modules) <= 15, package.parent.name


@pytest.mark.parametrize("stepper", [enn.IMEX, enn.ETDRK, enn.RungeKutta, enn.RKC])
def test_a_step_is_at_most_ten_calls_from_the_right_hand_side(stepper):
    ways = []

    class Decay(enn.Equation):
        def rhs(self, u, t, grid, c):
            callers = [frame.function for frame in inspect.stack(0)]
            if "advance" in callers:
                ways.append(callers[: callers.index("forward")])
            return -u

        def symbol(self, u, grid, c):
            return -grid.k2

    enn.Rollout(stepper(Decay(), 0.01, compiled=False), 2)(torch.rand(1, 1, 4, 4))
    assert ways
    assert max(map(len, ways)) <= 10, ways


def test_a_warning_names_the_line_of_the_user():
    layer = torch.nn.Sequential(enn.SurfaceArea())
    with pytest.warns(enn.AccuracyWarning, match="expects fractions") as shown:
        layer(255 * torch.rand(1, 1, 8, 8))
    assert {warning.filename for warning in shown} == {__file__}
