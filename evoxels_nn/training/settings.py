"""The settings that a `state_dict` leaves out although the result depends on them, such as `dt`."""

import inspect
from collections.abc import Collection, Iterator
from numbers import Integral, Real
from typing import Any

from torch import Tensor, nn

from evoxels_nn.backend.origins import is_library
from evoxels_nn.equations import Equation
from evoxels_nn.errors import warn_of_inaccuracy
from evoxels_nn.grid.boundaries import LAW
from evoxels_nn.training.grids import boundaries_from

Settings = dict[str, dict[str, Any]]  # by the path of a module, then by name

# These change the cost or the precision of a result, and users change them to get past an error.
_FREE = {
    *("training", "compiled", "checkpoint", "check", "progress", "name", "coefficient_names"),
    *("warm_start", "max_iterations", "max_steps", "rtol", "atol", "inplace", "on_failure"),
}
_CODE = "a law"  # which cannot be stored
_KIND = "class"
_OTHER = object()


def plain_name(name: str) -> str:
    """A network that the user wrapped in `torch.compile` is stored as the plain network."""
    return name.replace("_orig_mod.", "")


def record(task: nn.Module, own: Collection[str]) -> Settings:
    """Of the task itself, only the settings named in `own`."""
    settings = {path: _settings_of(module) for path, module in _modules(task)}
    return settings | {"": {name: _plain(getattr(task, name)) for name in own}}


def restore(task: nn.Module, stored: Settings, adjustable: Collection[str] = ()) -> None:
    """Set what differs from `stored`, and say so. Modules at `adjustable` paths keep their own."""
    modules, present = dict(_modules(task)) | {"": task}, record(task, stored.get("", ()))
    changes, kept = [], []
    for path in sorted(stored.keys() & present.keys()):
        module = modules[path]
        for name in stored[path].keys() & present[path].keys():
            was, now = stored[path][name], present[path][name]
            if _as_lists(was) == _as_lists(now):
                continue
            text = f"{path}.{name} was {was!r}, and is {now!r} here".lstrip(".")
            if path in adjustable or not _is_ours_or_the_users(module):
                kept.append(text)
            elif name == _KIND or _CODE in (was, now) or (name == "bc" and LAW in was + now):
                raise ValueError(
                    f"The checkpoint is of another model: {text}. Build the model as it was "
                    'saved, or take the weights alone with load_state_dict(file["state_dict"]).'
                )
            else:
                changes.append((module, name, was, text))
    for module, name, was, _ in changes:
        setattr(module, name, _as_attribute(module, name, was))
    notes = [f"{text}: the saved value is restored" for *_, text in changes]
    if notes := notes + [f"{text}: yours is kept" for text in kept]:
        warn_of_inaccuracy(
            f"The model differs from the one in the checkpoint. {'. '.join(notes)}. "
            "To change a setting on purpose, do so after loading."
        )


def _modules(task: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    for path, module in task.named_modules():
        is_wrapper = any(not plain_name(f"{name}.") for name, _ in module.named_children())
        is_known = _is_ours_or_the_users(module) or type(module).__module__.startswith("torch.nn")
        if path and is_known and not is_wrapper and not _is_wall(task, path):
            yield plain_name(f"{path}.")[:-1], module


def _is_wall(task: nn.Module, path: str) -> bool:
    """Walls without tensors are recorded as their equation's `bc`."""
    owner, separator, _ = f"{path}.".partition(".bc.")
    return bool(separator) and _has_plain_walls(task.get_submodule(owner))


def _has_plain_walls(module: nn.Module) -> bool:
    return isinstance(module, Equation) and not module.bc.state_dict()


def _is_ours_or_the_users(module: nn.Module) -> bool:
    kind = type(module)
    return kind.__module__.startswith("evoxels_nn.") or not is_library(kind)


def _settings_of(module: Any) -> dict[str, Any]:
    public = [name for name in vars(module) if name[0] != "_" and name not in _FREE]
    found = {name: _plain(getattr(module, name)) for name in public}
    if is_library(type(module)):
        found[_KIND] = type(module).__name__
    else:  # users may rename their classes, and keep counts and results in attributes
        found = {name: value for name, value in found.items() if name in _arguments_of(module)}
    if isinstance(module, Equation):
        found |= {n: _CODE for n in module.coefficient_names if callable(getattr(module, n))}
    if _has_plain_walls(module):
        found["bc"] = repr(module.bc)
    return {name: value for name, value in found.items() if value is not _OTHER}


def _arguments_of(module: nn.Module) -> set[str]:
    """The names that its constructors take."""
    constructors = [vars(kind).get("__init__") for kind in type(module).__mro__]
    names = [inspect.signature(f).parameters for f in constructors if inspect.isfunction(f)]
    return {"dt", *getattr(module, "coefficient_names", ())}.union(*names)


def _plain(value: Any) -> Any:
    """In types that `weights_only=True` accepts."""
    if value is None or type(value) in (bool, str):
        return value
    if isinstance(value, Real) and not isinstance(value, Tensor):
        return int(value) if isinstance(value, Integral) else float(value)
    if type(value) not in (list, tuple, set) or len(value) > 1000:
        return _OTHER
    entries = [_plain(entry) for entry in value]
    if any(entry is _OTHER for entry in entries):
        return _OTHER
    return sorted(entries, key=repr) if isinstance(value, set) else type(value)(entries)


def _as_lists(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_lists(entry) for entry in value]
    return "nan" if value != value else value


def _as_attribute(module: nn.Module, name: str, stored: Any) -> Any:
    if name == "bc" and isinstance(module, Equation):
        return boundaries_from(stored)
    return set(stored) if isinstance(getattr(module, name), set) else stored
