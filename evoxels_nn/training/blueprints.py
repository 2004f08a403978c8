"""How to build a model again, as plain values and tensors that load without unpickling.

A module becomes its class and its arguments. Those are its attributes of the same names, unless it
`remembers_arguments`, or has a method `_arguments` that replaces some.
"""

import dataclasses
import inspect
from collections.abc import Collection
from contextlib import suppress
from importlib import import_module
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from evoxels_nn.backend import hooks
from evoxels_nn.grid.boundaries import Boundaries

_OF_TORCH = (
    *("Sequential", "Identity", "Flatten", "Hardtanh", "ReLU", "SiLU", "Sigmoid", "Tanh"),
    *("MSELoss", "L1Loss", "SmoothL1Loss", "HuberLoss"),
)
_PACKAGES = ("", ".laws", ".networks", ".grid", ".training", ".design")
_EXPORTERS = ("torch.nn", *(f"evoxels_nn{package}" for package in _PACKAGES))
_DEPRECATED = ("size_average", "reduce", "min_value", "max_value")


class _Foreign(Exception):
    """Something that only its own code could build."""


def describe(task: nn.Module) -> dict[str, Any]:
    """Its arguments. In place of one that cannot be described stands what is in the way."""
    numbers: dict[int, tuple[int, Any]] = {}
    described = {}
    for name, value in _arguments(task).items() if _is_known(type(task)) else ():
        try:
            described[name] = _describe(value, numbers)
        except _Foreign as error:
            described[name] = {"foreign": str(error)}
    return {"class": type(task).__name__, "arguments": described}


def arguments_for(
    kind: type, blueprint: dict[str, Any] | None, given: Collection[str], spare: Collection[str]
) -> dict[str, Any]:
    """Those that are not `given`. The `spare` ones may be left out if they cannot be built."""
    if not _is_known(kind):
        return {}
    parameters = inspect.signature(kind).parameters
    needed = [n for n, p in parameters.items() if p.default is p.empty and n not in given]
    if blueprint is None or blueprint["class"] != kind.__name__:
        if needed and blueprint is not None:
            raise TypeError(
                f"The checkpoint is of a {blueprint['class']}. Load it with that class."
            )
        if needed:
            raise TypeError(
                "This checkpoint is from a release that did not describe its models. Build the "
                f"model as it was saved, and pass its {needed[0]}= and other arguments."
            )
        return {}
    built, arguments = dict[int, Any](), {}
    with torch.random.fork_rng([]):  # networks draw their first weights
        for name, value in blueprint["arguments"].items():
            is_foreign = isinstance(value, dict) and "foreign" in value
            if name not in given and not is_foreign:
                arguments[name] = _build(value, built)
            elif name not in given and name not in spare:
                raise TypeError(
                    f"The checkpoint's {name} holds {value['foreign']}, whose code it does not "
                    f"store. Build {name} as it was saved, and pass it as {name}=."
                )
    return arguments


def _is_known(kind: type) -> bool:
    if kind.__module__.startswith("evoxels_nn."):
        return issubclass(kind, nn.Module) or dataclasses.is_dataclass(kind)
    return kind.__name__ in _OF_TORCH and kind is getattr(nn, kind.__name__)


def _arguments(module: Any) -> dict[str, Any]:
    replaced = module._arguments() if hasattr(module, "_arguments") else {}
    if isinstance(module, nn.Sequential):
        return {"layers": list(module)}
    if (remembered := vars(module).get("_built_with")) is not None:
        # A part may have been exchanged since.
        parts = {
            n: part
            for n, part in module.named_children()
            if isinstance(remembered.get(n), nn.Module)
        }
        return remembered | parts | replaced
    parameters = inspect.signature(type(module)).parameters.values()
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [name for name in names if name not in (*replaced, *_DEPRECATED)]
    if lacking := [name for name in names if not hasattr(module, name)]:
        raise _Foreign(f"a {type(module).__name__} without its {lacking[0]}")
    return {name: getattr(module, name) for name in names} | replaced


def _describe(value: Any, numbers: dict[int, tuple[int, Any]]) -> Any:
    """`numbers` tells objects apart, so that one which is used twice is built once."""
    if value is None or type(value) in (bool, str):
        return value
    if isinstance(value, Real | Path | np.bool_):
        kinds: Any = {Integral: int, Real: float, Path: str, np.bool_: bool}
        return next(plain(value) for kind, plain in kinds.items() if isinstance(value, kind))
    if isinstance(value, Boundaries):
        return _describe(value.spec(), numbers)
    if isinstance(value, list | tuple):
        entries = [_describe(entry, numbers) for entry in value]
        return entries if isinstance(value, list) else tuple(entries)
    if isinstance(value, dict | nn.ModuleDict):
        return {"entries": {key: _describe(entry, numbers) for key, entry in value.items()}}
    if isinstance(value, np.ndarray):
        return {"array": torch.as_tensor(value.copy(), device="cpu")}
    value = hooks.uncompiled(value) if isinstance(value, nn.Module) else value
    number = numbers.setdefault(id(value), (len(numbers), value))[0]
    if isinstance(value, nn.Parameter):
        return {"number": number, "parameter": value.detach(), "learned": value.requires_grad}
    if isinstance(value, Tensor):
        return value.detach()
    kind = type(value)
    if not _is_known(kind) or isinstance(value, LightningModule):  # its weights are its own
        raise _Foreign(f"a {kind.__name__}")
    arguments = {name: _describe(x, numbers) for name, x in _arguments(value).items()}
    return {"number": number, "class": _public_path(kind), "arguments": arguments}


def _public_path(kind: type) -> str:
    """Unlike the path of its module, this one holds in every later release."""
    for package in _EXPORTERS:
        if getattr(import_module(package), kind.__name__, None) is kind:
            return f"{package}.{kind.__name__}"
    raise _Foreign(f"a {kind.__name__}")


def _build(value: Any, built: dict[int, Any]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_build(entry, built) for entry in value)
    if not isinstance(value, dict):
        return value
    if "entries" in value:
        return {key: _build(entry, built) for key, entry in value["entries"].items()}
    if "array" in value:
        return value["array"].numpy()
    if value["number"] not in built:
        built[value["number"]] = _build_object(value, built)
    return built[value["number"]]


def _build_object(value: dict[str, Any], built: dict[int, Any]) -> Any:
    if "parameter" in value:
        return nn.Parameter(value["parameter"], value["learned"])
    place, _, name = value["class"].rpartition(".")
    is_our_module = place.startswith("evoxels_nn.") and "__" not in place  # as version 3 names
    kind = None
    if place in _EXPORTERS or is_our_module:
        with suppress(ModuleNotFoundError):
            kind = getattr(import_module(place), name, None)
    if not (isinstance(kind, type) and _is_known(kind)):
        raise ValueError(
            f"The checkpoint names {value['class']}, which is no class of this release. Upgrade "
            "evoxels-nn, or pass the model's parts yourself."
        )
    arguments = {key: _build(entry, built) for key, entry in value["arguments"].items()}
    return kind(*arguments["layers"]) if kind is nn.Sequential else kind(**arguments)
