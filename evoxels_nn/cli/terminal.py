"""What the output can show: progress bars, flags, and signs, which it may have to spell out."""

import codecs
import io
import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

_HANDLER = "evoxels_nn.spell"
_SIGNS = {"×": "x", "–": "-", "—": "-", "−": "-", "·": "*", "µ": "u", "μ": "u", "Å": "angstrom"}
_SIGNS |= {"²": "^2", "³": "^3", "∂": "d", "∇": "grad ", "≤": "<=", "≥": ">=", "±": "+-", "→": "->"}


def shows_progress() -> bool:
    """Bars are for a terminal. In a log or a pipe they would be clutter."""
    return sys.stderr is not None and sys.stderr.isatty()


def as_flags(message: str) -> str:
    """The library puts an option in backticks, as `pores=0`. Here that is --pores 0."""
    return re.sub(r"`([a-z_]+)(?:=([^`]+))?`", _as_flag, message)


def _as_flag(option: re.Match[str]) -> str:
    flag = "with" if option[1] == "extras" else option[1].replace("_", "-")
    value = re.sub(r"[{}']", "", option[2] or "").replace(": ", "=")
    return f"--{flag} {value}".rstrip()


def _spell(sign: str) -> str:
    name = unicodedata.name(sign, "")
    if sign in _SIGNS:
        return _SIGNS[sign]
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore")
    return (plain or sign.encode("ascii", "backslashreplace")).decode()


def _handle(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


@contextmanager
def forgiving() -> Iterator[None]:
    codecs.register_error(_HANDLER, _handle)
    before = {s: s.errors for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)}
    for stream in before:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in before.items():
            stream.reconfigure(errors=errors)
