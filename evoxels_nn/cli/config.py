"""Config files, and the objects that they describe."""

import difflib
import inspect
import os
from collections.abc import Callable, Container, Iterable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from evoxels_nn.cli import config_syntax
from evoxels_nn.fields.atomic import write_text
from evoxels_nn.fields.text import decode

EXAMPLES = Path(__file__).parents[1] / "configs"


def read_config(path: str | Path, as_typed: Container[str] = ()) -> dict[str, Any]:
    """Where there is no `configs/NAME`, the example of that name stands in."""
    path = Path(path).expanduser()
    if not path.is_file() and (example := _example(path)):
        path = example
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no config file {path}. Check the name and the folder; evoxels-nn configs "
            "lists the examples."
        )
    if path.stat().st_size > config_syntax.MOST_BYTES:
        raise ValueError(
            f"{path} is over the limit of {config_syntax.MOST_BYTES >> 20} MiB for a config. "
            "Check that it is the right file."
        )
    try:
        config = config_syntax.parse(decode(path.read_bytes(), str(path)), as_typed)
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is in an unknown encoding ({error}). Save it as UTF-8.") from None
    except (yaml.YAMLError, KeyError, AttributeError) as error:  # the last two from a wrong !!tag
        raise ValueError(f"{path} is not valid YAML or JSON: {error}") from None
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from None
    if not isinstance(config, dict | None):
        raise ValueError(f"{path} must hold lines of the form 'key: value'.")
    return _with_home(config or {})


def _example(path: Path) -> Path | None:
    is_example = path.parts[:1] == ("configs",) and ".." not in path.parts
    found = EXAMPLES.joinpath(*path.parts[1:])
    return found if is_example and found.is_file() else None


def _with_home(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_home(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_with_home(entry) for entry in value]
    return os.path.expanduser(value) if isinstance(value, str) else value


def write_config(path: Path, config: Mapping[str, Any]) -> None:
    write_text(path, yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))


def check_keys(keys: Iterable[str], known: Iterable[str], where: str) -> None:
    known = list(known)
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(known)}."
            raise ValueError(f"Unknown key {key!r} {where}. {hint}")


def call(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Call with arguments from a config, building any objects among them."""
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        check_keys(arguments, parameters, f"for {function.__name__}")
    counts = [name for name, p in parameters.items() if p.annotation in (int, int | None)]
    return function(
        **{n: whole_if_possible(v) if n in counts else build(v) for n, v in arguments.items()}
    )


def whole_if_possible(value: Any) -> Any:
    """2.0 and 1e3 are whole numbers too."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def build(spec: Any) -> Any:
    """Build the modules in a config, written with `class_path` and `init_args` as for Lightning.

    `checkpoint: FILE` stands for the result of a `PropertyFit`.
    """
    from torch import nn

    if isinstance(spec, list):
        return [build(entry) for entry in spec]
    if not isinstance(spec, dict):
        return spec
    if list(spec) == ["checkpoint"]:
        from evoxels_nn.training import PropertyFit

        return PropertyFit.load_from_checkpoint(spec["checkpoint"], "cpu").surrogate
    if "class_path" not in spec:
        return {key: build(value) for key, value in spec.items()}
    check_keys(spec, ("class_path", "init_args"), f"beside class_path {spec['class_path']}")
    module, _, name = str(spec["class_path"]).rpartition(".")
    kind = getattr(import_module(module), name, None) if module else None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(
            f"class_path {spec['class_path']!r} is not an nn.Module. "
            "Give a full name, such as evoxels_nn.CahnHilliard."
        )
    return call(kind, spec.get("init_args") or {})
