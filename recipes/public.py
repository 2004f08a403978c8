"""Which members of an exported class are public: those of ours that the manual uses."""

import inspect
import re
from functools import cache
from pathlib import Path


@cache
def _used_in_manual():
    pages = (Path(__file__).parents[1] / "docs").glob("*.md")
    text = "".join(page.read_text("utf-8") for page in pages)
    return {*re.findall(r"(?:`|def )([a-z]\w*)\(", text), *re.findall(r"\.([a-z]\w*)", text)}


def members(kind):
    """Its public methods and properties, by name."""
    found = {}
    for name in sorted(_used_in_manual() & set(dir(kind))):
        member = getattr(kind, name)
        function = member.fget if isinstance(member, property) else member
        if inspect.isroutine(function) and str(function.__module__).startswith("evoxels_nn"):
            found[name] = member
    return found
