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
    ".design",
    ".grid",
)
COMMANDS = ("demo", "info", "measure", "simulate", "generate", "design", "reconstruct", "configs")


def arguments(function):
    return [
        str(parameter.replace(annotation=parameter.empty))
        for parameter in inspect.signature(function).parameters.values()
    ]


def methods(kind):
    """Those that a class of ours defines and documents; the hooks of Lightning are not ours."""
    for name, method in inspect.getmembers(kind, inspect.isroutine):
        is_ours = (getattr(method, "__module__", None) or "").startswith("evoxels_nn")
        if is_ours and not name.startswith("_") and (method.__doc__ or name == "forward"):
            yield name, method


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
