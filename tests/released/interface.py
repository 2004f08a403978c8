"""Lists what programs may rely on: exported names, their arguments, and the commands' options."""

import inspect
import io
import re
from contextlib import redirect_stdout, suppress
from importlib import import_module

from torch import nn

from evoxels_nn.cli import main
from recipes.public import members

PACKAGES = (
    "",
    ".laws",
    ".verify",
    ".fields.synthetic",
    ".datasets",
    ".fields.plots",
    ".networks",
    ".training",
    ".training.design",
    ".design",
    ".grid",
)
COMMANDS = ("demo", "info", "measure", "simulate", "generate", "design", "reconstruct", "configs")
COMMANDS += ("samples", "doctor")


def arguments(function):
    return [
        re.sub(" at 0x[0-9a-f]+", "", str(parameter.replace(annotation=parameter.empty)))
        for parameter in inspect.signature(function).parameters.values()
    ]


def methods(kind):
    found = members(kind) | ({"forward": kind.forward} if issubclass(kind, nn.Module) else {})
    for name, member in found.items():
        if inspect.isroutine(member) and member.__module__.startswith("evoxels_nn"):
            yield name, member


def signatures():
    found = {}
    for package in PACKAGES:
        module = import_module(f"evoxels_nn{package}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(value):
                found[path] = arguments(value)
            elif inspect.isclass(value):
                found[path] = arguments(value.__init__)
                found |= {f"{path}.{name}": arguments(method) for name, method in methods(value)}
    return found


def options(command):
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[a-z-]+)", text.getvalue(), re.MULTILINE)))
