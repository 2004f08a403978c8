"""Keeps the import paths of earlier releases working, in programs, configs and pickles."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

# A package's entry covers the modules inside it.
MOVED = {
    "evoxels_nn.grid.allocation": "evoxels_nn.backend.buffers",
    "evoxels_nn.grid.bases": "evoxels_nn.backend.bases",
    "evoxels_nn.grid.factorise": "evoxels_nn.backend.factorise",
    "evoxels_nn.grid.inputs": "evoxels_nn.inputs",
    "evoxels_nn.grid.native": "evoxels_nn.backend.native",
    "evoxels_nn.grid.portable": "evoxels_nn.backend.portable",
    "evoxels_nn.grid.rolls": "evoxels_nn.backend.rolls",
    "evoxels_nn.grid.transform": "evoxels_nn.backend.transform",
    "evoxels_nn.steppers.backend": "evoxels_nn.backend.inductor",
    "evoxels_nn.steppers.compilation": "evoxels_nn.backend.compilation",
    "evoxels_nn.training.design": "evoxels_nn.design",
}


class _Importer:
    """Answers an old name with the module itself, or with a package that has the same exports."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if f"{name}.".startswith(f"{old}.") and find_spec(now := new + name[len(old) :]):
                return ModuleSpec(name, self, loader_state=now)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        assert placeholder.__spec__ is not None
        moved = import_module(placeholder.__spec__.loader_state)
        if hasattr(moved, "__path__"):
            public = {name: value for name, value in vars(moved).items() if name[0] != "_"}
            vars(placeholder).update(public, __all__=moved.__all__, __path__=[])
        else:
            sys.modules[placeholder.__name__] = moved


def install() -> None:
    sys.meta_path.append(_Importer())
