"""Builds the docs as a site, with an API reference from each package's `__all__`.

python -m recipes.site [FOLDER]
"""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import griffe
import yaml

import evoxels_nn as enn
from recipes.public import members

ROOT = Path(__file__).parents[1]
# Each page's title, and the package whose names it shows.
PAGES = {
    "Equations": "equations",
    "Steppers": "steppers",
    "Properties": "properties",
    "Measuring a scan": "measurement",
    "Grids and boundaries": "grid",
    "Laws": "laws",
    "Fields and files": "fields",
    "Synthetic structures": "fields.synthetic",
    "Real samples": "datasets",
    "Plots": "fields.plots",
    "Convergence tests": "verify",
    "Networks": "networks",
    "Training": "training",
    "Design": "design",
    "Errors and other names": "",
}
_HOOKS = {"rhs", "symbol", "reaction_rate", "thermal_noise", "setup", "train_dataloader"}
_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def _path(package):
    return f"reference/{package.rpartition('.')[2] or 'other'}.md"


def _public(package):
    module = import_module(f"evoxels_nn.{package}".rstrip("."))
    values = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


def _listed(value):
    """The hooks that the library calls stand once, with the class that explains them."""
    names = members(value) if inspect.isclass(value) else ()
    return [name for name in names if name not in _HOOKS or value is enn.Equation]


def _page(title, package, shown):
    lines = [f"# {title}"]
    if package:
        options = "{members: false, show_root_heading: false, show_root_toc_entry: false}"
        lines.append(f"::: evoxels_nn.{package}\n    options: {options}")
    for name, value in _public(package).items():
        if value not in shown:
            shown.add(value)
            within = "" if name in enn.__all__ else f"{package.rpartition('.')[2]}."
            listed = _listed(value)
            options = {"heading": f"enn.{within}{name}", "toc_label": name}
            options = json.dumps(
                options | {"members": listed or False, "inherited_members": listed}
            )
            lines.append(f"::: {value.__module__}.{value.__name__}\n    options: {options}")
    return "\n\n".join(lines)


class FencedExamples(griffe.Extension):
    """Docstrings hold their examples as bare doctests, which Markdown would take for quotations."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def build(target):
    """Any warning, such as that of a broken link, is an error."""
    config = yaml.safe_load((ROOT / "docs" / "site.yml").read_text("utf-8"))
    config["nav"].append({"Reference": [{title: _path(name)} for title, name in PAGES.items()]})
    python = config["plugins"][1]["mkdocstrings"]["handlers"]["python"]
    python["paths"], python["options"]["extensions"] = [str(ROOT)], [f"{__file__}:FencedExamples"]
    with tempfile.TemporaryDirectory() as folder:
        docs, shown = Path(folder, "docs"), set()
        shutil.copytree(ROOT / "docs", docs, ignore=shutil.ignore_patterns("site.yml"))
        (docs / "reference").mkdir()
        for title, package in PAGES.items():
            (docs / _path(package)).write_text(_page(title, package, shown), "utf-8")
        (settings := Path(folder, "mkdocs.yml")).write_text(yaml.safe_dump(config), "utf-8")
        command = sys.executable, "-m", "zensical", "build", "--strict", "--config-file", settings
        subprocess.run(command, check=True, cwd=ROOT)
        shutil.copytree(Path(folder, "site"), target, dirs_exist_ok=True)


if __name__ == "__main__":
    build(sys.argv[1] if sys.argv[1:] else ROOT / "build" / "site")
