"""Config files: YAML or JSON, however an editor has saved them."""

import difflib
import inspect
import json
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from evoxels_nn.fields.atomic import write_text


def _refuse_repeats(keys: list[Any]) -> None:
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"The config gives the key {repeated[0]!r} twice. Keep one.")


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _refuse_repeats([key for key, _ in pairs])
    return dict(pairs)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        _refuse_repeats([key.value for key, _ in node.value])
        return super().construct_mapping(node, deep)


# YAML 1.1 reads 1e-3 as text, and the crop 10:50 as a number in base 60.
_Loader.yaml_implicit_resolvers = {
    first: [
        (tag, re.compile(rf"(?![^:]*:)(?x:{p.pattern})") if tag.endswith((":int", ":float")) else p)
        for tag, p in found
    ]
    for first, found in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


def _decode(data: bytes) -> str:
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        return data.decode("utf-32")
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig")


def _parse(text: str) -> Any:
    with suppress(json.JSONDecodeError):  # JSON may hold tabs, which YAML forbids
        return json.loads(text, object_pairs_hook=_json_object)
    return yaml.load(text, _Loader)


def read_config(path: str | Path) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no config file {path}. Check the name and the folder.")
    try:
        config = _parse(_decode(Path(path).read_bytes()))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is in an unknown encoding ({error}). Save it as UTF-8.") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML or JSON: {error}") from None
    if not isinstance(config, dict | None):
        raise ValueError(f"{path} must hold lines of the form 'key: value'.")
    return config or {}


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
    return function(**{name: build(value) for name, value in arguments.items()})


def build(spec: Any) -> Any:
    """Build the modules in a config, written with `class_path` and `init_args` as for Lightning."""
    from torch import nn

    if isinstance(spec, list):
        return [build(entry) for entry in spec]
    if not isinstance(spec, dict):
        return spec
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
