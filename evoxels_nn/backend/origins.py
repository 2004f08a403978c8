"""Tells a user's code from that of libraries, by the file that defines it.

The name of a module says nothing: a user's own may be called `wave` or `code`.
"""

import sys
import sysconfig
from functools import cache, lru_cache
from pathlib import Path
from types import FunctionType
from typing import Any

_PACKAGES = ("evoxels_nn", "torch", "numpy", "lightning", "neuralop", "tltorch")
_OF_INSTALLED_PACKAGES = {"site-packages", "dist-packages"}


def is_library(function_or_class: Any) -> bool:
    """Whether it comes from Python, from us or from a package that we build on."""
    if isinstance(function_or_class, FunctionType):
        return _is_library_file(function_or_class.__code__.co_filename)
    return isinstance(function_or_class, type) and _is_library_class(function_or_class)


@lru_cache(maxsize=1024)
def _is_library_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    if module is None:
        return False
    is_compiled_in = kind.__module__ in sys.builtin_module_names
    if not (is_compiled_in or _is_library_file(getattr(module, "__file__", None) or "")):
        return False
    if getattr(module, kind.__name__, None) is kind:
        return True
    # It was made within a function, or by a namesake of that module. Its methods tell.
    methods = [member for member in vars(kind).values() if isinstance(member, FunctionType)]
    return all(is_library(method) for method in methods)


@cache
def _is_library_file(name: str) -> bool:
    if name.startswith("<") or not name:
        return name.startswith("<frozen ")
    path = Path(name).resolve()
    packages = [sys.modules.get(package) for package in _PACKAGES]
    folders = [folder for package in packages for folder in getattr(package, "__path__", ())]
    if any(path.is_relative_to(Path(folder).resolve()) for folder in folders):
        return True
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    if not path.is_relative_to(standard):
        return False
    return not _OF_INSTALLED_PACKAGES.intersection(path.relative_to(standard).parts)
