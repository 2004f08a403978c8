"""Saves the code that Inductor has generated for a graph, and runs it again without Inductor.

That code is one Python function, `call`, and the kernels that it names. Importing the module around
it would import most of the compiler, so the function alone is kept.
"""

import hashlib
import importlib.util
import inspect
import os
import tempfile
import textwrap
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from evoxels_nn.backend.compile import patches
from evoxels_nn.backend.hooks import find

_DATA_POINTER = "_torchinductor_pyobject_tensor_data_ptr"  # through which a kernel reads a tensor
Code = dict[str, Any]  # of what JSON can hold


def loaded_modules() -> list[ModuleType]:
    """All that Inductor has generated or read from its cache in this process."""
    return list(getattr(find("torch._inductor.codecache", "PyCodeCache"), "modules", ()))


def save(module: ModuleType, folder: Path) -> Code:
    """Copy the kernels into `folder`. Raises `LookupError` if the code needs more than those."""
    function = getattr(module.call, "__func__", module.call)
    used = {name: vars(module)[name] for name in function.__code__.co_names if name in vars(module)}
    return {
        "source": textwrap.dedent(inspect.getsource(function)),
        "is_method": function is not module.call,
        "globals": {name: _described(name, value, folder) for name, value in used.items()},
    }


def _described(name: str, value: Any, folder: Path) -> list[str]:
    if value is torch or value is torch.ops.aten:
        return ["torch" if value is torch else "aten"]
    if name == "empty_strided_cpu":
        return ["guard", "_empty_strided_cpu"]
    for known in (name, f"_{name}"):
        if getattr(_guards(), known, None) is value:
            return ["guard", known]
    if name.startswith("assert_"):  # of layouts that the first run has confirmed
        return ["nothing"]
    extension: Any = getattr(value, "__self__", None)
    path = getattr(extension, "__file__", "")
    if not (inspect.isbuiltin(value) and path.endswith(".so")):
        raise LookupError(name)
    content = Path(path).read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    write_whole(folder / f"{digest}.so", content)
    return ["kernel", digest, extension.__name__, value.__name__]


def write_whole(path: Path, content: bytes) -> None:
    """Other processes see the file complete or not at all, and keep the one that they have open."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(content)
    os.replace(file.name, path)


def load(code: Code, folder: Path) -> Callable[[list[Any]], Any]:
    """The function from a list of the graph's inputs to its outputs."""
    with patches.POOLED_ALLOCATOR.applied():
        names = {name: _restored(folder, *entry) for name, entry in code["globals"].items()}
    exec(code["source"], names)
    return partial(names["call"], None) if code["is_method"] else names["call"]


def _restored(folder: Path, kind: str, *details: str) -> Any:
    if kind == "kernel":
        return _kernel(folder, *details)
    if kind == "guard":
        return getattr(_guards(), details[0])
    return {"torch": torch, "aten": torch.ops.aten, "nothing": lambda *_: None}[kind]


@cache
def _kernel(folder: Path, digest: str, module_name: str, name: str) -> Any:
    path = folder / f"{digest}.so"
    if hashlib.sha256(path.read_bytes()).hexdigest() != digest:  # loading it could crash
        raise OSError(f"{path} is damaged.")
    os.environ[_DATA_POINTER.upper()] = str(getattr(_guards(), _DATA_POINTER))
    spec: Any = importlib.util.spec_from_file_location(module_name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return getattr(module, name)


def _guards() -> Any:
    return find("torch._C._dynamo", "guards")
