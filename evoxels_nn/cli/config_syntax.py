"""YAML or JSON, however an editor has saved it, and within limits that keep reading it quick."""

import json
import re
from collections import Counter
from collections.abc import Container
from typing import Any

import yaml

MOST_BYTES, MOST_LEVELS, MOST_VALUES = 2**20, 32, 100_000
_TAG = "tag:yaml.org,2002:"


def _refuse_repeats(keys: list[Any]) -> None:
    for key, count in Counter(keys).items():
        if count > 1:
            raise ValueError(f"It gives the key {key!r} twice. Keep one.")


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _refuse_repeats([key for key, _ in pairs])
    return dict(pairs)


def _too_deep() -> ValueError:
    return ValueError(f"It is nested more than {MOST_LEVELS} levels deep. Flatten it.")


def _too_many() -> ValueError:
    return ValueError(
        f"It holds more than {MOST_VALUES:,} values, counting each use of an alias. Put large "
        "arrays in files of their own."
    )


class _Loader(yaml.SafeLoader):
    depth = count = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth, self.count = self.depth + 1, self.count + 1
        if self.depth > MOST_LEVELS + 1 or self.count > 2 * MOST_VALUES:
            raise _too_many() if self.depth <= MOST_LEVELS else _too_deep()
        node = super().compose_node(parent, index)
        self.depth -= 1
        if isinstance(node, yaml.MappingNode):
            _refuse_repeats([key.value for key, _ in node.value if isinstance(key.value, str)])
        return node


# YAML 1.1 reads 010 as 8, 1e-3 as text, the crop 10:50 as a number in base 60, and dates as dates.
_Loader.yaml_implicit_resolvers = {
    first: [(tag, p) for tag, p in found if not tag.endswith(("int", "float", "timestamp"))]
    for first, found in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(
    _TAG + "int", re.compile(r"[-+]?(\d[\d_]*|0x[\da-fA-F]+)$"), "-+0123456789"
)
_Loader.add_implicit_resolver(
    _TAG + "float",
    re.compile(r"[-+]?((\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?|\.(inf|Inf|INF|nan|NaN|NAN))$"),
    "-+.0123456789",
)
_Loader.add_constructor(
    _TAG + "int", lambda _, node: int(node.value, 16 if "x" in node.value else 10)
)


def _children(item: Any) -> list[Any]:
    if isinstance(item, yaml.MappingNode):
        return [value for _, value in item.value] + [k for k, _ in item.value if k.id != "scalar"]
    if isinstance(item, yaml.SequenceNode):
        return item.value
    return list(item.values()) if isinstance(item, dict) else item if isinstance(item, list) else []


def _check_size(root: Any) -> None:
    """Of YAML's nodes or JSON's values, level by level."""
    level, count = [root], 0
    for _ in range(MOST_LEVELS + 1):
        below: list[Any] = []
        for item in level:
            below += _children(item)
            if count + len(below) > MOST_VALUES:
                raise _too_many()
        level, count = below, count + len(below)
    if level:
        raise _too_deep()


def parse(text: str, as_typed: Container[str]) -> Any:
    """The values of the top-level keys `as_typed` stay text, so that a folder 1.10 is not 1.1."""
    # Text that was copied from a web page has no-break spaces.
    text = re.sub("(?m)(^ *|:)(\xa0+)", lambda match: match[1] + " " * len(match[2]), text)
    try:  # YAML would forbid JSON's tabs
        config = json.loads(re.sub(r"(?m)^[ \t]*//.*", "", text), object_pairs_hook=_json_object)
    except json.JSONDecodeError:
        return _parse_yaml(text, as_typed)
    except RecursionError:
        raise _too_deep() from None
    _check_size(config)
    return config


def _parse_yaml(text: str, as_typed: Container[str]) -> Any:
    loader = _Loader(text)
    if (root := loader.get_single_node()) is None:
        return None
    _check_size(root)
    for place, (key, node) in enumerate(root.value if root.id == "mapping" else ()):
        if key.id == "scalar" and key.value in as_typed:
            root.value[place] = key, _as_text(node)
    return loader.construct_document(root)


def _as_text(node: Any) -> Any:
    """A copy, since an alias may use the node as a number elsewhere."""
    if node.id == "sequence":
        return yaml.SequenceNode(node.tag, [_as_text(entry) for entry in node.value])
    is_plain = node.id == "scalar" and node.tag in (_TAG + "int", _TAG + "float", _TAG + "bool")
    is_infinite = is_plain and node.value.lower().endswith(".inf")
    return yaml.ScalarNode(_TAG + "str", node.value) if is_plain and not is_infinite else node
