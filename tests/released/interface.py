"""Lists what programs may rely on: exported names, their arguments, and the commands' options."""

import inspect
import io
import re
from contextlib import redirect_stdout, suppress
from importlib import import_module

from evoxels_nn.cli import main

PACKAGES = (
    "",
    ".laws",
    ".verify",
    ".fields.synthetic",
    ".fields.plots",
    ".networks",
    ".training",
    ".training.design",
)
COMMANDS = ("demo", "info", "measure", "simulate", "generate", "design")


def arguments(function):
    return [
        str(parameter.replace(annotation=parameter.empty))
        for parameter in inspect.signature(function).parameters.values()
    ]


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
    return found


def options(command):
    with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[a-z-]+)", text.getvalue(), re.MULTILINE)))
