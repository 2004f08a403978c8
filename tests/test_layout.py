import pickle
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import evoxels_nn as enn
from evoxels_nn.aliases import MOVED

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
